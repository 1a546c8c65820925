"""Check a job's resolved config, and size the job, without loading its data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spridge_exp import memory
from spridge_exp.data.dataset import Source
from spridge_exp.data.settings import Settings
from spridge_exp.data.sources import make_source
from spridge_exp.experiment.records import PlannedJob
from spridge_exp.inference.routes import memory_need
from spridge_exp.priors.base import Prior
from spridge_exp.priors.registry import get_prior

_WORKER_BYTES = 250e6  # Python with the libraries of a job
_LARGE_OPERATIONS = 2e10  # about a second of one core for each pass over the data


@dataclass(frozen=True)
class Setup:
    """What a job needs, checked. `model` holds keywords of `SpatialRidge`."""

    source: Source
    prior: Prior
    prior_name: str
    fitter: str
    folds: int
    model: dict[str, Any]
    replicates: int
    seed: int


@dataclass(frozen=True)
class Size:
    """What a job asks of the machine. A large one uses every core, and any other uses one."""

    fits: int
    bytes: float
    is_large: bool


class _Node(Settings):
    """Checked access to any node of the config."""

    def __init__(self, config: Mapping[str, Any], key: str | None = None) -> None:
        self.values: Any = config if key is None else config.get(key)
        if not isinstance(self.values, Mapping):
            raise ValueError(f"{key}={self.values} must hold named values, as in {key}.NAME=VALUE.")
        super().__init__(self.values)
        self._prefix = f"{key}." if key else ""

    def refusal(self, key: str, reason: str) -> ValueError:
        value = "null" if self.values[key] is None else self.values[key]
        return ValueError(f"{self._prefix}{key}={value} {reason}.")

    def positive(self, key: str) -> float | None:
        if self.given(key) and self.number(key) <= 0:
            raise self.refusal(key, "must be a number above 0")
        return self._values[key]


def read_setup(config: Mapping[str, Any]) -> Setup:
    """Raise a ValueError that names the first bad setting, or return what the settings describe."""
    top, model, fitter = _Node(config), _Node(config, "model"), _Node(config, "fitter")
    prior = _read_prior(_Node(config, "prior"))
    top.integer("n", 4)
    top.flag("tracking")
    replicates = top.integer("replicates", 1)
    _Node(config, "data")
    source = make_source(config["data"])
    keywords: dict[str, Any] = {
        "fit_intercept": model.flag("fit_intercept"),
        "noise_variance": model.positive("noise_variance"),
        "noise_start": model.positive("noise_start"),
    }
    if model.given("noise_variance") and model.given("noise_start"):
        raise model.refusal("noise_start", "has no use while model.noise_variance is held")
    if model.given("prior_mean"):
        keywords["prior_mean"] = model.choice("prior_mean", ["constant", "linear"])
    name = fitter.choice("name", ["em", "cv", "oracle"])
    if name == "em":
        fitter.number("tol")
        keywords |= {"accelerate": fitter.flag("accelerate"), "tol": fitter.positive("tol")}
        keywords["max_iter"] = fitter.integer("max_iter", 1) if fitter.given("max_iter") else None
    if name == "oracle" and not source.has_truth:
        raise ValueError(
            f"fitter=oracle needs the true coefficients, which data={config['data']['name']} does "
            "not have. Use fitter=em or fitter=cv, or data=simulated."
        )
    return Setup(
        source=source,
        prior=prior,
        prior_name=config["prior"]["name"],
        fitter=name,
        folds=fitter.integer("folds", 2) if name == "cv" else 0,
        model=keywords,
        replicates=replicates if source.replicated else 1,
        seed=top.integer("seed", 0),
    )


def _read_prior(node: _Node) -> Prior:
    cls = get_prior(node.text("name", "the name of a prior"))
    settings = {key: value for key, value in node.values.items() if key != "name"}
    node.mapping("start")
    try:
        return cls(**settings)
    except ValueError as error:
        message = str(error)
        owner = (
            "prior." if message.startswith(tuple(settings)) else f"prior={node.values['name']}: "
        )
        raise ValueError(owner + message) from error


def measure(jobs: Sequence[PlannedJob], on_this_machine: bool) -> dict[int, Size]:
    """Size each job by its number, and refuse missing files and sizes that cannot work."""
    shapes: dict[str, tuple[int, int]] = {}
    sizes = {}
    for job in jobs:
        setup, data = read_setup(job.config), json.dumps(job.config["data"], sort_keys=True)
        try:
            n, d = shapes[data] = shapes.get(data) or setup.source.check()
            need = memory_need(n, d)
            memory.require(need, f"Fitting {n:,} rows of {d:,} columns", "Use fewer columns.")
        except MemoryError:
            if on_this_machine:
                raise
            sizes[job.number] = Size(setup.replicates, memory.available(), is_large=True)
            continue
        if setup.folds > n:
            raise ValueError(f"fitter.folds={setup.folds} must be from 2 to the {n} training rows.")
        sizes[job.number] = Size(
            fits=setup.replicates,
            bytes=_WORKER_BYTES + 16 * n * d + need,  # the rows, the test rows, and a block
            is_large=n * d * min(n, d) > _LARGE_OPERATIONS,
        )
    return sizes


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat
