"""Before any job starts, check its config and its data, and work out its size and duration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from joblib import cpu_count
from pydantic import Field

from spridge_exp.data.base import (
    FEWEST_TO_TRAIN,
    ROW_FIELDS,
    SOURCES,
    Dataset,
    Source,
    direction_targets,
    require_a_test,
)
from spridge_exp.estimator.problem import AUTO_BLOCKS, ModelSettings
from spridge_exp.estimator.terms import Term, require_a_use
from spridge_exp.fitters.base import FITTERS, Fitter
from spridge_exp.inference.solvers import memory_need, require_memory
from spridge_exp.priors.base import PRIORS, Prior
from spridge_exp.results.records import PlannedJob
from spridge_exp.support import memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.settings import Settings
from spridge_exp.support.words import listing, one_of, tell

if TYPE_CHECKING:
    from spridge_exp.estimator.families import Family

_DEFAULT_FAMILY = "gaussian"
_WORKER_BYTES = 250e6  # the memory of Python with the libraries of a job
_CORE_SPEED = 2e10  # roughly the operations of one core in a second
_UNITS = (86400, "days"), (3600, "hours"), (60, "minutes")
_NO_TERMS = "A table gets them from a column `term` in data.sites."


class _Run(Settings):
    """These are the settings at the root of a config."""

    n: int = Field(ge=4)
    replicates: int = Field(ge=1)
    seed: int = Field(ge=0)
    tracking: bool
    data: dict[str, Any]
    prior: dict[str, Any]
    fitter: dict[str, Any]
    model: dict[str, Any]


class _Model(ModelSettings):
    """These are the settings under `model`."""

    config_prefix = "model."
    prior_mean: Literal["constant", "linear"] | None = None
    calibration: Annotated[int, Field(ge=2)] | Literal["auto"] | None = None
    terms: dict[str, Any] = Field({})
    family: Literal["gaussian", "binary", "count", "multiclass", "hurdle"] = "gaussian"
    threshold: float | None = Field(None, ge=0)


@dataclass(frozen=True)
class Setup:
    """A setup holds all that a job needs, checked. `model` holds keywords of its estimator."""

    source: Source
    prior: Prior
    fitter: Fitter
    model: dict[str, Any]
    replicates: int
    seed: int
    term_priors: dict[str, Prior]
    calibration: int | Literal["auto"] | None
    family_name: str

    @property
    def family(self) -> "Family":
        """Return the family. This loads scikit-learn, which the default one is planned without."""
        from spridge_exp.estimator.families import FAMILIES

        return FAMILIES[self.family_name].of(self.model)

    @property
    def fits(self) -> int:
        """Return the number of fits. After any folds comes one fit to all rows."""
        if not self.source.cross_validation:
            return self.replicates
        folds, repeats = self.source.cross_validation
        return folds * repeats + 1

    def load(self, replicate: int) -> Dataset:
        """Return the data of a replicate as the job fits it, and refuse an unsuitable target."""
        dataset = self.source.load(self.seed, replicate)
        require_a_test(self.source, dataset)
        if self.source.cross_validation:
            dataset = all_rows(dataset)
        return dataset if self.family_name == _DEFAULT_FAMILY else _for_family(dataset, self.family)

    def terms(self, of_the_data: Sequence[Term]) -> list[Term] | None:
        """Return the data's terms, with the priors that the config gives them."""
        names = [term.name for term in of_the_data]
        for name in self.term_priors.keys() - set(names):
            have = f"its terms are {one_of(name, names)}" if names else f"it has none. {_NO_TERMS}"
            raise ValueError(f"model.terms.{name} is no term of the data: {have}")
        terms = [replace(t, prior=self.term_priors.get(t.name, t.prior)) for t in of_the_data]
        require_a_use(self.prior, terms)
        return terms or None


