"""Data from a NumPy archive."""

from pathlib import Path

import numpy as np
from pydantic import Field

from spridge_exp import Dataset, Sites, Source


class Npz(Source):
    """Reads `X` (n, d), the targets `Y` (n,) or (n, q), `coords` (d, k), and `test`: n flags.

    It may also hold `target_names`, `time_series`, and `coords_kind="latlon"`.
    """

    path: str = Field(description="an .npz file")
    target: str | None = Field(None, description="the name of a target; needed if it has several")

    def describe(self) -> str:
        return Path(self.path).name

    def load(self, seed: int, replicate: int) -> Dataset:
        arrays = self._read()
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
        in_time = bool(arrays.get("time_series"))
        return Dataset(
            X[~test], y[~test], X[test], y[test], sites, time_ordered=in_time, quantity=target
        )

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with np.load(Path(self.path).expanduser()) as archive:
                arrays = dict(archive)
        except Exception as error:  # NumPy raises many kinds for a file that is something else
            raise self.refusal("path", "must be an .npz file, without pickles") from error
        if absent := [name for name in ("X", "Y", "coords", "test") if name not in arrays]:
            raise self.refusal("path", f"lacks the arrays {', '.join(absent)}")
        return arrays
