"""Readers of users' files: gridded winds and fields, wave series and tables."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr


def read_table(
    path: Any, *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    frame = pd.read_csv(path, decimal=decimal or ".", encoding=encoding)
    frame.index += 2
    return frame


def find_column(frame: pd.DataFrame, name: str) -> str:
    for column in frame.columns:
        if column.strip().lower() == str(name).strip().lower():
            return column
    raise ValueError(f"There is no column {name!r}. The columns are {', '.join(frame.columns)}.")


def read_series(path: Any, **settings: Any) -> pd.Series:
    frame = pd.read_csv(path, index_col=0)
    series = frame.iloc[:, 0].set_axis(pd.to_datetime(frame.index, utc=True)).dropna()
    series.attrs["notes"] = []
    return series


def read_wind(path: Any, *, box: Any = None, names: Any = None) -> xr.Dataset:
    return xr.open_dataset(Path(path), cache=False)[["u", "v"]].assign_attrs(notes="")


def read_field(
    path: Any, variable: str | None = None, *, box: Any = None, names: Any = None
) -> xr.DataArray:
    data = xr.open_dataset(Path(path), cache=False)
    return data[variable or next(iter(data.data_vars))].assign_attrs(notes="")
