"""The Hydra application: its config search path, and composition.

Hydra composes and launches, but its driver `hydra.main` answers only flags such as --help. It
cannot check every job before the first starts, skip finished jobs, or outlive a failed one.
"""

from copy import deepcopy
from pathlib import Path

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.hydra import Hydra
from hydra._internal.utils import _run_hydra, create_config_search_path, get_args_parser
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.groups import REGISTRIES, register
from spridge_exp.cli.overrides import brief, parse
from spridge_exp.priors.base import PRIORS, classes_named
from spridge_exp.support.registry import one_of

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package, and a checkout beside it.
_CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GLOB = ValueType.GLOB_CHOICE_SWEEP
_INFORMATION = ("help", "hydra_help", "cfg", "info")
_FOLDERS = ("config_path", "config_dir")
_UNSUPPORTED = {
    "shell_completion": "Tab completion is not supported: Hydra cannot complete `python -m`. "
    "--help lists the groups and settings.",
    "experimental_rerun": "--experimental-rerun is not supported: use the command repeat.",
}


def config_folders(argv: list[str]) -> list[str]:
    """The folders of config files that a command line names."""
    flags = get_args_parser().parse_intermixed_args(argv)
    return [folder for flag in _FOLDERS if (folder := getattr(flags, flag))]


def unsupported_sweeper(name: object) -> ValueError:
    return ValueError(
        f"The sweeper {name} is not supported, as every job is planned before the first starts. "
        "Use hydra/sweeper=basic, with lists and ranges."
    )


