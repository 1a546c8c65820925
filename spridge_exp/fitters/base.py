"""The contract that every fitter meets."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from spridge_exp.inference.folds import count_samples, split
from spridge_exp.inference.statistics import Statistics
from spridge_exp.priors.base import NO_PRIOR
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry
from spridge_exp.support.settings import Settings

if TYPE_CHECKING:
    from spridge_exp.estimator.spatial_ridge import SpatialRidge


@dataclass(frozen=True, eq=False)
class Training:
    """What a fitter may see. X can be a read-only memory map of float32.

    `model` is a new, unfitted SpatialRidge with the run's prior, sites and `model.*` settings.
    `true_coef` is given only to a fitter that `needs_truth`.
    """

    X: np.ndarray
    y: np.ndarray
    sites: Sites
    model: "SpatialRidge"
    seed: int = 0
    time_ordered: bool = False
    true_coef: np.ndarray | None = None
    statistics: Statistics | None = None  # of X and y, if the source has already summed them
    times: np.ndarray | None = None  # of the rows, if the source knows them
    sample_weight: np.ndarray | None = None  # which `statistics` has too
    groups: np.ndarray | None = None  # a label for each row, which replicates of a sample share

    @property
    def group_weight(self) -> np.ndarray | None:
        """The weights by which replicates count as one sample, if there are groups."""
        return None if self.groups is None else self.sample_weight

    def folds(self, most: int) -> list[np.ndarray]:
        """The rows of each fold for choosing a setting. Groups stay whole, and time in order."""
        count = min(most, count_samples(len(self.y), self.groups))
        return split(len(self.y), count, self.time_ordered, self.seed, self.groups)


class Fitter(Settings):
    """A way to fit a model. A subclass declares its settings as typed fields, and defines `fit`."""

    config_prefix = "fitter."
    uses_prior: ClassVar[bool] = True
    needs_truth: ClassVar[bool] = False
    maximises_evidence: ClassVar[bool] = False  # so its SpatialRidge has a trace, and ranks priors
    prior_label: ClassVar[str] = NO_PRIOR  # stands for the prior in results, unless `uses_prior`
    takes_many_targets: ClassVar[bool] = False  # internal: or else it is given one at a time

    @abstractmethod
    def fit(self, training: Training) -> Any:
        """Return any object with `predict(X)`."""

    def check(self, rows: int, columns: int) -> None:
        """Refuse data of this size before any job starts, if it cannot be fitted."""

    def takes_any_family(self) -> bool:
        """Internal: whether `model` may be a SpatialLogistic or a SpatialPoisson."""
        return False


FITTERS: Registry[Fitter] = Registry("fitter", Fitter, lambda cls: cls.trial())
