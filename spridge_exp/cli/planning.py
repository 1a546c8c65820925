"""Planning expands a command line, and any experiment file that it names, into jobs."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Glob, Override, ValueType
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.app import App, unsupported_sweeper
from spridge_exp.cli.overrides import brief, escaped, literal, parse, with_new_keys_allowed
from spridge_exp.experiment import hydra_adapter
from spridge_exp.experiment.launch import HydraJob
from spridge_exp.experiment.setups import read_setup
from spridge_exp.fitters.base import Fitter
from spridge_exp.priors.base import NO_PRIOR
from spridge_exp.results.records import Plan, PlannedJob, flatten
from spridge_exp.support.system import quoted
from spridge_exp.support.types import Values
from spridge_exp.support.words import distinct

_MOST_JOBS = 10_000
_LONGEST_TITLE = 90


@dataclass(frozen=True)
class _Dimension:
    """A dimension of a sweep is one override, which has a text for each of its values.

    `position` is the place of the override in the order in which they apply.
    """

    position: int
    override: Override
    texts: list[str]

    def hides(self, earlier: "_Dimension") -> bool:
        """Return whether this override leaves nothing of an earlier one.

        Dictionaries merge, and `~KEY` followed by `+KEY` replaces, so both overrides then count.
        """
        this, that = self.override, earlier.override
        if this.key_or_group != that.key_or_group:
            return False
        if this.get_key_element() != that.get_key_element() and not that.is_sweep_override():
            return False
        pairs = itertools.product(self._keys(), earlier._keys())
        return all(new is None or old is None or new >= old for new, old in pairs)

    def _keys(self) -> list[set[str] | None]:
        """Return the keys of each value that is a dictionary, and None for any other value."""
        values = (parse(text).value() for text in self.texts)
        return [set(flatten(value)) if isinstance(value, dict) else None for value in values]


def make_plan(app: App, command: list[str]) -> tuple[Plan, DictConfig]:
    """Return the plan of every job that is asked for, and the config of the whole command.

    The config is that of the first job, with the overrides as they were typed. It names the
    result folder, and a sweep saves it as multirun.yaml.
    """
    is_sweep, overrides = _collect_overrides(app)
    dimensions = _dimensions(app, overrides, is_sweep)
    count = math.prod(len(dimension.texts) for dimension in dimensions)
    if not 0 < count <= _MOST_JOBS:
        raise ValueError(f"The sweep has {count:,} jobs, and must have 1 to {_MOST_JOBS:,}.")
    positions = [dimension.position for dimension in dimensions]
    combinations = [
        [text for _, text in sorted(zip(positions, texts, strict=True))]
        for texts in itertools.product(*(dimension.texts for dimension in dimensions))
    ]
    configs = [_compose_job(app, texts, is_sweep) for texts in combinations]
    varied = {
        dimension.override.key_or_group: dimension.override
        for dimension in dimensions
        if len(dimension.texts) > 1
    }
    swept: dict[str, list[Any]] = {key: [] for key in varied}
    resolved, labels, headlines = [], [], set()
    groups: dict[object, list[int]] = {}  # the numbers of the jobs that have the same results
    for number, config in enumerate(configs):
        with _inside_job(config, number) as environment:
            settings = _resolve(config)
            setup = read_setup(settings)
            if "n" in varied and "n" not in setup.source.follows.values():
                raise ValueError(f"{varied['n'].input_line} applies to simulated data only.")
            subfolder = str(config.hydra.sweep.subdir) if is_sweep else "."
            labels.append(setup.source.describe())
            headlines.add(setup.source.headline())
            values = {key: _swept_value(app, key, config) for key in swept}
            for key, value in values.items():
                swept[key].append(value)
            # The settings are resolved, so a truth that follows the prior keeps the jobs apart.
            rest = repr([_without_prior(settings), _without_prior(values), environment])
        group = groups.setdefault(number if setup.fitter.uses_prior else rest, [])
        group.append(number)
        resolved.append((settings, subfolder, setup.fitter, group))
    swept = {key: _as_one_type(column) for key, column in swept.items()}

    jobs = []
    for number, (settings, subfolder, fitter, group) in enumerate(resolved):
        values = {key: column[number] for key, column in swept.items()}
        name = _job_name(fitter, settings, _swept_in_name(swept, group))
        same_as = None if number == group[0] else group[0]
        jobs.append(
            PlannedJob(number, name, subfolder, combinations[number], values, settings, same_as)
        )
    if len({job.folder for job in jobs}) < len(jobs):
        raise ValueError(f"hydra.sweep.subdir={jobs[0].folder} must differ from job to job.")

    title = " ".join(text for text in command if not text.startswith(("hydra", "-", "tracking=")))
    if len(title) > _LONGEST_TITLE:  # as with long paths; the whole command is shown beside it
        title = ", by ".join([labels[0], *swept])
    title = title if is_sweep and title else jobs[0].name
    if len(headlines) == 1 and all(headlines):
        title = f"{headlines.pop()}: {title}"
    plan = Plan(
        command=" ".join(["python -m spridge_exp", *map(quoted, command)]),
        arguments=app.argv,
        title=str(jobs[0].config["title"] or title),
        label=", ".join(dict.fromkeys(labels)),
        is_sweep=is_sweep,
        jobs=jobs,
    )
    whole = deepcopy(configs[0])
    hydra_adapter.record_overrides(whole, app.overrides)
    return plan, whole


def result_folder(config: DictConfig) -> Path:
    """Return the folder that the config of a whole command names for its results."""
    with _inside_job(config, 0):
        hydra = config.hydra
        return Path(str(hydra.sweep.dir if hydra.mode == RunMode.MULTIRUN else hydra.run.dir))


def hydra_job(app: App, plan: Plan, job: PlannedJob, folder: Path) -> HydraJob:
    """Return what Hydra's launcher needs to run a job at its planned place in `folder`."""
    config = _compose_job(app, job.overrides, plan.is_sweep)
    _check_sweeper(config)
    # A worker composes the job again, later, and must arrive at the same place.
    place = {"mode": config.hydra.mode.name, "sweep.subdir": job.folder}
    place |= {"sweep.dir": str(folder), "run.dir": str(folder)}
    overrides = with_new_keys_allowed([*job.overrides, *app.hydra_overrides])
    for key, value in place.items():
        OmegaConf.update(config.hydra, key, escaped(value))
        overrides.append(f"hydra.{key}={literal(value)}")
    config.hydra.overrides.hydra = []  # the launcher would put these before the job's overrides
    config.hydra.runtime.output_dir = escaped(str(folder / job.folder))
    with _inside_job(config, job.number) as environment:
        OmegaConf.resolve(config.hydra.launcher)
        logging: Any = OmegaConf.to_container(config.hydra.job_logging, resolve=True)
    handlers = logging.get("handlers") or {}
    logs = [Path(str(handler.get("filename"))) for handler in handlers.values()]
    own_logs = [log.name for log in logs if log.parent == folder / job.folder]
    return HydraJob(config, overrides, environment, own_logs)


