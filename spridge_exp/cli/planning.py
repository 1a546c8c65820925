"""Expand a command line, and any experiment file that it names, into jobs."""

import itertools
import math
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeperConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.app import App, unsupported_sweeper
from spridge_exp.cli.overrides import brief, escaped, parse
from spridge_exp.experiment.composed import Composed
from spridge_exp.experiment.setups import read_setup
from spridge_exp.fitters.base import Fitter
from spridge_exp.priors.base import NO_PRIOR
from spridge_exp.results.records import Plan, PlannedJob, flatten

_MOST_JOBS = 10_000
_LONGEST_TITLE = 90


@dataclass(frozen=True)
class _Axis:
    """An override, its turn to be applied, and its text in each of the jobs that it makes."""

    turn: int
    override: Override
    texts: list[str]

    def hides(self, earlier: "_Axis") -> bool:
        """Whether nothing is left of `earlier`. Dictionaries merge, and `~` then `+` replaces."""
        this, that = self.override, earlier.override
        if this.key_or_group != that.key_or_group:
            return False
        if this.get_key_element() != that.get_key_element() and not that.is_sweep_override():
            return False
        mine, theirs = self._keys(), earlier._keys()
        return all(a is None or b is None or a >= b for a in mine for b in theirs)

    def _keys(self) -> list[set[str] | None]:
        values = (parse(text).value() for text in self.texts)
        return [set(flatten(value)) if isinstance(value, dict) else None for value in values]


def make_plan(app: App, command: list[str]) -> tuple[Plan, Path]:
    """Every job that is asked for, and the folder for their results."""
    is_sweep, overrides = _overrides(app)
    axes = _axes(app, overrides)
    if not 0 < (count := math.prod(len(axis.texts) for axis in axes)) <= _MOST_JOBS:
        raise ValueError(f"The sweep has {count:,} jobs, and must have 1 to {_MOST_JOBS:,}.")
    combinations = [
        [text for _, text in sorted(zip((axis.turn for axis in axes), texts, strict=True))]
        for texts in itertools.product(*(axis.texts for axis in axes))
    ]
    configs = [app.compose_job(number, texts) for number, texts in enumerate(combinations)]
    for config in configs:
        config.hydra.mode = RunMode.MULTIRUN if is_sweep else RunMode.RUN
    varied = {axis.override.key_or_group: axis.override for axis in axes if len(axis.texts) > 1}
    try:
        resolved = [_resolve(config, number) for number, config in enumerate(configs)]
        folder = Path(str(configs[0].hydra.sweep.dir if is_sweep else configs[0].hydra.run.dir))
        swept = {key: _column([_value(app, key, config) for config in configs]) for key in varied}
    except OmegaConfBaseException as error:
        raise ValueError(brief(error)) from error

    jobs, labels = [], []
    for number, (settings, subfolder) in enumerate(resolved):
        setup = read_setup(settings)
        if "n" in swept and "n" not in setup.source.follows.values():
            raise ValueError(f"{varied['n'].input_line} applies to simulated data only.")
        values = {key: column[number] for key, column in swept.items()}
        subfolder = subfolder if is_sweep else "."
        name = _name(setup.fitter, settings, values)
        jobs.append(PlannedJob(number, name, subfolder, combinations[number], values, settings))
        labels.append(setup.source.describe())
    if len({job.folder for job in jobs}) < len(jobs):
        raise ValueError(f"hydra.sweep.subdir={jobs[0].folder} must differ from job to job.")
    typed = [text for text in command if not text.startswith(("hydra", "-", "tracking="))]
    title = " ".join(typed)
    if len(title) > _LONGEST_TITLE:  # as with paths; the whole command is shown beside it
        title = ", by ".join([labels[0], *swept])
    plan = Plan(
        command=shlex.join(["python", "-m", "spridge_exp", *command]),
        arguments=app.argv,
        title=str(jobs[0].config["title"] or (is_sweep and title) or jobs[0].name),
        label=", ".join(dict.fromkeys(labels)),
        is_sweep=is_sweep,
        jobs=jobs,
    )
    return plan, folder


def launch_config(app: App, plan: Plan, job: PlannedJob, folder: Path) -> Composed:
    """What Hydra launches a job with: its own launcher settings, and its place in `folder`."""
    config = app.compose_job(job.number, job.overrides)
    _check_sweeper(config)
    fixed = {"mode": "MULTIRUN" if plan.is_sweep else "RUN", "sweep.subdir": job.folder}
    fixed |= {"sweep.dir": str(folder), "run.dir": str(folder)}
    for key, value in fixed.items():
        OmegaConf.update(config.hydra, key, escaped(value))
    config.hydra.runtime.output_dir = escaped(str(folder / job.folder))
    _enter(config, job.number)
    try:
        OmegaConf.resolve(config.hydra.launcher)
        logging: Any = OmegaConf.to_container(config.hydra.job_logging, resolve=True)
    except OmegaConfBaseException as error:
        raise ValueError(brief(error)) from error
    logs = [Path(str(each.get("filename"))) for each in (logging.get("handlers") or {}).values()]
    own = [log.name for log in logs if log.parent == folder / job.folder]
    return Composed(config, config.hydra.output_subdir, own)


