"""The installed priors, fitters and sources are the options of their config groups."""

import builtins
from typing import Any

from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.overrides import brief
from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.priors.base import PRIORS
from spridge_exp.support.registry import Registry

REGISTRIES: dict[str, Registry[Any]] = {each.key: each for each in (SOURCES, PRIORS, FITTERS)}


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


def address_of_plugins(files: dict[str, list[str]]) -> tuple[str, list[str]]:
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
