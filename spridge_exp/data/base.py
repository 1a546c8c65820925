"""The contract that every data source meets: a `Source` loads a `Dataset`."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import get_annotations
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, Field

from spridge_exp.estimator.terms import DEFAULT_PRIOR, ResolvedTerm, Term, resolve_terms
from spridge_exp.inference.folds import count_samples, sample_numbers
from spridge_exp.inference.statistics import Statistics, check_finite, unmasked
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry
from spridge_exp.support.settings import Settings
from spridge_exp.support.types import Names

if TYPE_CHECKING:  # they load pandas, which a simulation is planned without
    from spridge_exp.features.pipeline import Origin
    from spridge_exp.features.transform import Transform

FEWEST_TO_TRAIN = 3
ROW_FIELDS = ("times", "sample_weight", "groups")  # these have a value for each training row
_PLAIN_WORDS = re.compile(r"[\w -]+")
_ABOUT_FILES = re.compile(r"(?i)(path|file|glob|folder|dir|directory|store|archive)(name)?s?(\b|_)")


@dataclass(frozen=True)
class Truth:
    """The truth holds the values that simulated data was drawn from.

    Parameters
    ----------
    prior : str
        The name of the prior that drew the coefficients.
    params : dict of str to float
        The parameters of that prior.
    noise_variance : float
        The variance of the noise in y.
    coef : ndarray of shape (d,)
        A coefficient for each column of X.
    mean : tuple of float, optional
        The mean of the prior: nothing, a constant, or a constant and two slopes.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Truth
    >>> coef = np.random.default_rng(0).normal(0, 2, size=5)
    >>> Truth("diagonal", {"variance": 4.0}, noise_variance=1.0, coef=coef).coef.shape
    (5,)
    """

    prior: str
    params: dict[str, float]
    noise_variance: float
    coef: np.ndarray
    mean: tuple[float, ...] = ()


@dataclass(frozen=True)
class Dataset:
    """A data set holds the training rows, the test rows and the sites of one replicate.

    Parameters
    ----------
    X_train : ndarray of shape (n, d)
    y_train : ndarray of shape (n,), or (n, q) for several `targets`
    X_test : ndarray of shape (m, d)
    y_test : ndarray of shape (m,), or (m, q) for several `targets`
        Both n and m must be at least 2. If the source's `folds` is set, m may be 0.
    sites : Sites
        A site for each column that is not `unpenalized`.
    unpenalized : tuple of int, optional
        The columns that have a flat prior.
    time_ordered : bool, default False
        Whether the rows are a time series, whose folds must be contiguous.
    quantity : str, default "Target"
        The name of the target in figures and messages.
    notes : tuple of str, optional
        Sentences about the data, for the terminal and the report.
    truth : Truth, optional
        What simulated data was drawn from.
    statistics : Statistics, optional
        The sufficient statistics of the training rows, if the source has already summed them.
    origin : Origin, optional
        Where each row came from. It is internal to the built-in sources.
    terms : tuple of Term, optional
        Groups of columns, by index. A term without a prior gets the run's.
    times : ndarray of shape (n,), optional
        The times of the training rows, which tell ``noise="ar1"`` of gaps.
    sample_weight : ndarray of shape (n,), optional
        The weights of the training rows, which are below 1 where rows repeat one another.
    groups : ndarray of shape (n,), optional
        A label that the training rows of one sample share. No fold divides a sample.
    targets : tuple of str, optional
        The names of q >= 2 targets. In their columns of y, NaN marks a gap.
    classes : tuple, optional
        The labels of the classes that y counts from 0. It is internal.
    transform : Transform, optional
        The step from the source's files to rows of X. It is saved with the model.

    Raises
    ------
    ValueError
        If the shapes do not agree, or a single target has a value that is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Dataset, Sites
    >>> X = np.random.default_rng(0).normal(size=(30, 6))
    >>> y = X.sum(axis=1)
    >>> data = Dataset(X[:20], y[:20], X[20:], y[20:], Sites.grid(2, 3), quantity="Yield")
    >>> data.X_train.shape, data.y_test.shape
    ((20, 6), (10,))
    """

    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    sites: Sites
    unpenalized: tuple[int, ...] = ()
    time_ordered: bool = False
    quantity: str = "Target"
    notes: Names = ()
    truth: Truth | None = None
    statistics: Statistics | None = None
    origin: "Origin | None" = None
    terms: tuple[Term, ...] = ()
    times: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    groups: np.ndarray | None = None
    targets: Names = ()
    classes: tuple[Any, ...] = ()
    transform: "Transform | None" = None

    def __post_init__(self) -> None:
        d, q = len(self.sites) + len(self.unpenalized), len(self.targets)
        if (q == 1 and not self.origin) or (q and self.truth):
            raise ValueError("targets must name two or more, and cannot go with a truth.")
        for part, X, y in ("train", self.X_train, self.y_train), ("test", self.X_test, self.y_test):
            n = len(np.atleast_1d(y))
            # A fold may test a single row, and `Source.check` sees to a test that has none.
            is_short = not self.origin and (n == 1 or (n == 0 and part == "train"))
            if is_short or (np.shape(X), np.shape(y)) != ((n, d), (n, q) if q else (n,)):
                raise ValueError(
                    f"X_{part} and y_{part} have shapes {np.shape(X)} and {np.shape(y)}, and must "
                    f"have (n, {d}) and (n,{f' {q}' if q else ''}): a column for each site, and "
                    "at least 2 rows."
                )
            values: np.ndarray = np.ma.asarray(y, dtype=float).filled(np.nan)
            if np.ma.isMaskedArray(X):
                X = unmasked(f"X_{part}", X)
            check_finite(f"y_{part}", np.where(np.isnan(values), 0, values) if q else values, 0)
            object.__setattr__(self, f"X_{part}", np.asanyarray(X))  # a data frame aligns by label
            object.__setattr__(self, f"y_{part}", values)
        for name, count in self.counts.items():
            if count < FEWEST_TO_TRAIN:
                raise ValueError(
                    f"The target {name} has {count or 'no'} valid rows to train on, and a fit "
                    f"needs {FEWEST_TO_TRAIN}. Leave it out."
                )
        if self.truth and np.shape(self.truth.coef) != (d,):
            raise ValueError(f"truth.coef has shape {np.shape(self.truth.coef)}, not ({d},).")
        if self.groups is not None:
            object.__setattr__(self, "groups", sample_numbers(len(self.y_train), self.groups))
        if self.terms:
            _ = self.placed  # which checks them

    @property
    def counts(self) -> dict[str, int]:
        """Return the number of training values of each of several targets, by its name."""
        present = ~np.isnan(self.y_train)
        return {name: int(present[:, j].sum()) for j, name in enumerate(self.targets)}

    @property
    def samples(self) -> int:
        """Return the number of training samples. The rows of a group are one sample."""
        return count_samples(len(self.y_train), self.groups)

    @cached_property
    def placed(self) -> list[ResolvedTerm]:
        """Return the terms with their sites. Data without terms has one, which has no name."""
        d = self.X_train.shape[1]
        return resolve_terms(self.terms or None, DEFAULT_PRIOR, self.sites, d, self.unpenalized)

    def labelled(self, y: np.ndarray) -> np.ndarray:
        """Return values of y as the user knows them, with each class under its own label."""
        if not self.classes:
            return y
        labels = np.array(self.classes)[np.nan_to_num(y).astype(int)]
        return np.where(np.isnan(y), np.nan, labels) if np.isnan(y).any() else labels

    def training_on(self, rows: np.ndarray | slice, **changes: Any) -> "Dataset":
        """Return a copy with only these training rows, and with other fields set by `changes`."""
        for name in "X_train", "y_train", *ROW_FIELDS:
            if getattr(self, name) is not None:
                changes.setdefault(name, np.asarray(getattr(self, name))[rows])
        return replace(self, statistics=None, **changes)


def direction_targets(dataset: Dataset) -> list[str]:
    """Return the names of those of a data set's `targets` that are directions in degrees."""
    quantities = dataset.origin.predictands.quantities if dataset.origin else ()
    named = zip(dataset.targets, quantities, strict=False)
    return [name for name, quantity in named if quantity.is_direction]