class App:
    """One command line, and the configs that it composes."""

    def __init__(self, argv: list[str]) -> None:
        self.argv = argv
        self.flags = get_args_parser().parse_intermixed_args(argv)  # -m may stand anywhere
        self._check_flags()
        for flag in _FOLDERS:
            if folder := getattr(self.flags, flag):
                if not Path(folder).is_dir():
                    raise FileNotFoundError(f"--{flag.replace('_', '-')} {folder} is no folder.")
                setattr(self.flags, flag, str(Path(folder).resolve()))
        self.overrides = [parse(text, self.flags.multirun) for text in self.flags.overrides]
        version.setbase("1.3")
        GlobalHydra.instance().clear()
        self.loader = Hydra.create_main_hydra2("spridge_exp", self._search_path()).config_loader
        self._problems = register(self.loader)
        self._jobs: dict[tuple[object, ...], DictConfig] = {}
        self._bases: dict[tuple[str, ...], DictConfig] = {}
        self._options: dict[str, list[str]] = {}
        for override in self.overrides:
            self.check_options(override)

    def _check_flags(self) -> None:
        flags = self.flags
        for flag, refusal in _UNSUPPORTED.items():
            if getattr(flags, flag):
                raise ValueError(refusal)
        if flags.run and flags.multirun:
            raise ValueError("--run and --multirun exclude each other.")
        if (flags.resolve or flags.package) and not (flags.cfg or flags.help):
            raise ValueError("--resolve and --package go with --cfg.")

    def _search_path(self) -> ConfigSearchPath:
        path = create_config_search_path(self.flags.config_path or str(_CONF))
        for folder in (self.flags.config_path and _CONF, self.flags.config_dir):
            if folder:
                path.prepend("command-line", f"file://{folder}", SearchPathQuery("schema"))
        return path

    def warnings(self) -> list[str]:
        """A line for each plugin that was found not to work."""
        broken = [problem for registry in REGISTRIES.values() for problem in registry.problems]
        return [f"Warning: {problem}" for problem in (*broken, *self._problems)]

    def show_information(self) -> bool:
        """Let Hydra answer a flag such as --help or --cfg. Return whether there was one."""
        if not any(getattr(self.flags, flag) for flag in _INFORMATION):
            return False
        self.flags.overrides = [override.input_line for override in self.overrides]
        self.compose(self.flags.overrides)
        GlobalHydra.instance().clear()
        _run_hydra(self.flags, get_args_parser(), print, str(_CONF), "config")
        return True

    def options(self, key: str) -> list[str]:
        """The options of a config group. A key that is no group has none."""
        if "." in key:
            return []
        paths = [text for text in self.hydra_overrides() if text.startswith("hydra.searchpath=")]
        try:
            if key not in self._options:
                self._options[key] = self.loader.get_group_options(key, overrides=paths)
        except HydraException as error:
            raise ValueError(brief(error)) from error
        return self._options[key]

    def check_options(self, override: Override) -> None:
        """Refuse an option that its group does not have."""
        key = override.key_or_group
        options = self.options(key)
        if not options or override.is_delete() or override.value_type == _GLOB:
            return
        values = override.sweep_iterator() if override.is_sweep_override() else [override.value()]
        for value in values:
            if value is None and key == "experiment":
                continue
            value = getattr(value, "text", value)
            if key == "hydra/launcher" and value in ("slurm", "submitit_slurm", "submitit_local"):
                if "submitit_slurm" not in options:
                    raise ValueError(
                        f"{key}={value} needs an extra: pip install '.[slurm]' in the checkout."
                    )
            elif key == PRIORS.key and "+" in str(value):
                classes_named(str(value))
            elif value not in options:
                if key == "hydra/sweeper":
                    raise unsupported_sweeper(value)
                if key in REGISTRIES and value in REGISTRIES[key].names():
                    _ = REGISTRIES[key][str(value)]  # it knows why a plugin is missing
                raise ValueError(f"{key}={value} is not one of {one_of(str(value), options)}")

    def hydra_overrides(self) -> list[str]:
        """The overrides that set up Hydra itself, such as the launcher and the folder."""
        return [str(item.input_line) for item in self.overrides if item.is_hydra_override()]

    def compose_job(self, number: int, overrides: list[str]) -> DictConfig:
        """A job's config, composed once. Hydra's settings on the command line win over its own."""
        if (key := (number, *overrides)) not in self._jobs:
            self._jobs[key] = self.compose([*overrides, *self.hydra_overrides()])
        return self._jobs[key]

    def compose(self, overrides: list[str]) -> DictConfig:
        """The config of one job, with Hydra's complaints put in a line or two."""
        try:
            return self._composed(overrides)
        except (HydraException, OmegaConfBaseException) as error:
            if "Could not override 'prior'" in (said := brief(error)):  # which the data brings
                raise ValueError(f"{said} List prior before data in the defaults.") from error
            raise ValueError(self._unknown_key(overrides) or said) from error
        except KeyError as error:
            raise ValueError(f"hydra.job.env_copy names {error}, which is not set.") from error

    def _composed(self, overrides: list[str]) -> DictConfig:
        """Jobs that choose the same files share one merge of them, which takes most of the time."""
        parsed = OverridesParser.create().parse_overrides(overrides)
        own = [item for item in parsed if not item.is_hydra_override()]
        values = [item for item in own if self._sets_a_value(item)]
        rest = tuple(str(item.input_line) for item in parsed if item not in values)
        if rest not in self._bases:
            name = self.flags.config_name or "config"
            self._bases[rest] = self.loader.load_configuration(name, list(rest), RunMode.RUN)
        config = deepcopy(self._bases[rest])
        ConfigLoaderImpl.validate_sweep_overrides_legal(values, RunMode.RUN, from_shell=True)
        ConfigLoaderImpl._apply_overrides_to_config(values, config)
        config.hydra.overrides.task = [item.input_line for item in own]
        naming = config.hydra.job.config.override_dirname
        config.hydra.job.override_dirname = get_overrides_dirname(own, **naming)
        return config

    def _sets_a_value(self, item: Override) -> bool:
        if item.package or item.key_or_group == "hydra":
            return False
        return (
            item.value_type == ValueType.ELEMENT and isinstance(item.value(), dict)
        ) or not self.options(item.key_or_group)

    def _unknown_key(self, overrides: list[str]) -> str | None:
        groups = [text for text in overrides if self.options(parse(text).key_or_group)]
        if groups == overrides:
            return None
        config = OmegaConf.to_container(self.compose(groups))
        for text in overrides:
            if text in groups or text.startswith(("+", "~")):
                continue
            node, parts = config, parse(text).key_or_group.split(".")
            for depth, part in enumerate(parts):
                owner = ".".join(parts[:depth]) or "the config"
                if not isinstance(node, dict):
                    return f"{text}: {owner} holds a single value."
                if part not in node:
                    owner += f"={node['name']}" if "name" in node else ""
                    keys = [str(key) for key in node if key not in ("name", "hydra")]
                    return f"{text} is not a setting of {owner}, which has {one_of(part, keys)}"
                node = node[part]
        return None
