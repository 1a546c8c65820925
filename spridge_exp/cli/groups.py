"""Make the installed priors, fitters and sources the options of their config groups."""

from functools import cached_property
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigNode, ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.overrides import brief
from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.priors.base import PRIORS
from spridge_exp.support.registry import Registry

REGISTRIES: dict[str, Registry[Any]] = {each.key: each for each in (SOURCES, PRIORS, FITTERS)}


class _Option(ConfigNode):
    """Imports its plugin only once it is chosen: some take seconds, and most runs need neither."""

    def __init__(self, registry: Registry[Any], name: str) -> None:
        self._registry, self._plugin = registry, name
        self.name, self.group, self.package, self.provider = f"{name}.yaml", registry.key, None, ""

    @cached_property
    def node(self) -> DictConfig:  # type: ignore[override]
        node = {"name": self._plugin, **self._registry[self._plugin].defaults()}
        return OmegaConf.create(node | ({"start": {}} if self._registry is PRIORS else {}))


def register(loader: ConfigLoader) -> list[str]:
    """Return a line for each plugin that works, and yet cannot be an option."""
    store, problems = ConfigStore.instance().repo, []
    for key, registry in REGISTRIES.items():
        store[key] = {}
        files = loader.get_group_options(key)
        # Priors are light, so the broken ones can be kept out of `prior=glob(*)`.
        for name in PRIORS.working() if registry is PRIORS else registry.names():
            if name in files:  # Hydra would merge the two
                problems.append(f"The file {key}/{name}.yaml hides the {registry.kind} {name!r}.")
                continue
            option = _Option(registry, name)
            try:
                if registry is PRIORS:
                    _ = option.node
                store[key][option.name] = option
            except OmegaConfBaseException as error:
                problems.append(f"The prior {name!r} does not fit in a config: {brief(error)}")
    return problems
