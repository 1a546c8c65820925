"""Check a job's resolved config, and size the job, before any job starts."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import Field

from spridge_exp.data.base import SOURCES, Source
from spridge_exp.data.folding import FoldedSource
from spridge_exp.estimator.problem import ModelSettings
from spridge_exp.estimator.terms import DEFAULT_PRIOR, Term, require_a_use
from spridge_exp.experiment.families import BINARY, GAUSSIAN, for_family
from spridge_exp.fitters.base import FITTERS, Fitter
from spridge_exp.inference.routes import memory_need, require_memory
from spridge_exp.priors.base import PRIORS, Prior, classes_named, words_of
from spridge_exp.priors.nodes import from_node
from spridge_exp.results.records import PlannedJob
from spridge_exp.support import memory
from spridge_exp.support.registry import one_of
from spridge_exp.support.settings import Settings

AUTO_BLOCKS = 8  # of model.calibration=auto
_WORKER_BYTES = 250e6  # Python with the libraries of a job
_LARGE_OPERATIONS = 2e10  # about a second of one core for each pass over the data
_OF_NOISE = ("noise_variance", "noise_start", "noise")
_NO_TERMS = "A table gets them from a column `term` in data.sites."


class _Run(Settings):
    n: int = Field(ge=4)
    replicates: int = Field(ge=1)
    seed: int = Field(ge=0)
    tracking: bool
    data: dict[str, Any]
    prior: dict[str, Any]
    fitter: dict[str, Any]
    model: dict[str, Any]


class _Model(ModelSettings):
    config_prefix = "model."
    prior_mean: Literal["constant", "linear"] | None = None
    calibration: Annotated[int, Field(ge=2)] | Literal["auto"] | None = None
    terms: dict[str, Any] = Field({})
    family: Literal["gaussian", "binary", "count"] = "gaussian"

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        for key in (*_OF_NOISE, "calibration") if self.family != GAUSSIAN else ():
            if getattr(self, key) not in (None, "auto"):
                raise self.refusal(key, f"has no use with model.family={self.family}")


@dataclass(frozen=True)
class Setup:
    """What a job needs, checked. `model` holds keywords of the family's estimator."""

    source: Source
    prior: Prior
    fitter: Fitter
    model: dict[str, Any]
    replicates: int
    seed: int
    term_priors: dict[str, Prior]
    calibration: int | Literal["auto"] | None
    family: str

    @property
    def fits(self) -> int:
        """After the folds comes one to all rows."""
        if isinstance(self.source, FoldedSource) and self.source.folds:
            return self.source.folds * self.source.shuffles + 1
        return self.replicates

    def terms(self, of_the_data: Sequence[Term]) -> list[Term] | None:
        """The data's terms, with the priors that the config gives them."""
        names = [term.name for term in of_the_data]
        for name in self.term_priors.keys() - set(names):
            have = f"its terms are {one_of(name, names)}" if names else f"it has none. {_NO_TERMS}"
            raise ValueError(f"model.terms.{name} is no term of the data: {have}")
        terms = [replace(t, prior=self.term_priors.get(t.name, t.prior)) for t in of_the_data]
        require_a_use(self.prior, terms)
        return terms or None


@dataclass(frozen=True)
class Size:
    """What a job asks of the machine. A large one uses every core, and any other uses one."""

    fits: int
    bytes: float
    is_large: bool
    shape: tuple[int, int] | None = None  # the training rows and the columns, or more
    replicates: int = 1  # the fits that several workers could share
    is_shared: bool = False  # SHIM

    @property
    def work(self) -> float:
        """Only to put jobs in order."""
        return self.fits * _operations(*self.shape or (0, 0))


def _operations(n: int, d: int) -> int:
    return n * d * min(n, d)


def packages_of(config: Mapping[str, Any]) -> list[str]:
    """Those whose plugins a job uses, once its setup has been read."""
    used = [(registry, config[registry.key]["name"]) for registry in (PRIORS, FITTERS, SOURCES)]
    terms = config["model"].get("terms") or {}
    named = [config["prior"], config["data"].get("truth"), *terms.values()]
    names = (str(each.get("name") if isinstance(each, dict) else each) for each in named)
    used += [(PRIORS, word) for name in names for word in words_of(name)]
    return [registry.packages[name] for registry, name in used if name in registry.packages]


