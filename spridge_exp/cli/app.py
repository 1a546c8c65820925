"""The Hydra application reads a command line, and composes the configs that it asks for.

The installed priors, fitters and sources are the options of their config groups.
"""

import builtins
from argparse import Namespace
from copy import deepcopy
from pathlib import Path
from typing import Any

from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Override, ValueType
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.overrides import brief, parse, with_new_keys_allowed
from spridge_exp.data.base import SOURCES
from spridge_exp.experiment import hydra_adapter
from spridge_exp.fitters.base import FITTERS
from spridge_exp.priors.base import PRIORS
from spridge_exp.support.registry import Registry
from spridge_exp.support.system import install_hint
from spridge_exp.support.types import Names
from spridge_exp.support.words import one_of

REGISTRIES: dict[str, Registry[Any]] = {each.key: each for each in (SOURCES, PRIORS, FITTERS)}

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package, and a checkout beside it.
_CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SUBMITIT_LAUNCHERS = ("slurm", "submitit_slurm", "submitit_local")


def config_folders(argv: list[str]) -> list[str]:
    """Return the folders of config files that a command line names."""
    flags = hydra_adapter.get_args_parser().parse_intermixed_args(argv)
    return [folder for folder in (flags.config_path, flags.config_dir) if folder]


def unsupported_sweeper(name: object) -> ValueError:
    """Return the error for any sweeper but Hydra's basic one."""
    return ValueError(
        f"The sweeper {name} is not supported, as every job is planned before the first starts. "
        "Use hydra/sweeper=basic, with lists and ranges."
    )