def _overrides(app: App) -> tuple[bool, list[Override]]:
    """Whether this is a sweep, and its overrides: a file's, and then the command line's."""
    for item in app.overrides:
        if item.is_sweep_override() and (
            item.is_hydra_override() or item.key_or_group == "experiment"
        ):
            raise ValueError(f"{item.input_line}: {item.key_or_group} takes a single value.")
    typed = [item for item in app.overrides if not item.is_hydra_override()]
    groups = [i for i in typed if app.options(i.key_or_group) and not i.is_sweep_override()]
    config = app.compose([*(str(i.input_line) for i in groups), *app.hydra_overrides()])
    _check_sweeper(config)
    hydra = config.hydra
    is_sweep = app.flags.multirun or hydra.mode == RunMode.MULTIRUN
    stored = hydra.sweeper.params if is_sweep and hydra.sweeper.params else {}
    inherited = [parse(f"{key}={value}", sweeping=True) for key, value in stored.items()]
    for item in inherited:
        app.check_options(item)
    for item in typed:
        if item.is_sweep_override() and not is_sweep:
            raise ValueError(
                f"{str(item.input_line).lstrip('+')} has several values: add -m to sweep over "
                "them, or write a list as [A,B]."
            )
    pinned = {item.key_or_group for item in app.overrides if item.is_hydra_override()}
    return is_sweep, [*(item for item in inherited if item.key_or_group not in pinned), *typed]


def _check_sweeper(config: DictConfig) -> None:
    target = OmegaConf.select(config, "hydra.sweeper._target_")
    if target != BasicSweeperConf._target_:
        raise unsupported_sweeper(target)


def _axes(app: App, overrides: list[Override]) -> list[_Axis]:
    """Those that no later override hides. A key's first mention sets the order of the jobs."""
    keys = [override.key_or_group for override in overrides]
    axes = [_Axis(turn, item, _choices(app, item)) for turn, item in enumerate(overrides)]
    kept = [axis for axis in axes if not any(later.hides(axis) for later in axes[axis.turn + 1 :])]
    return sorted(kept, key=lambda axis: keys.index(axis.override.key_or_group))


def _choices(app: App, override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.input_line)]
    override.config_loader = app.loader  # for glob(*)
    try:
        values = itertools.islice(override.sweep_string_iterator(), _MOST_JOBS + 1)
        return [f"{override.get_key_element()}={value}" for value in dict.fromkeys(values)]
    except HydraException as error:
        raise ValueError(f"{override.input_line} must list its values, as in 1,2,3.") from error


def _enter(config: DictConfig, number: int) -> None:
    """Make `${hydra:...}` speak of this job."""
    config.hydra.job.num = number
    config.hydra.job.id = str(number)
    HydraConfig.instance().set_config(config)
    OmegaConf.set_readonly(config.hydra, False)


def _resolve(config: DictConfig, number: int) -> tuple[dict[str, Any], str]:
    """A job's settings with every interpolation filled in, and the name of its folder."""
    _enter(config, number)
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    settings = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    return cast(dict[str, Any], settings), str(config.hydra.sweep.subdir)


def _value(app: App, key: str, config: DictConfig) -> Any:
    return config.hydra.runtime.choices[key] if app.options(key) else OmegaConf.select(config, key)


def _column(values: list[Any]) -> list[Any]:
    """Swept values as one type: numbers, flags, or else text."""
    kinds = set(map(type, values))
    if kinds <= {int, float} or kinds == {bool}:
        return values
    return ["null" if value is None else str(value) for value in values]


def _name(fitter: Fitter, config: dict[str, Any], swept: dict[str, Any]) -> str:
    """Such as `car em n=50`. A prior that is swept and not used may still be the data's truth."""
    named = {key: swept.get(key, config[key]["name"]) for key in ("prior", "fitter")}
    words = [] if fitter.uses_prior or fitter.prior_label == NO_PRIOR else [fitter.prior_label]
    if not fitter.uses_prior:
        del named["prior"]
    rest = [f"{key}={value}" for key, value in swept.items() if key not in named]
    return " ".join([*words, *named.values(), *rest])
