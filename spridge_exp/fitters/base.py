"""Every fitter meets this contract: it takes a `Training`, and returns a model that predicts."""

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
    """This is all that a fitter may see of a data set, which has n training rows and d columns.

    Attributes
    ----------
    X : ndarray of shape (n, d)
        The predictors. They may be a read-only memory map of float32.
    y : ndarray of shape (n,)
        The target.
    sites : Sites
        The places of the penalised columns.
    model : SpatialRidge
        A new, unfitted model with the run's prior, sites, terms and ``model.*`` settings.
    seed : int
        The seed for any random numbers.
    time_ordered : bool
        Whether the rows are a time series, so that folds should be contiguous.
    true_coef : ndarray of shape (d,), or None
        The true coefficients, which are given only to a fitter that `needs_truth`.
    statistics : Statistics or None
        The statistics of X and y with their weights, if the source has already summed them.
    times : ndarray of shape (n,), or None
        The time of each row, if the source knows it.
    sample_weight : ndarray of shape (n,), or None
        The weight of each row. A fitter of the evidence should use it.
    groups : ndarray of shape (n,), or None
        A label for each row, which the replicates of a sample share.
    source_prior : str or None
        The name of the prior that the source brings, if it brings one.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Sites, SpatialRidge, Training
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 20))
    >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
    >>> training = Training(X, y, Sites.grid(20), SpatialRidge())
    >>> training.model.fit(training.X, training.y).coef_.shape
    (20,)
    """

    X: np.ndarray
    y: np.ndarray
    sites: Sites
    model: "SpatialRidge"
    seed: int = 0
    time_ordered: bool = False
    true_coef: np.ndarray | None = None
    statistics: Statistics | None = None
    times: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    groups: np.ndarray | None = None
    source_prior: str | None = None

    @property
    def group_weight(self) -> np.ndarray | None:
        """These weights (n,) count replicates as one sample. They are None without `groups`."""
        return None if self.groups is None else self.sample_weight

    def folds(self, most: int) -> list[np.ndarray]:
        """Split the rows into folds, for choosing a setting by cross-validation.

        Groups stay whole. The folds are contiguous for a time series, and shuffled otherwise.

        Parameters
        ----------
        most : int
            The number of folds, unless there are fewer samples.

        Returns
        -------
        list of ndarray
            The indices of the rows of each fold.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import Sites, SpatialRidge, Training
        >>> X, y = np.eye(6), np.arange(6.0)
        >>> Training(X, y, Sites.grid(6), SpatialRidge(), time_ordered=True).folds(3)
        [array([0, 1]), array([2, 3]), array([4, 5])]
        """
        count = min(most, count_samples(len(self.y), self.groups))
        return split(len(self.y), count, self.time_ordered, self.seed, self.groups)


class Fitter(Settings):
    """A fitter is a way to fit a model, which a run selects with ``fitter=NAME``.

    A subclass declares its settings as typed fields, and defines `fit`. It is registered under the
    entry point group ``spridge_exp.fitters``.

    Attributes
    ----------
    uses_prior : bool, default=True
        If False, the fitter runs only once in a sweep over priors.
    prior_label : str, default="none"
        What stands for the prior in the results of a fitter that uses none.
    needs_truth : bool, default=False
        Whether the fitter is given the true coefficients. It is then refused on real data.
    maximises_evidence : bool, default=False
        Whether it returns a `SpatialRidge` at its maximum. The report then draws its trace, and
        ranks priors by its evidence.

    Examples
    --------
    >>> from sklearn.linear_model import Lasso
    >>> from spridge_exp import Fitter
    >>> class Sparse(Fitter):
    ...     uses_prior = False
    ...     alpha: float = 0.01
    ...     def fit(self, training):
    ...         return Lasso(self.alpha).fit(training.X, training.y)
    >>> Sparse(alpha=0.1)
    Sparse(alpha=0.1)
    """

    config_prefix = "fitter."
    uses_prior: ClassVar[bool] = True
    needs_truth: ClassVar[bool] = False
    maximises_evidence: ClassVar[bool] = False
    prior_label: ClassVar[str] = NO_PRIOR
    takes_many_targets: ClassVar[bool] = False  # internal: or else it is given one at a time

    @abstractmethod
    def fit(self, training: Training) -> Any:
        """Fit a model to the training rows, and leave X and y unchanged.

        Parameters
        ----------
        training : Training
            The rows, and what else the run knows of them.

        Returns
        -------
        object
            Anything with ``predict(X)``. It is also scored by ``predict(X, return_std=True)``,
            ``coef_`` and other attributes with the names of `SpatialRidge`'s, if it has them.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn.linear_model import LinearRegression
        >>> from spridge_exp import Fitter, Sites, SpatialRidge, Training
        >>> class LeastSquares(Fitter):
        ...     def fit(self, training):
        ...         return LinearRegression().fit(training.X, training.y)
        >>> X = np.random.default_rng(0).normal(size=(30, 2))
        >>> LeastSquares().fit(Training(X, X @ [1, 2], Sites.grid(2), SpatialRidge())).coef_
        array([1., 2.])
        """

    def check(self, rows: int, columns: int) -> None:
        """Raise a ValueError before any job starts, if data of this size cannot be fitted.

        By default it accepts any size.

        Parameters
        ----------
        rows, columns : int
            The shape of the training X.

        Examples
        --------
        >>> from spridge_exp import Fitter
        >>> class OnlyTall(Fitter):
        ...     def check(self, rows, columns):
        ...         if rows <= columns:
        ...             raise ValueError("This fitter needs more rows than columns.")
        ...     def fit(self, training):
        ...         return training.model.fit(training.X, training.y)
        >>> OnlyTall().check(10, 50)
        Traceback (most recent call last):
        ValueError: This fitter needs more rows than columns.
        """

    def takes_any_family(self) -> bool:
        """Return whether `training.model` may be of another family. This method is internal."""
        return False


FITTERS: Registry[Fitter] = Registry("fitter", Fitter, lambda cls: cls.trial())
