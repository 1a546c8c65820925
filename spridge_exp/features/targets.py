"""A target in memory, which is a series, a frame or an array, is read here as a file would be."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.features.axes import NamedAxes
from spridge_exp.features.pairing import periods_of_rows
from spridge_exp.features.pipeline import Predictands
from spridge_exp.features.plan import Recipe
from spridge_exp.features.timeline import how_often
from spridge_exp.readers.grids.datasets import described, meaning, numeric_variables
from spridge_exp.readers.grids.in_memory import open_array, undecoded
from spridge_exp.readers.quantities import INSTANT, MEAN, NUMBER, Quantity, quantity_named
from spridge_exp.readers.series import read_grid
from spridge_exp.readers.text import split_units
from spridge_exp.readers.time.calendars import COUNTED
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.support.types import Notes, Values

_OF_VARIABLES = "attributes of the variables"  # which a DataArray of several keeps in its encoding


@dataclass(frozen=True)
class Observations:
    """The `series` has a column for each of the `cells` of the target's axes that has any value."""

    series: TimeSeries
    axes: NamedAxes
    cells: np.ndarray
    attributes: dict[str, str]
    time_name: str
    notes: Notes

    @classmethod
    def read(cls, y: xr.DataArray, X: Any, classes: np.ndarray | None, wanted: Quantity) -> Self:
        """Read what `labelled_target` gave. Labels become their positions among `classes`."""
        of_variables = y.encoding.get(_OF_VARIABLES, {})
        if classes is not None:
            wanted = NUMBER
            codes = pd.Index(classes).get_indexer(y.to_numpy().ravel()).reshape(y.shape)
            unknown = y.to_numpy()[(codes < 0) & y.notnull().to_numpy()]
            if len(unknown):
                raise ValueError(f"y holds {unknown[0]}, which is none of the model's classes.")
            y = y.copy(data=np.where(codes < 0, np.nan, codes))
        try:
            y = y.astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{y.name} must hold numbers, unless the model is a classifier."
            ) from None
        stored = undecoded(y, "y", shared_axis(X, y))
        opened = open_array(stored, None, {})
        axes = NamedAxes.of(*opened.data.values())
        series, cells, notes = read_grid(opened, wanted, _headings(axes, of_variables, y))
        return cls(series, axes, cells, meaning(y), stored.attrs["time_name"], notes)


def _headings(axes: NamedAxes, of_variables: Values, y: xr.DataArray) -> list[Values]:
    """Return what `read_grid` needs to know of each column, if they may be different quantities."""
    if len(axes.dims) != 1:
        return []
    labels = list(map(str, axes.along(axes.dims[0])))
    if not (of_variables or any(quantity_named(k) or split_units(k)[1] for k in labels)):
        return []
    attributes = [described(y) | of_variables.get(label, {}) for label in labels]
    return [
        {"name": label, "units": own.get("units") or split_units(label)[1], "attributes": own}
        for label, own in zip(labels, attributes, strict=True)
    ]


def with_meanings(targets: Predictands, series: TimeSeries, recipe: Recipe) -> Predictands:
    """Return the targets with their quantities, and with the periods that their rows stand for."""
    grid = recipe.files.open()
    periods, is_averaged, cycle = periods_of_rows(grid, series, recipe.stamps)
    stated = re.search(r"time: (mean|maximum)$", series.attributes.get("cell_methods", ""))
    is_dated = grid.timing.calendar != COUNTED  # counted times have no periods that words can name
    period = how_often(periods.length) if periods and is_dated else ""
    quantities = []
    for quantity in map(series.quantity, range(len(targets.names))):
        if is_averaged:
            method = quantity.method or MEAN
        elif periods and is_dated:
            method = stated[1] if stated else ""
        else:
            method = INSTANT if is_dated else ""
        quantities.append(replace(quantity, method=method, period=period))
    attributes, method = dict(targets.attributes), f"time: {quantities[0].method}"
    methods = attributes.get("cell_methods", "")
    if is_averaged and not methods.endswith(method):
        attributes["cell_methods"] = f"{methods} {method}".strip()
    return replace(targets, attributes=attributes, cycle=cycle, quantities=tuple(quantities))


def shared_axis(X: Any, y: xr.DataArray) -> Hashable:
    """Return the first axis of y that X has too, if there is one."""
    return next((dim for dim in y.dims if dim in getattr(X, "dims", ())), None)


def labelled_target(y: Any, X: Any) -> xr.DataArray:
    """Return any target as a named DataArray. Columns and variables lie along the axis "target".

    An array without labels gets the times of X.
    """
    if isinstance(y, xr.Dataset):
        names = numeric_variables([y], rank=1) or list(map(str, y))
        attributes = {name: described(y[name]) for name in names}
        y = y[names[0]] if len(names) == 1 else y[names].to_dataarray("target")
        y.encoding = y.encoding | {_OF_VARIABLES: attributes if len(names) > 1 else {}}
    elif isinstance(y, pd.Series | pd.DataFrame):
        times = y.index.to_timestamp() if isinstance(y.index, pd.PeriodIndex) else y.index
        axis = times.name if times.name in getattr(X, "dims", ()) else "time"
        coords, name = [(axis, times.to_numpy())], y.name if y.ndim == 1 else None
        if y.ndim == 2:
            coords.append(("target", y.columns.to_flat_index().to_numpy()))
        values = y.astype(object).where(y.notna(), np.nan) if y.isna().any(axis=None) else y
        y = xr.DataArray(values.to_numpy(), coords, name=name, attrs=y.attrs)
    elif not isinstance(y, xr.DataArray):
        axis, values = undecoded(X, "X").attrs["time_name"], np.ma.asarray(y)
        if values.ndim not in (1, 2) or len(values) != X.sizes[axis]:
            raise ValueError(
                f"y has the shape {values.shape} and no times, so it needs a row for each of the "
                f"{X.sizes[axis]:,} times of X."
            )
        times = {key: each for key, each in X.coords.items() if each.dims == (axis,)}
        y = xr.DataArray(values, times, [axis, "target"][: values.ndim])
    name = "y" if y.name is None else str(y.name)
    return y.rename(f"{name} values" if name in (*y.dims, *y.coords) else name)
