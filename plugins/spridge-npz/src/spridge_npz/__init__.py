"""This plugin reads data from a NumPy archive, in a run and again in `predict`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from spridge_exp import Dataset, Sites, Source, Transform


def read_arrays(path: str, required: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return the arrays of an archive, or raise a ValueError that completes "The file ..."."""
    try:
        with np.load(Path(path).expanduser()) as archive:
            arrays = dict(archive)
    except Exception as error:  # NumPy raises many kinds for a file that is something else
        raise ValueError("must be an .npz file, without pickles") from error
    absent = [name for name in required if name not in arrays]
    if absent:
        raise ValueError(f"lacks the arrays {', '.join(absent)}")
    return arrays


@dataclass(frozen=True)
class NpzTransform(Transform):
    """This reads every row of `X` from new archives. Any `coords` in them must be the model's."""

    suffixes = (".npz",)

    coords: np.ndarray

    def read(
        self, paths: list[str], note: Callable[[str], None]
    ) -> Iterator[tuple[pd.Index, np.ndarray]]:
        start = 0
        for path in paths:
            try:
                X = self._matrix(read_arrays(path, ("X",)))
            except ValueError as error:
                raise ValueError(f"{path} {error}.") from error
            yield pd.RangeIndex(start, start + len(X), name="row"), X
            start += len(X)

    def _matrix(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        X, coords = arrays["X"], arrays.get("coords", self.coords)
        if X.shape[1:] != self.coords.shape[:1]:
            raise ValueError(f"holds X of shape {X.shape}, and must hold (n, {len(self.coords)})")
        if X.dtype.kind not in "biuf" or not np.isfinite(X).all():
            raise ValueError("must hold finite numbers in X")
        if coords.size != self.coords.size or not np.allclose(coords.flat, self.coords.flat):
            raise ValueError("has other coords than the model")
        return X

    def to_data(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {}, {"coords": self.coords}


class Npz(Source):
    """Reads `X` (n, d), the targets `Y` (n,) or (n, q), `coords` (d, k), and `test`: n flags.

    It may also hold `target_names`, `time_series`, and `coords_kind="latlon"`.
    """

    path: str = Field(description="an .npz file")
    target: str | None = Field(None, description="the name of a target; needed if it has several")

    def describe(self) -> str:
        return Path(self.path).name

    def load(self, seed: int, replicate: int) -> Dataset:
        try:
            arrays = read_arrays(self.path, ("X", "Y", "coords", "test"))
        except ValueError as error:
            raise self.refusal("path", str(error)) from error
        X, coords, test = arrays["X"], arrays["coords"], arrays["test"]
        if test.shape != X.shape[:1] or not np.isin(test, (0, 1)).all():
            raise self.refusal("path", "must hold in test a flag for each row of X")
        if len(arrays["Y"]) != len(X):
            raise self.refusal("path", "must hold as many rows in Y as in X")
        Y, test = arrays["Y"].reshape(len(X), -1), test.astype(bool)
        names = [str(name) for name in np.ravel(arrays.get("target_names", range(Y.shape[1])))]
        target = self.target or (names[0] if len(names) == 1 else None)
        if target not in names:
            raise self.refusal("target", f"must be one of: {', '.join(names)}")
        y, on_earth = Y[:, names.index(target)], str(arrays.get("coords_kind")) == "latlon"
        sites = Sites.from_latlon(*coords.T) if on_earth else Sites.from_coords(coords)
        if self.folds:  # folds test every row, and those of a time series need the file's order
            test[:] = False
        return Dataset(
            *(X[~test], y[~test], X[test], y[test], sites),
            time_ordered=bool(arrays.get("time_series")),
            quantity=target,
            transform=NpzTransform(coords),
        )