def read_setup(config: Mapping[str, Any]) -> Setup:
    """Return what the settings describe, or raise a ValueError that names the first bad one."""
    run = _Run.from_config(config)
    prior = PRIORS.from_config(run.prior)
    source, fitter = SOURCES.from_config(run.data), FITTERS.from_config(run.fitter)
    if fitter.needs_truth and not source.has_truth:
        raise ValueError(
            f"fitter={run.fitter['name']} needs the true coefficients, which "
            f"data={run.data['name']} does not have. Use another fitter, or simulated data."
        )
    replicates = 1 if source.cross_validation or not source.replicated else run.replicates
    settings = _Model.from_config(run.model)
    model = settings.model_dump(exclude={"terms", "calibration", "family", "threshold"})
    terms = {k: PRIORS.from_config(v, f"model.terms.{k}") for k, v in settings.terms.items()}
    blocks = None if settings.calibration == "auto" and source.has_truth else settings.calibration
    setup = Setup(
        source, prior, fitter, model, replicates, run.seed, terms, blocks, settings.family
    )
    return setup if settings.family == _DEFAULT_FAMILY else _without_noise(setup, settings)


def _without_noise(setup: Setup, settings: _Model) -> Setup:
    """Return the setup for a family that has no Gaussian noise, and refuse settings of noise."""
    family = setup.family
    for key in "noise_variance", "noise_start", "noise", "calibration":
        if getattr(settings, key) not in (None, "auto"):
            raise settings.refusal(key, f"has no use with model.family={family.name}")
    if not setup.fitter.takes_any_family():
        raise ValueError(f"model.family={family.name} needs fitter=em, with its acceleration.")
    given = setup.model | ({"threshold": settings.threshold} if settings.threshold else {})
    model = {key: value for key, value in given.items() if family.takes(key)}
    source = setup.source.with_classes() if family.has_classes else setup.source
    return replace(setup, source=source, model=model, calibration=None)


def all_rows(dataset: Dataset) -> Dataset:
    """Return the data with no test rows, and with every row that folds can use as a training row.

    The sources that have an `origin` hold out nothing when they see `folds`.
    """
    if dataset.origin:
        return dataset
    import pandas as pd  # a simulation without folds does without it

    from spridge_exp.features.pipeline import Origin

    X, y, tested = dataset.X_train, dataset.y_train, len(dataset.y_test)
    statistics, notes = dataset.statistics, list(dataset.notes)
    known = [name for name in ROW_FIELDS if getattr(dataset, name) is not None]
    if tested and known:  # without their groups, say, test rows could leak from fold to fold
        notes.append(f"Left out the {tested:,} test rows, which have no {' or '.join(known)}.")
    elif tested:
        notes.append(f"The folds divide the {len(y):,} training and {tested:,} test rows together.")
        X, y = np.concatenate([X, dataset.X_test]), np.concatenate([y, dataset.y_test])
        statistics = None
    return replace(
        dataset,
        X_train=X,
        y_train=y,
        X_test=X[:0],
        y_test=y[:0],
        statistics=statistics,
        notes=tuple(notes),
        origin=Origin(index=pd.RangeIndex(len(y), name="row"), training_rows=len(y)),
    )


