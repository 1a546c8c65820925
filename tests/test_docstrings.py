"""Each public name has a docstring with an example, and the examples run."""

import doctest
import inspect

import pytest

import spridge_exp
from spridge_exp import data, testing

PUBLIC = {
    name: getattr(module, name)
    for module in (spridge_exp, data, testing)
    for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_name_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Examples\n--------" in inspect.getdoc(PUBLIC[name])
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], globs={}):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