class App:
    """An app holds one command line, with its options checked, and composes configs for it."""

    def __init__(self, argv: list[str]) -> None:
        self.argv = argv
        self.flags = _read_flags(argv)
        self.overrides = [parse(text, self.flags.multirun) for text in self.flags.overrides]
        # These set up Hydra itself, such as the launcher and the folder.
        self.hydra_overrides = [
            str(override.input_line) for override in self.overrides if override.is_hydra_override()
        ]
        self._config_name = self.flags.config_name or "config"
        self._merged_files: dict[Names, DictConfig] = {}
        self._options: dict[str, list[str]] = {}

        # Hydra is created twice, since the files on its search path may hide plugins.
        self._create_hydra()
        groups = REGISTRIES.keys() & self._list_group("", ObjectType.GROUP)
        plugins, self._problems = _address_of_plugins(
            {key: self._list_group(key) for key in groups}
        )
        Plugins.instance().register(PluginOptions)
        self._create_hydra(plugins)
        for override in self.overrides:
            self.check_options(override)

    def warnings(self, *more: str) -> list[str]:
        """Return a line for each plugin that was found not to work, and for `more`."""
        broken = [problem for registry in REGISTRIES.values() for problem in registry.problems]
        return [f"Warning: {problem}" for problem in (*broken, *self._problems, *more)]

    def show_information(self) -> bool:
        """Let Hydra answer a flag such as --help or --cfg, and return whether there was one."""
        flags = self.flags
        if not (flags.help or flags.hydra_help or flags.cfg or flags.info):
            return False
        texts = [str(override.input_line) for override in self.overrides]
        self.compose(texts)  # so that a mistake gets our short message
        flags.overrides = with_new_keys_allowed(texts)
        try:
            hydra_adapter.show_information(self._hydra, self._config_name, flags)
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(brief(error)) from error
        return True

    def options(self, key: str) -> list[str]:
        """Return the options of a config group. A key that is no group has none."""
        if "." not in key and key not in self._options:
            self._options[key] = self._list_group(key)
        return self._options.get(key, [])

    def check_options(self, override: Override) -> None:
        """Refuse an option that its group does not have."""
        group = override.key_or_group
        options = self.options(group)
        is_glob = override.value_type == ValueType.GLOB_CHOICE_SWEEP
        if not options or override.is_delete() or is_glob:
            return
        values = override.sweep_iterator() if override.is_sweep_override() else [override.value()]
        for value in values:
            if value is not None or group != "experiment":
                _check_option(group, str(getattr(value, "text", value)), options)

    def compose(self, overrides: list[str]) -> DictConfig:
        """Return the config of one job, or raise Hydra's complaint in a line or two."""
        try:
            return self._compose(overrides)
        except (HydraException, OmegaConfBaseException) as error:
            complaint = brief(error)
            if "Could not override 'prior'" in complaint:  # the data source brings its own prior
                raise ValueError(f"{complaint} List prior before data in the defaults.") from error
            raise ValueError(self._explain_unknown_key(overrides) or complaint) from error
        except KeyError as error:
            raise ValueError(f"hydra.job.env_copy names {error}, which is not set.") from error

    def _create_hydra(self, *more_sources: str) -> None:
        folders = [self.flags.config_path and _CONF, self.flags.config_dir]
        sources = [f"file://{folder}" for folder in folders if folder]
        main_folder = self.flags.config_path or str(_CONF)
        self._hydra = hydra_adapter.create_hydra(main_folder, [*sources, *more_sources])
        self.loader = self._hydra.config_loader

    def _list_group(self, group: str, kind: ObjectType = ObjectType.CONFIG) -> list[str]:
        """List a group along `hydra.searchpath` too, from the root config or the command line."""
        paths = [text for text in self.hydra_overrides if text.startswith("hydra.searchpath=")]
        try:
            return self.loader.get_group_options(group, kind, self._config_name, paths)
        except HydraException as error:
            raise ValueError(brief(error)) from error

    def _compose(self, texts: list[str]) -> DictConfig:
        """Compose as Hydra does, but merge each choice of files only once, as that is slow."""
        overrides = [parse(text) for text in with_new_keys_allowed(texts)]
        values = [override for override in overrides if self._sets_a_value(override)]
        choices = tuple(str(each.input_line) for each in overrides if each not in values)
        if choices not in self._merged_files:
            self._merged_files[choices] = self.loader.load_configuration(
                self._config_name, list(choices), RunMode.RUN
            )
        config = deepcopy(self._merged_files[choices])
        hydra_adapter.set_values(config, values)
        hydra_adapter.record_overrides(config, [parse(text) for text in texts])
        return config

    def _sets_a_value(self, override: Override) -> bool:
        """Return whether an override sets a value of the job, and so chooses no file."""
        if override.package or override.is_hydra_override() or override.key_or_group == "hydra":
            return False
        is_dict = override.value_type == ValueType.ELEMENT and isinstance(override.value(), dict)
        return is_dict or not self.options(override.key_or_group)

    def _explain_unknown_key(self, overrides: list[str]) -> str | None:
        """Return a message about the first override whose key the config lacks, if there is one."""
        choices = [text for text in overrides if self.options(parse(text).key_or_group)]
        if choices == overrides:
            return None
        config = OmegaConf.to_container(self.compose(choices))
        for text in with_new_keys_allowed(overrides):
            if text in choices or text.startswith(("+", "~")):
                continue
            node, parts = config, parse(text).key_or_group.split(".")
            for depth, part in enumerate(parts):
                owner = ".".join(parts[:depth]) or "the config"
                if not isinstance(node, dict):
                    return f"{text}: {owner} holds a single value."
                if part not in node:
                    if "name" in node:
                        owner += f"={node['name']}"
                    keys = [str(key) for key in node if key not in ("name", "hydra")]
                    return f"{text} is not a setting of {owner}, which has {one_of(part, keys)}"
                node = node[part]
        return None


def _read_flags(argv: list[str]) -> Namespace:
    """Return Hydra's flags with their folders made absolute, and refuse those that cannot work."""
    flags = hydra_adapter.get_args_parser().parse_intermixed_args(argv)  # -m may stand anywhere
    if flags.shell_completion:
        raise ValueError(
            "Tab completion is not supported: Hydra cannot complete `python -m`. "
            "--help lists the groups and settings."
        )
    if flags.experimental_rerun:
        raise ValueError("--experimental-rerun is not supported: use the command repeat.")
    if flags.run and flags.multirun:
        raise ValueError("--run and --multirun exclude each other.")
    if (flags.resolve or flags.package) and not (flags.cfg or flags.help):
        raise ValueError("--resolve and --package go with --cfg.")
    for flag in ("config_path", "config_dir"):
        folder = getattr(flags, flag)
        if folder:
            if not Path(folder).is_dir():
                raise FileNotFoundError(f"--{flag.replace('_', '-')} {folder} is no folder.")
            setattr(flags, flag, str(Path(folder).resolve()))
    return flags