def _for_family(dataset: Dataset, family: "Family") -> Dataset:
    """Refuse a target that does not suit the family, and count any classes from 0."""
    parts = dataset.y_train, dataset.y_test
    values = _distinct(np.concatenate(parts))
    directions = direction_targets(dataset)
    if directions:
        raise ValueError(
            f"The target {directions[0]} is a direction, which needs model.family=gaussian."
        )
    if family.has_classes and not dataset.classes:
        is_whole = not (values % 1).any()
        if family.has_many_classes and not is_whole:
            raise ValueError(
                f"The target {dataset.quantity} holds {values[values % 1 > 0][0]:g}, and the "
                "classes of model.family=multiclass are words or whole numbers."
            )
        # The classes count in the order of their labels, as those of the model will.
        labels, codes = np.unique(
            [int(value) if is_whole else f"{value:g}" for value in values], return_inverse=True
        )
        train, test = (np.append(codes, np.nan)[np.searchsorted(values, y)] for y in parts)
        classes = tuple(labels.tolist())
        dataset = replace(dataset, y_train=train, y_test=test, classes=classes, statistics=None)
    if family.has_many_classes and dataset.targets:
        raise ValueError(f"model.family={family.name} takes one target, and the data has several.")
    names = dataset.targets or [dataset.quantity]
    if family.has_classes:
        family.check_target(np.array(dataset.classes), f"The target {dataset.quantity}")
        for name, y in zip(names, np.atleast_2d(dataset.y_train.T), strict=True):
            seen = dataset.labelled(_distinct(y))
            family.check_target(seen, f"In the training rows, the target {name}")
    else:
        for name, y in zip(names, np.atleast_2d(np.concatenate(parts).T), strict=True):
            family.check_target(y[~np.isnan(y)], f"The target {name}")
    require_every_class(dataset)
    return dataset


def require_every_class(dataset: Dataset) -> None:
    """Refuse training rows that lack a class, whose probability could then not be predicted."""
    absent = [label for k, label in enumerate(dataset.classes) if k not in dataset.y_train]
    if absent and len(dataset.classes) > 2:
        raise ValueError(
            f"No training row has the class {listing(absent)} of {dataset.quantity}. Leave out or "
            "merge rare classes. If the rows are sorted by class, set data.folds."
        )


def _distinct(y: np.ndarray) -> np.ndarray:
    return np.unique(y[~np.isnan(y)])


def packages_of(config: Mapping[str, Any]) -> list[str]:
    """Return the packages whose plugins a job uses."""
    terms = config["model"].get("terms") or {}
    packages = []
    for node in config["prior"], config["data"].get("truth"), *terms.values():
        packages += PRIORS.packages_of(str(node.get("name") if isinstance(node, dict) else node))
    for registry in FITTERS, SOURCES:
        packages += registry.packages_of(config[registry.key]["name"])
    return packages


@dataclass(frozen=True)
class Size:
    """The size says what a job asks of the machine. A large job uses every core, others one."""

    fits: int
    bytes: float
    is_large: bool
    shape: tuple[int, int] = (0, 0)  # upper bounds on the training rows and the columns
    replicates: int = 1  # the fits that several workers could share
    work: float = 0  # a crude count of the operations of all its fits


def measure(jobs: Sequence[PlannedJob], on_this_machine: bool) -> dict[int, Size]:
    """Return each job's size by its number. Refuse missing files, and sizes that cannot work."""
    inspected, sizes, models = {}, {}, [job.config["model"] for job in jobs]
    has_hurdle = any(model.get("family") == "hurdle" for model in models)
    if not has_hurdle and any(model.get("threshold") is not None for model in models):
        raise ValueError("model.threshold has no use without model.family=hurdle.")
    for job in jobs:
        setup = read_setup(job.config)
        family = setup.family_name, setup.model.get("threshold")
        key = repr([job.config["data"], family, bool(setup.term_priors)])
        try:
            if key not in inspected:
                inspected[key] = _inspect_data(setup)
        except MemoryError:
            if on_this_machine:
                raise
            sizes[job.number] = Size(setup.fits, memory.available(), is_large=True)
            continue
        n, d, fewest, terms = inspected[key]
        setup.fitter.check(fewest, d)
        setup.terms(terms if setup.term_priors else ())
        blocks = AUTO_BLOCKS if setup.calibration == "auto" else setup.calibration or 0
        if setup.calibration != "auto" and blocks > fewest:
            raise ValueError(
                f"model.calibration={blocks} must be from 2 to the {fewest} training rows."
            )
        pivots = min(n, LIMITS.pivots) if setup.model.get("nonlinear") else 0
        # That is with the rows, and a block of them.
        need = _WORKER_BYTES + 16 * n * d + memory_need(n, d + pivots)
        is_large = n * d * min(n, d) > _CORE_SPEED  # one pass over the data takes over a second
        work = setup.fits * _operations(setup, n, d, blocks)
        sizes[job.number] = Size(setup.fits, need, is_large, (n, d), setup.replicates, work)
    return sizes


