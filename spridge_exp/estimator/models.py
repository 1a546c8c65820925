"""Every kind of model that a file can hold, for a reader that takes any of them."""

from dataclasses import dataclass
from typing import Any

from spridge_exp.estimator import persistence
from spridge_exp.estimator.linear import Linear
from spridge_exp.estimator.logistic import SpatialLogistic
from spridge_exp.estimator.poisson import SpatialPoisson
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.priors.family import prefixed, under
from spridge_exp.support.storage import Record

FAMILIES: dict[str, Any] = {
    "gaussian": SpatialRidge,
    "binary": SpatialLogistic,
    "count": SpatialPoisson,
}


@dataclass(frozen=True, eq=False)
class Each:
    """A model for each of several targets, from a fitter that takes one at a time."""

    models: list[Any]

    @property
    def n_features_in_(self) -> int:
        return self.models[0].n_features_in_


def is_savable(model: Any) -> bool:
    """A subclass may predict otherwise than its file would."""
    if isinstance(model, Each):
        return all(map(is_savable, model.models))
    return type(model) in (Linear, *FAMILIES.values())


def to_sections(model: Any, preprocessing: Preprocessing | None) -> dict[str, Record]:
    if not isinstance(model, Each):
        return persistence.to_sections(model, preprocessing)
    sections = {"each": Record({"count": len(model.models)})}
    for number, one in enumerate(model.models):
        sections |= prefixed(f"{number}.", to_sections(one, preprocessing))
    return sections


def from_sections(sections: dict[str, Record]) -> Any:
    record = sections[kind := persistence.kind_of(sections)]
    if kind == "each":
        return Each(
            [from_sections(under(f"{j}.", sections)) for j in range(record.values["count"])]
        )
    if kind == "linear":
        return persistence.read_linear(record)
    (estimator,) = (each for each in FAMILIES.values() if kind in each._SECTIONS)
    return persistence.from_record(kind, record, estimator())
