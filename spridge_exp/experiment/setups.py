"""Check a job's resolved config, and size the job, without loading its data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field

from spridge_exp.data.base import SOURCES, Source
from spridge_exp.estimator.problem import ModelSettings
from spridge_exp.fitters.base import FITTERS, Fitter
from spridge_exp.inference.routes import memory_need, require_memory
from spridge_exp.priors.base import PRIORS, Prior
from spridge_exp.results.records import PlannedJob
from spridge_exp.support import memory
from spridge_exp.support.settings import Settings

_WORKER_BYTES = 250e6  # Python with the libraries of a job
_LARGE_OPERATIONS = 2e10  # about a second of one core for each pass over the data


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


class _Start(Settings):
    config_prefix = "prior."
    start: dict[str, Any] = Field({})


@dataclass(frozen=True)
class Setup:
    """What a job needs, checked. `model` holds keywords of `SpatialRidge`."""

    source: Source
    prior: Prior
    fitter: Fitter
    model: dict[str, Any]
    replicates: int
    seed: int


@dataclass(frozen=True)
class Size:
    """What a job asks of the machine. A large one uses every core, and any other uses one."""

    fits: int
    bytes: float
    is_large: bool


def read_setup(config: Mapping[str, Any]) -> Setup:
    """Raise a ValueError that names the first bad setting, or return what the settings describe."""
    run = _Run.from_config(config)
    prior = _read_prior(run.prior)
    source = SOURCES[str(run.data.get("name"))].from_config(run.data)
    fitter = FITTERS[str(run.fitter.get("name"))].from_config(run.fitter)
    if fitter.needs_truth and not source.has_truth:
        raise ValueError(
            f"fitter={run.fitter['name']} needs the true coefficients, which "
            f"data={run.data['name']} does not have. Use another fitter, or simulated data."
        )
    replicates = run.replicates if source.replicated else 1
    return Setup(source, prior, fitter, dict(_Model.from_config(run.model)), replicates, run.seed)


def _read_prior(node: dict[str, Any]) -> Prior:
    cls = PRIORS[str(node.get("name"))]
    settings = {key: value for key, value in node.items() if key != "name"}
    try:
        return cls(**settings | dict(_Start.from_config(node)))
    except ValueError as error:
        message = str(error).removeprefix("prior.")
        owner = "prior." if message.startswith(tuple(settings)) else f"prior={node['name']}: "
        raise ValueError(owner + message) from error


def measure(jobs: Sequence[PlannedJob], on_this_machine: bool) -> dict[int, Size]:
    """Size each job by its number, and refuse missing files and sizes that cannot work."""
    shapes: dict[str, tuple[int, int]] = {}
    sizes = {}
    for job in jobs:
        setup, data = read_setup(job.config), json.dumps(job.config["data"], sort_keys=True)
        try:
            n, d = shapes[data] = shapes.get(data) or setup.source.check()
            require_memory(n, d, "Use fewer columns.")
        except MemoryError:
            if on_this_machine:
                raise
            sizes[job.number] = Size(setup.replicates, memory.available(), is_large=True)
            continue
        setup.fitter.check(n, d)
        need = _WORKER_BYTES + 16 * n * d + memory_need(n, d)  # with the rows, and a block of them
        sizes[job.number] = Size(setup.replicates, need, n * d * min(n, d) > _LARGE_OPERATIONS)
    return sizes