def _inspect_data(setup: Setup) -> tuple[int, int, int, Sequence[Term]]:
    """Check the data, and load it only if a check needs that.

    Return its training rows, its columns, the fewest samples of any fit, and its terms if loaded.
    """
    source = setup.source
    n, d = source.check()
    require_memory(n, d, "Use fewer columns.")
    needs_samples = source.has_groups or (source.cross_validation and not source.is_time_series)
    if not (needs_samples or setup.term_priors or setup.family_name != _DEFAULT_FAMILY):
        return n, d, _fewest_to_train(source, n, time_ordered=True), ()
    dataset = setup.load(0)
    fewest = _fewest_to_train(source, dataset.samples, dataset.time_ordered)
    return max(n, len(dataset.y_train)), d, fewest, dataset.terms


def _fewest_to_train(source: Source, samples: int, time_ordered: bool) -> int:
    """Return the fewest samples that any fit trains on. Refuse folds that the data cannot have."""
    if not source.cross_validation:
        return samples
    folds, repeats = source.cross_validation
    fewest = samples * (folds - 1) // folds
    if folds > samples or fewest < FEWEST_TO_TRAIN:
        reason = f"must be at most the {samples:,} samples, and leave {FEWEST_TO_TRAIN} to train"
        raise source.refusal("folds", reason)
    if repeats > 1 and time_ordered:
        raise source.refusal("repeats", "must be 1 for rows in time order, which are not shuffled")
    return fewest


def _operations(setup: Setup, n: int, d: int, blocks: int) -> float:
    """Return a crude count of the operations of one fit, with its calibration in `blocks`.

    A fit sums the data once. It then tries about ten values of the prior's parameters, and three
    for each block. Correlated noise and other families repeat the search about ten times. A kernel
    term makes the whole about five times as long.
    """
    rank = min(n, d)
    rounds = 10 if setup.model.get("noise") or setup.family_name != _DEFAULT_FAMILY else 1
    linear = rounds * n * d * rank + (10 * rounds + 3 * blocks) * 4 * rank**2 * d
    return 5 * linear if setup.model.get("nonlinear") else linear


def forecast(jobs: Sequence[PlannedJob], sizes: dict[int, Size]) -> None:
    """Say how long the jobs on grids will take, if a user may want to shorten that."""
    gridded = [job for job in jobs if job.config["data"].keys() >= {"coarsen", "box"}]
    seconds = sum(sizes[job.number].work for job in gridded) / (_CORE_SPEED * cpu_count())
    if seconds <= LIMITS.quiet_seconds:
        return
    longest = max(gridded, key=lambda job: sizes[job.number].work)
    n, d = sizes[longest.number].shape
    side = 2 * longest.config["data"]["coarsen"]
    ways = [f"data.coarsen={side} leaves a quarter of the columns", "data.box a smaller area"]
    if read_setup(longest.config).calibration:
        ways.append("model.calibration=null skips the check of the intervals")
    fits = f"The fits of {len(gridded)} jobs" if len(gridded) > 1 else "The fit"
    tell(
        f"{fits} on up to {n:,} rows and {d:,} columns will take roughly {in_words(seconds)}. "
        f"To shorten that: {', '.join(ways[:-1])}, and {ways[-1]}."
    )


def in_words(seconds: float) -> str:
    """Return a duration to one significant digit, since no more is known."""
    size, unit = next((each for each in _UNITS if seconds >= 1.5 * each[0]), (1, "seconds"))
    return f"{float(f'{seconds / size:.1g}'):,.0f} {unit}"
