"""Make the installed priors, fitters and sources the options of their config groups."""

from functools import cached_property
from typing import Any, Self

from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigNode, ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.cli.overrides import brief
from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.priors.base import PRIORS
from spridge_exp.priors.nodes import default_node
from spridge_exp.support.registry import Registry

REGISTRIES: dict[str, Registry[Any]] = {each.key: each for each in (SOURCES, PRIORS, FITTERS)}


class _Option(ConfigNode):
    """Imports its plugin only once it is chosen: some take seconds, and most runs need neither."""

    def __init__(self, registry: Registry[Any], name: str) -> None:
        self._registry, self._plugin = registry, name
        self.name, self.group, self.provider = f"{name}.yaml", registry.key, ""

    @property
    def _prior(self) -> str | None:
        is_source = self.group == SOURCES.key  # a worker gets copies of the registries
        return SOURCES[self._plugin].default_prior if is_source else None

    @property
    def package(self) -> str | None:  # type: ignore[override]
        return "_global_" if self._prior else None  # from where an option can choose another

    @cached_property
    def node(self) -> DictConfig:  # type: ignore[override]
        name, registry = self._plugin, self._registry
        node = default_node(name) if registry is PRIORS else registry[name].defaults()
        node = {"name": name} | node
        if self._prior:
            node = {"defaults": [{"override /prior": self._prior}, "_self_"], registry.key: node}
        return OmegaConf.create(node)


class _Priors(dict[str, _Option]):
    """The options of `prior`, among which any sum counts without being listed."""

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or ("+" in str(key) and str(key).endswith(".yaml"))

    def __missing__(self, key: str) -> _Option:
        return _Option(PRIORS, key.removesuffix(".yaml"))


class _Store(dict[str, Any]):
    """Hydra would copy every stored config whenever it composes, and again each that it loads."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


def register(loader: ConfigLoader) -> list[str]:
    """Return a line for each plugin that works, and yet cannot be an option."""
    store = ConfigStore.instance().repo = _Store(ConfigStore.instance().repo)
    problems = []
    for key, registry in REGISTRIES.items():
        store[key] = _Priors() if registry is PRIORS else {}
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
