from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import random_wind, source, spectra, waves_of, wind_source

from spridge_exp import Dataset, Sites, Source, Transform
from spridge_exp.data.base import SOURCES
from spridge_exp.testing import check_source

X = np.random.default_rng(0).normal(size=(12, 4))
GOOD = Dataset(X[:8], X[:8, 0], X[8:], X[8:, 0], Sites.grid(2, 2))


def giving(load, **members):
    return type("Broken", (Source,), {"load": lambda self, seed, replicate: load()} | members)


UNTESTED = Dataset(X, X[:, 0], X[:0], X[:0, 0], GOOD.sites)


class StaleTimes(Source):
    def load(self, seed, replicate):
        return replace(UNTESTED if self.folds else GOOD, times=np.arange(8))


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
        (giving(lambda: UNTESTED, check=lambda self: X.shape), "no test rows"),
        (StaleTimes, "with folds=2, times must have one value for each training row"),
    ],
)
def test_a_broken_source_is_caught(broken, message):
    with pytest.raises(AssertionError, match=message):
        check_source(broken)


def test_a_source_needs_no_test_rows_with_folds_and_may_make_its_own():
    class OwnFolds(Source):
        folds: str = "winter"

        def load(self, seed, replicate):
            return {"winter": GOOD}[self.folds]

    check_source(giving(lambda: UNTESTED)(folds=3))
    check_source(OwnFolds)


@dataclass
class Scaled(Transform):
    factor: float = 1

    def read(self, paths, note):
        rows = np.load(paths[0]) * self.factor
        yield pd.RangeIndex(len(rows), name="row"), rows

    def to_data(self):
        return {"factor": self.factor}, {}


def reading(folder, transform):
    """Return a source whose file holds half of X, so that its transform must double that."""

    class FromFile(Source):
        path: Path

        def load(self, seed, replicate):
            return replace(GOOD, transform=transform)

    np.save(folder / "half.npy", X / 2)
    return FromFile(path=folder / "half.npy")


def test_a_sound_transform_conforms_but_a_registered_source_must_register_it(tmp_path, monkeypatch):
    own = reading(tmp_path, Scaled(2))
    check_source(own)
    monkeypatch.setitem(SOURCES._loaded, "table", type(own))
    with pytest.raises(AssertionError, match=r"Scaled cannot be saved\. Register it"):
        check_source(own)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"to_data": lambda self: ({}, {})}, "does not find the first row"),
        ({"to_data": lambda self: ({"kind": 1}, {})}, "must not use the keys"),
        ({"to_data": lambda self: ({"factor": X}, {})}, "not JSON serializable"),
        ({"to_data": lambda self: ({}, {"factor": np.array([None])})}, "pickle"),
        ({"to_data": lambda self: ({"scale": 2}, {})}, "unexpected keyword argument 'scale'"),
        ({"read": lambda self, paths, note: [(range(12), X[:, :3])]}, r"must give \(12, 4\)"),
    ],
)
def test_a_broken_transform_is_caught(members, message, tmp_path):
    with pytest.raises(AssertionError, match=message):
        check_source(reading(tmp_path, type("Broken", (Scaled,), members)(2)))


def test_a_function_is_no_transform(tmp_path):
    with pytest.raises(AssertionError, match="must be a Transform"):
        check_source(reading(tmp_path, np.load))