def _compose_job(app: App, overrides: list[str], is_sweep: bool) -> DictConfig:
    """Return a job's config. Hydra's settings on the command line win over the job's own."""
    config = app.compose([*overrides, *app.hydra_overrides])
    config.hydra.mode = RunMode.MULTIRUN if is_sweep else RunMode.RUN
    return config


@contextmanager
def _inside_job(config: DictConfig, number: int) -> Iterator[dict[str, str]]:
    """Give `${hydra:...}` and the environment the values of a job, and yield its `env_set`."""
    config.hydra.job.num = number
    config.hydra.job.id = str(number)
    HydraConfig.instance().set_config(config)
    OmegaConf.set_readonly(config.hydra, False)
    try:
        environment = dict(config.hydra.job.env_set)
        with env_override(environment):
            yield environment
    except OmegaConfBaseException as error:
        raise ValueError(brief(error)) from error


def _collect_overrides(app: App) -> tuple[bool, list[Override]]:
    """Return whether this is a sweep, and its overrides: a file's, then the command line's."""
    for item in app.overrides:
        takes_one_value = item.is_hydra_override() or item.key_or_group == "experiment"
        if takes_one_value and item.is_sweep_override():
            raise ValueError(f"{item.input_line}: {item.key_or_group} takes a single value.")
    typed = [item for item in app.overrides if not item.is_hydra_override()]
    choices = [
        str(item.input_line)
        for item in typed
        if app.options(item.key_or_group) and not item.is_sweep_override()
    ]
    config = app.compose([*choices, *app.hydra_overrides])
    _check_sweeper(config)
    is_sweep = app.flags.multirun or config.hydra.mode == RunMode.MULTIRUN
    if not is_sweep:
        for item in typed:
            if item.is_sweep_override():
                raise ValueError(
                    f"{str(item.input_line).lstrip('+')} has several values: add -m to sweep over "
                    "them, or write a list as [A,B]."
                )
        return False, typed
    stored = config.hydra.sweeper.params or {}
    inherited = [parse(f"{key}={value}", sweeping=True) for key, value in stored.items()]
    for item in inherited:
        app.check_options(item)
    pinned = {item.key_or_group for item in app.overrides if item.is_hydra_override()}
    return True, [*(item for item in inherited if item.key_or_group not in pinned), *typed]


