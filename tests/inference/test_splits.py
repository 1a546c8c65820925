import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp.inference.folds import group_weights, split

LABELS = st.lists(st.sampled_from("abcdefghijkl"), min_size=8).filter(lambda x: len(set(x)) > 3)


@given(LABELS, st.integers(2, 4), st.booleans(), st.integers(0, 99))
def test_folds_divide_the_rows_and_no_sample(labels, count, contiguous, seed):
    groups = np.array(labels)
    folds = split(len(groups), count, contiguous, seed, groups)
    assert sorted(np.concatenate(folds)) == list(range(len(groups)))
    sizes = [len(set(groups[fold])) for fold in folds]
    assert sum(sizes) == len(set(labels))
    assert max(sizes) - min(sizes) <= 1
    renamed = split(len(groups), count, contiguous, seed, -groups.view(np.int32))
    assert list(map(list, renamed)) == list(map(list, folds))
    if contiguous:
        in_turn = [label for fold in folds for label in dict.fromkeys(groups[fold])]
        assert in_turn == list(dict.fromkeys(labels))


@given(LABELS)
def test_each_sample_weighs_one(labels):
    expected = [1 / labels.count(label) for label in labels]
    np.testing.assert_allclose(group_weights(np.array(labels)), expected)