def _check_option(group: str, name: str, options: list[str]) -> None:
    needs_submitit = group == "hydra/launcher" and name in _SUBMITIT_LAUNCHERS
    if needs_submitit and "submitit_slurm" not in options:
        raise ValueError(f"{group}={name} needs an extra: {install_hint('slurm')}")
    if name in options:
        return
    if group == "hydra/sweeper":
        raise unsupported_sweeper(name)
    if group in REGISTRIES:
        registry = REGISTRIES[group]
        is_sum = len(registry.members(name)) > 1
        if is_sum or name in registry.names():
            registry.check_name(name)  # it knows why a plugin does not work
        if is_sum:
            return
    raise ValueError(f"{group}={name} is not one of {one_of(name, options)}")


class PluginOptions(ConfigSource):
    """This source of configs answers from the registries, as a folder of YAML files would.

    It imports a plugin only once it is chosen, because some take seconds to import. Its address
    lists the options to leave out, as in `plugins://prior/car,data/npz`.
    """

    @staticmethod
    def scheme() -> str:
        return "plugins"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return config_path.rstrip("/") in ("", *REGISTRIES)

    def is_config(self, config_path: str) -> bool:
        group, name = _split(config_path)
        if group not in REGISTRIES:
            return False
        is_sum = len(REGISTRIES[group].members(name)) > 1  # sums are too many to be listed
        return is_sum or name in self._names(group)

    def list(self, config_path: str, results_filter: ObjectType | None) -> builtins.list[str]:
        group = config_path.rstrip("/")
        if not group:
            return [] if results_filter == ObjectType.CONFIG else sorted(REGISTRIES)
        return [] if results_filter == ObjectType.GROUP else self._names(group)

    def load_config(self, config_path: str) -> ConfigResult:
        group, name = _split(config_path)
        node = {"name": name} | REGISTRIES[group].defaults(name)
        package = None
        if group == SOURCES.key and SOURCES[name].default_prior:
            # Only an option in the global package may choose the option of another group.
            package = "_global_"
            choice = {"override /prior": SOURCES[name].default_prior}
            node = {"defaults": [choice, "_self_"], group: node}
        config = OmegaConf.create(node)
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def _names(self, group: str) -> builtins.list[str]:
        left_out = self.path.split(",")
        return [name for name in REGISTRIES[group].names() if f"{group}/{name}" not in left_out]


def _address_of_plugins(files: dict[str, list[str]]) -> tuple[str, list[str]]:
    """Return the address of `PluginOptions`, and a line on each working plugin that it leaves out.

    `files` holds, for each group, the options that are config files. A file hides a plugin.
    """
    left_out, problems = [], []
    for group, registry in REGISTRIES.items():
        for name in registry.names():
            if name in files.get(group, ()):
                problems.append(f"The file {group}/{name}.yaml hides the {registry.kind} {name!r}.")
                left_out.append(f"{group}/{name}")
    # Priors are quick to import, so the broken ones can be kept out of `prior=glob(*)`.
    for name in PRIORS.names():
        try:
            OmegaConf.create(PRIORS.defaults(name))
        except (OmegaConfBaseException, ValueError) as error:
            left_out.append(f"prior/{name}")
            if PRIORS.get(name):  # otherwise the registry has named the problem
                problems.append(f"The prior {name!r} does not fit in a config: {brief(error)}")
    return f"{PluginOptions.scheme()}://{','.join(left_out)}", problems


def _split(config_path: str) -> tuple[str, str]:
    """Return the group and the name in a path such as prior/car.yaml."""
    group, _, name = config_path.removesuffix(".yaml").partition("/")
    return group, name