def _check_sweeper(config: DictConfig) -> None:
    target = OmegaConf.select(config, "hydra.sweeper._target_")
    if target != hydra_adapter.BASIC_SWEEPER:
        raise unsupported_sweeper(target)


def _dimensions(app: App, overrides: list[Override], is_sweep: bool) -> list[_Dimension]:
    """Return the overrides that no later one hides. A key's first mention orders the jobs."""
    keys = [override.key_or_group for override in overrides]
    dimensions = [
        _Dimension(position, override, _texts(app, override, is_sweep))
        for position, override in enumerate(overrides)
    ]
    kept = [
        dimension
        for dimension in dimensions
        if not any(later.hides(dimension) for later in dimensions[dimension.position + 1 :])
    ]
    return sorted(kept, key=lambda dimension: keys.index(dimension.override.key_or_group))


def _texts(app: App, override: Override, is_sweep: bool) -> list[str]:
    """Return KEY=VALUE for each value of an override, spelled as Hydra's sweeper spells it."""
    key = override.get_key_element()
    if not override.is_sweep_override():
        is_respelled = is_sweep and not override.is_delete()
        respelled = f"{key}={override.get_value_element_as_str()}"
        return [respelled if is_respelled else str(override.input_line)]
    if override.value_type == ValueType.GLOB_CHOICE_SWEEP:
        pattern = cast(Glob, override.value())
        return [f"{key}={name}" for name in pattern.filter(app.options(override.key_or_group))]
    try:
        values = itertools.islice(override.sweep_string_iterator(), _MOST_JOBS + 1)
        return [f"{key}={value}" for value in dict.fromkeys(values)]
    except HydraException as error:
        raise ValueError(f"{override.input_line} must list its values, as in 1,2,3.") from error


def _resolve(config: DictConfig) -> Values:
    """Return a job's settings, without Hydra's own and with every interpolation filled in."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return cast(Values, OmegaConf.to_container(own, resolve=True, throw_on_missing=True))


def _swept_value(app: App, key: str, config: DictConfig) -> Any:
    return config.hydra.runtime.choices[key] if app.options(key) else OmegaConf.select(config, key)


def _as_one_type(values: list[Any]) -> list[Any]:
    """Return the values of a swept key as numbers, as flags, or else as text."""
    kinds = set(map(type, values))
    if kinds <= {int, float} or kinds == {bool}:
        return values
    return ["null" if value is None else str(value) for value in values]


def _without_prior(settings: Values) -> Values:
    return {key: value for key, value in settings.items() if key.partition(".")[0] != "prior"}


def _swept_in_name(swept: dict[str, list[Any]], group: list[int]) -> dict[str, str]:
    """Return the swept settings that set a group of like jobs apart from the other jobs."""
    shown = {}
    for key, column in swept.items():
        values = distinct(column[number] for number in group)
        if len(group) == 1 or len(values) < len(set(column)):
            shown[key] = ",".join(map(str, values))
    return shown


def _job_name(fitter: Fitter, config: Values, swept: Values) -> str:
    """Return a name such as `car em n=50`."""
    named = {key: swept.get(key, config[key]["name"]) for key in ("prior", "fitter")}
    words = []
    if not fitter.uses_prior:
        # A swept prior is then listed with the settings, as it may still be the data's truth.
        del named["prior"]
        if fitter.prior_label != NO_PRIOR:
            words.append(fitter.prior_label)
    settings = [f"{key}={value}" for key, value in swept.items() if key not in named]
    return " ".join([*words, *named.values(), *settings])