def read_setup(config: Mapping[str, Any]) -> Setup:
    """Raise a ValueError that names the first bad setting, or return what the settings describe."""
    run = _Run.from_config(config)
    prior = _read_prior("prior", run.prior)
    source = SOURCES[str(run.data.get("name"))].from_config(run.data)
    fitter = FITTERS[str(run.fitter.get("name"))].from_config(run.fitter)
    if fitter.needs_truth and not source.has_truth:
        raise ValueError(
            f"fitter={run.fitter['name']} needs the true coefficients, which "
            f"data={run.data['name']} does not have. Use another fitter, or simulated data."
        )
    replicates = run.replicates if source.replicated else 1
    model = dict(_Model.from_config(run.model))
    terms = {k: _read_prior(f"model.terms.{k}", node) for k, node in model.pop("terms").items()}
    calibration, family = model.pop("calibration"), model.pop("family")
    if calibration == "auto" and (source.has_truth or family != GAUSSIAN):
        calibration = None
    if family != GAUSSIAN:
        if not fitter.takes_any_family():
            raise ValueError(f"model.family={family} needs fitter=em, with its acceleration.")
        model = {k: v for k, v in model.items() if k not in (*_OF_NOISE, "shared_shape")}
        source = source.with_classes() if family == BINARY else source
    return Setup(source, prior, fitter, model, replicates, run.seed, terms, calibration, family)


def _read_prior(key: str, node: Any) -> Prior:
    """From a name, or from settings with a name among them."""
    settings = dict(node) if isinstance(node, Mapping) else {"name": node}
    if "name" not in settings:
        raise ValueError(
            f"{key} needs the name of its prior too, as in {key}.name={DEFAULT_PRIOR}."
        )
    name = str(settings.pop("name"))
    try:
        classes_named(name)
    except ValueError as error:
        raise ValueError(re.sub("^prior=", f"{key}=", str(error))) from None
    try:
        return from_node(name, settings)
    except ValueError as error:
        owner = f"{key}." if str(error).startswith(tuple(settings)) else f"{key}={name}: "
        raise ValueError(f"{owner}{error}") from error


def measure(jobs: Sequence[PlannedJob], on_this_machine: bool) -> dict[int, Size]:
    """Size each job by its number, and refuse missing files and sizes that cannot work."""
    shapes: dict[str, tuple[int, int]] = {}
    terms: dict[str, Sequence[Term]] = {}
    fewest: dict[str, int] = {}
    suited: set[tuple[str, str]] = set()
    sizes = {}
    for job in jobs:
        setup = read_setup(job.config)
        data = json.dumps([job.config["data"], setup.family == BINARY], sort_keys=True)
        try:
            n, d = shapes[data] = shapes.get(data) or setup.source.check()
            require_memory(n, d, "Use fewer columns.")
        except MemoryError:
            if on_this_machine:
                raise
            sizes[job.number] = Size(setup.fits, memory.available(), is_large=True)
            continue
        if data not in fewest:
            source = setup.source
            fewest[data] = source.fewest_samples(n) if isinstance(source, FoldedSource) else n
        setup.fitter.check(least := fewest[data], d)
        if isinstance(blocks := setup.calibration, int) and blocks > least:
            raise ValueError(
                f"model.calibration={blocks} must be from 2 to the {least} training rows."
            )
        if setup.family != GAUSSIAN and (data, setup.family) not in suited:
            for_family(setup.source.load(setup.seed, 0), setup.family)
            suited.add((data, setup.family))
        if setup.term_priors:
            terms[data] = terms.get(data) or setup.source.load(setup.seed, 0).terms
            setup.terms(terms[data])
        need = _WORKER_BYTES + 16 * n * d + memory_need(n, d)  # with the rows, and a block of them
        is_large = _operations(n, d) > _LARGE_OPERATIONS
        sizes[job.number] = Size(setup.fits, need, is_large, (n, d), setup.replicates)
    return sizes
