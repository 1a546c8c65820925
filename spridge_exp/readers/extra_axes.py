"""The axes of a variable beside time and place: levels, members and stations."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spridge_exp.readers import selection
from spridge_exp.readers.datasets import attribute
from spridge_exp.readers.files import File, listing
from spridge_exp.readers.selection import Select
from spridge_exp.readers.time_axes import is_time
from spridge_exp.readers.waves import Absent, split_units


class NoAxis(Absent):
    """`select` names an axis that a variable lacks."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Held:
    """A variable, in the file and the dataset that hold it."""

    file: File
    dataset: xr.Dataset
    name: Hashable

    @property
    def data(self) -> xr.DataArray:
        return self.dataset[self.name]

    def isel(self, key: dict[Hashable, int] | dict[Hashable, np.ndarray]) -> "Held":
        return replace(self, dataset=self.dataset.isel(key))

    def labels(self, dims: Iterable[Hashable] | None = None) -> dict[str, xr.Variable]:
        """All that can be selected by: what runs along one dimension, and scalar coordinates."""
        data = self.data
        within = set(data.dims if dims is None else dims)
        along = [name for name, each in self.dataset.variables.items() if each.ndim == 1]
        scalars = [name for name, each in data.coords.items() if not each.ndim]
        found = {str(name): self.dataset[name].variable for name in (*data.dims, *scalars, *along)}
        return {
            name: each
            for name, each in found.items()
            if set(each.dims) <= within and name != self.name
        }

    def extras(self, used: Iterable[Hashable]) -> dict[str, list[str]]:
        """The labels along each axis other than the `used` ones, under the best name for it."""
        labels, found = self.labels(), {}
        for name, each in labels.items():
            own = name in self.data.dims or not each.ndim
            if (
                own
                and name not in (*used, "expver")
                and not (is_time(name, each) and each.size < 2)
            ):
                named = (key for key in labels if key != name and is_station(key, labels[key]))
                name = next((key for key in named if labels[key].dims == (name,)), name)
                found[name] = selection.spell_all(labels[name].to_numpy()).tolist()
        return found


def is_station(name: Hashable, variable: xr.Variable) -> bool:
    named = selection.STATION.fullmatch(split_units(str(name))[0]) is not None
    return named or attribute(variable, "cf_role") == "timeseries_id"


def select_from(found: list[Held], select: Select) -> list[Held]:
    """The part of each variable that `select` names. One that has no such part is left out."""
    for key, wanted in select.items():
        kept, seen = [], []
        for each in found:
            labels = each.labels()
            if name := selection.find_key(labels, key):
                seen += (spelled := selection.spell_all(labels[name].to_numpy())).tolist()
                if len(index := np.flatnonzero(selection.selected(spelled, wanted))):
                    index = index[0] if len(index) == 1 else index
                    kept.append(each.isel(dict.fromkeys(labels[name].dims, index)))
        if not seen:
            axes = listing((name for each in found for name in each.labels()), 20)
            raise NoAxis(f"`select.{key}` is no axis of {found[0].name}, which has {axes}.", key)
        if not (found := kept):
            raise selection.not_held(key, wanted, seen)
    return found


def several(name: Hashable, options: dict[str, list[str]]) -> ValueError:
    """The refusal of a variable that has these labels along its extra axes."""
    axes = "; ".join(f"{key} {listing(labels)}" for key, labels in options.items())
    ways = " or ".join(selection.choice(key, labels[0]) for key, labels in options.items())
    return ValueError(f"{name} has several values a time, at {axes}. Choose, as with {ways}.")
