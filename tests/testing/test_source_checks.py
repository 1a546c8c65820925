from dataclasses import replace

import numpy as np
import pytest
from builders import random_wind, source, spectra, waves_of, wind_source

from spridge_exp import Dataset, Sites, Source
from spridge_exp.testing import check_source

X = np.random.default_rng(0).normal(size=(12, 4))
GOOD = Dataset(X[:8], X[:8, 0], X[8:], X[8:, 0], Sites.grid(2, 2))


def giving(load, **members):
    return type("Broken", (Source,), {"load": lambda self, seed, replicate: load()} | members)


def test_the_shipped_sources_and_a_plain_one_conform(tmp_path):
    spectra().to_csv(tmp_path / "table.csv", index=False)
    check_source("simulated")
    check_source(giving(lambda: GOOD))
    check_source(source("table", path=tmp_path / "table.csv", target="octane"))
    check_source(wind := wind_source(tmp_path, random_wind(), waves_of(random_wind())))
    check_source(source("field", field=wind.wind, variable="u", series=wind.waves, cache=tmp_path))


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (giving(lambda: (X, X[:, 0]), check=lambda self: X.shape), "must return a Dataset"),
        (giving(lambda: replace(GOOD, sites=Sites.grid(2, 3))), "a column for each site"),
        (giving(lambda: replace(GOOD, y_test=X[8:, :1])), r"\(n, 4\) and \(n,\)"),
        (giving(lambda: replace(GOOD, y_train=X[:8, 0] * np.nan)), "y_train holds NaN in row 0"),
        (giving(lambda: replace(GOOD, X_test=X[8:] * np.inf)), "X_test holds infinity"),
        (giving(lambda: replace(GOOD, y_test=np.random.default_rng().random(4))), "two loads"),
        (giving(lambda: replace(GOOD, X_test=X[:4], y_test=X[:4, 0])), "also a training row"),
        (giving(lambda: GOOD, check=lambda self: (2, 4)), "check gives the size"),
        (giving(lambda: GOOD, replicated=True), "replicates 0 and 1 are the same"),
        (giving(lambda: GOOD, has_truth=True), "has_truth = True"),
    ],
)
def test_a_broken_source_is_caught(broken, message):
    with pytest.raises(AssertionError, match=message):
        check_source(broken)