class Source(Settings):
    """A source says where data comes from. A subclass declares its settings and defines `load`.

    Each typed field is a setting under ``data``. Every source has the two below, and the run
    does what they ask. A subclass that declares a field of either name keeps it for itself.

    Parameters
    ----------
    folds : int, optional
        The number of folds in which the run cross-validates the rows of replicate 0.
    repeats : int, default 1
        How many times the run shuffles the rows and divides them into folds.

    Attributes
    ----------
    replicated : bool, default False
        Whether each replicate has other data, so that a run loads `replicates` of them.
    has_truth : bool, default False
        Whether the data has a `Truth`.
    default_prior : str, optional
        The registered name of the prior for runs that choose none.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Dataset, Sites, Source
    >>> class Walks(Source):
    ...     replicated = True
    ...     rows: int = 100
    ...
    ...     def load(self, seed, replicate):
    ...         rng = np.random.default_rng([seed, replicate])
    ...         X = rng.standard_normal((self.rows, 20)).cumsum(axis=1)
    ...         y = X @ np.hanning(20) + rng.standard_normal(self.rows)
    ...         return Dataset(X[:-20], y[:-20], X[-20:], y[-20:], Sites.grid(20))
    >>> Walks(rows=60).check()
    (40, 20)
    """

    config_prefix = "data."
    replicated: ClassVar[bool] = False
    has_truth: ClassVar[bool] = False
    default_prior: ClassVar[str | None] = None
    # Internal: the rows are distinct times in order, so folds can be checked without loading them.
    is_time_series: ClassVar[bool] = False

    folds: int | None = Field(None, ge=2, description="cross-validate, then fit all rows")
    repeats: int = Field(1, ge=1, description="of the folds, each with a new shuffle")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in vars(cls).keys() & {"folds", "repeats"}:
            # Pydantic would take a method or a property of that name for the field's default.
            cls.__annotations__.setdefault(name, ClassVar)

    @abstractmethod
    def load(self, seed: int, replicate: int) -> Dataset:
        """Return the data of one replicate.

        Parameters
        ----------
        seed : int
            The seed of the run.
        replicate : int
            The number of the replicate, counted from 0.

        Returns
        -------
        Dataset
            It must depend on the settings and these two numbers alone.

        Examples
        --------
        >>> from spridge_exp.data.simulated import Simulated
        >>> Simulated(n=20, grid=3).load(seed=0, replicate=1).X_train.shape
        (20, 9)
        """

    def check(self) -> tuple[int, int]:
        """Raise what `load` would, before any job starts. By default this loads the data once.

        Returns
        -------
        rows, columns : int
            The shape of `X_train`, or upper bounds on it.

        Examples
        --------
        >>> from spridge_exp.data.simulated import Simulated
        >>> Simulated(n=20, grid=3).check()
        (20, 9)
        """
        dataset = self.load(0, 0)
        require_a_test(self, dataset)
        rows, columns = dataset.X_train.shape
        return rows, columns

    def describe(self) -> str:
        """Return the data's name in reports and figures, by default that of the class.

        Returns
        -------
        str

        Examples
        --------
        >>> from spridge_exp.data.simulated import Simulated
        >>> Simulated().describe()
        'simulated data'
        """
        return type(self).__name__

    def paths_read(self) -> Iterable[str | Path]:
        """Return the files, globs and folders that `load` reads, for the fingerprint of a run.

        By default these are all text in the settings but `cache`, since text that names no file
        adds nothing. A plain word may name both a column and a folder, so it counts only if its
        setting has no description, or speaks of a file or a folder.

        Returns
        -------
        iterable of str or path

        Examples
        --------
        >>> from spridge_exp.data.table import Table
        >>> list(Table(path="spectra.csv", target="protein").paths_read())
        ['spectra.csv']
        """
        for key, field in type(self).model_fields.items():
            is_place = not field.description or _ABOUT_FILES.search(f"{key} {field.description}")
            for text in () if key == "cache" else _texts(getattr(self, key)):
                if is_place or isinstance(text, Path) or not _PLAIN_WORDS.fullmatch(text):
                    yield text

    # What follows is internal: the run uses it, and only built-in sources override it.

    @property
    def cross_validation(self) -> tuple[int, int] | None:
        """Return the numbers of folds and repeats that the run is to make, if it is to make any."""
        subclasses = (cls for cls in type(self).__mro__ if cls is not Source)
        own = {name for cls in subclasses for name in get_annotations(cls)}
        repeats = 1 if "repeats" in own else self.repeats
        if "folds" not in own and self.folds:
            return self.folds, repeats
        if repeats > 1 and "folds" in own:
            raise self.refusal("repeats", "has no use, as this source makes its own folds")
        if repeats > 1:
            raise self.refusal("repeats", "needs data.folds too, such as data.folds=10")
        return None

    @property
    def has_groups(self) -> bool:
        """Return whether the settings alone say that the data has fewer samples than rows."""
        return False

    def hold_out(self, whole: Dataset, rows: np.ndarray, seed: int) -> Dataset:
        """Return the data with these of its training rows to test, and the others to train."""
        assert whole.origin
        kept = np.delete(np.arange(len(whole.y_train)), rows)
        index = whole.origin.index[np.r_[kept, rows]]
        origin = replace(whole.origin, index=index, training_rows=len(kept))
        X, y = whole.X_train[rows], whole.y_train[rows]
        return whole.training_on(kept, X_test=X, y_test=y, origin=origin)

    def headline(self) -> str:
        """Return what the title of a report begins with, if anything."""
        return ""

    def with_classes(self) -> Self:
        """Return the same source for a run whose target is a class, and so may be a word."""
        return self


def require_a_test(source: Source, dataset: Dataset) -> None:
    """Refuse a plugin's data that has neither test rows nor folds, and so could not be scored."""
    if not (dataset.origin or len(dataset.y_test) or source.cross_validation):
        raise ValueError("The data has no test rows. Hold out at least 2 rows, or set data.folds.")


def _texts(value: object) -> Iterator[str | Path]:
    """Yield all the text and paths in a setting, however deeply they are nested."""
    if isinstance(value, str | Path):
        yield value
    elif isinstance(value, list | tuple | set | Mapping | BaseModel):
        for item in dict(value).values() if isinstance(value, Mapping | BaseModel) else value:
            yield from _texts(item)


SOURCES: Registry[Source] = Registry("data", Source, lambda cls: cls.trial())
