"""The contract that every data source meets."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel

from spridge_exp.estimator.terms import DEFAULT_PRIOR, Placed, Term, place
from spridge_exp.inference.folds import sample_numbers
from spridge_exp.inference.statistics import Statistics, check_finite
from spridge_exp.sites import Sites
from spridge_exp.support.registry import Registry
from spridge_exp.support.settings import Settings

if TYPE_CHECKING:  # a simulation's workers do without pandas
    from spridge_exp.features.pipeline import Origin

FEWEST_TO_TRAIN = 3
_WORD = re.compile(r"[\w -]+")
_PLACE = re.compile(r"(?i)(path|file|glob|folder|dir|directory|store|archive)(name)?s?(\b|_)")


@dataclass(frozen=True)
class Truth:
    """The values that simulated data was drawn from, with a coefficient for each column of X."""

    prior: str
    params: dict[str, float]
    noise_variance: float
    coef: np.ndarray
    mean: tuple[float, ...] = ()  # of the prior: none, a constant, or a constant and two slopes


@dataclass(frozen=True)
class Dataset:
    """Training and test rows. `sites` covers the columns that are not `unpenalized`."""

    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    sites: Sites
    unpenalized: tuple[int, ...] = ()
    time_ordered: bool = False
    quantity: str = "Target"
    notes: tuple[str, ...] = ()
    truth: Truth | None = None
    statistics: Statistics | None = None  # of the training rows, if they are already summed
    origin: "Origin | None" = None  # internal to the built-in sources that read files
    terms: tuple[Term, ...] = ()  # by index; the run's prior goes to those that bring none
    times: np.ndarray | None = None  # of the training rows, which tell noise="ar1" of gaps
    sample_weight: np.ndarray | None = None  # of those, below 1 where they repeat one another
    groups: np.ndarray | None = None  # of those: a label that the replicates of a sample share
    targets: tuple[str, ...] = ()  # names: y then has a column for each, with NaN for gaps
    classes: tuple[Any, ...] = ()  # internal: the labels that y counts from 0

    def __post_init__(self) -> None:
        d = len(self.sites) + len(self.unpenalized)
        if (several := (len(self.targets),) * bool(self.targets)) and (
            self.truth or several == (1,)
        ):
            raise ValueError("targets must name two or more, and cannot go with a truth.")
        for part, X, y in ("train", self.X_train, self.y_train), ("test", self.X_test, self.y_test):
            # The sources on files may hold out no row, or one for each fold.
            shapes = np.shape(X), np.shape(y)[1:] if np.ndim(y) else None
            if shapes != ((len(np.atleast_1d(y)), d), several) or (len(y) < 2 and not self.origin):
                raise ValueError(
                    f"X_{part} and y_{part} have shapes {np.shape(X)} and {np.shape(y)}, and must "
                    f"have (n, {d}) and (n,{''.join(f' {q}' for q in several)}): a column for "
                    "each site, and at least 2 rows."
                )
            object.__setattr__(self, f"X_{part}", np.asanyarray(X))  # a data frame aligns by label
            object.__setattr__(self, f"y_{part}", y := np.asarray(y, dtype=float))
            check_finite(f"y_{part}", np.where(np.isnan(y), 0, y) if several else y, 0)
        for name, count in zip(self.targets, np.atleast_1d(self.counts), strict=False):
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
            _ = self.placed

    @property
    def counts(self) -> np.ndarray:
        """Of the training rows that each target has."""
        return np.sum(~np.isnan(self.y_train), axis=0)

    def labelled(self, y: np.ndarray) -> np.ndarray:
        """Some values of y as the user knows them."""
        if not self.classes:
            return y
        labels = np.array(self.classes)[np.nan_to_num(y).astype(int)]
        return np.where(np.isnan(y), np.nan, labels) if np.isnan(y).any() else labels

    @cached_property
    def placed(self) -> list[Placed]:
        """The terms with their sites, or else one without a name."""
        model = SimpleNamespace(terms=self.terms or None, prior=DEFAULT_PRIOR, sites=self.sites)
        return place(model, np.shape(self.X_train)[1], self.unpenalized)


class Source(Settings):
    """Where data comes from. A subclass declares settings as typed fields, and defines `load`."""

    config_prefix = "data."
    replicated: ClassVar[bool] = False
    has_truth: ClassVar[bool] = False
    default_prior: ClassVar[str | None] = None  # a registered name, for runs that choose none

    @abstractmethod
    def load(self, seed: int, replicate: int) -> Dataset:
        """The data of one replicate, which depends on the settings and these two numbers alone."""

    def check(self) -> tuple[int, int]:
        """Raise what `load` would, before jobs start. Return (training rows, columns) or more."""
        rows, columns = self.load(0, 0).X_train.shape
        return rows, columns

    def with_classes(self) -> Self:
        """The same source for a run whose target is a class, and so may be a word."""
        return self

    def describe(self) -> str:
        """The data's name in reports and figures."""
        return type(self).__name__

    def paths_read(self) -> Iterable[str | Path]:
        """The files, globs and folders that `load` reads, for the fingerprint of a run.

        By default it is all text in the settings but `cache`: what names nothing adds nothing. A
        plain word may well name both a column and a folder, so it counts only if its setting has
        no description, or speaks of a file or a folder.
        """
        for key, field in type(self).model_fields.items():
            is_place = not field.description or _PLACE.search(f"{key} {field.description}")
            for text in () if key == "cache" else _texts(getattr(self, key)):
                if is_place or isinstance(text, Path) or not _WORD.fullmatch(text):
                    yield text


def _texts(value: Any) -> Iterator[str | Path]:
    if isinstance(value, str | Path):
        yield value
    elif isinstance(value, list | tuple | set | Mapping | BaseModel):
        for item in dict(value).values() if isinstance(value, Mapping | BaseModel) else value:
            yield from _texts(item)


SOURCES: Registry[Source] = Registry("data", Source, lambda cls: cls.trial())
