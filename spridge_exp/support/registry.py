"""Plugins are loaded from entry points. The built-in ones are registered in the same way."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar, cast

from spridge_exp.support.settings import Settings
from spridge_exp.support.types import Names, Values
from spridge_exp.support.words import one_of

T = TypeVar("T")
_installed = cache(entry_points)


class Registry(Generic[T]):
    """The registry holds the installed plugins of one kind, and imports each on first use.

    The plugins are the subclasses of `contract` in the entry-point group `spridge_exp.KINDs`, where
    KIND is the contract's name in lower case. If two have the same name, the built-in one gets
    it, and otherwise the one whose package comes first in the alphabet.

    `defaults`, `meanings` and `from_config` serve the kinds that are config groups. As written
    here they need plugins that are `Settings`; the registry of priors overrides them.

    Parameters
    ----------
    key : str
        The config group that chooses a plugin, such as "data".
    contract : type
        The base class of the plugins.
    trial : callable, optional
        It is called with each class, and raises if the class cannot be used.
    reserved : tuple of str
        The names that no plugin may take.

    Attributes
    ----------
    packages : dict
        The package of each plugin that has been imported.
    problems : list of str
        A sentence about each plugin that was left out.
    """

    def __init__(
        self,
        key: str,
        contract: type,
        trial: Callable[[type[T]], object] | None = None,
        reserved: Names = (),
    ) -> None:
        self.key, self.kind = key, contract.__name__.lower()
        self._contract: type[T] = contract
        self._trial, self._reserved = trial, reserved
        self._loaded: dict[str, type[T] | None] = {}
        self.packages: dict[str, str] = {}
        self.problems: list[str] = []

    def names(self) -> list[str]:
        """Return the registered names, without importing any plugin."""
        return sorted({point.name for point in self._points})

    def working(self) -> dict[str, type[T]]:
        """Import all the plugins, and return those that work."""
        return {name: self[name] for name in self.names() if self.get(name)}

    def name_of(self, cls: type) -> str | None:
        """Return the name under which a class is registered, if it is."""
        return min((name for name, found in self.working().items() if found is cls), default=None)

    def get(self, name: str) -> type[T] | None:
        """Return the class under a name, or None if there is none that works."""
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def __getitem__(self, name: str) -> type[T]:
        """Return the class under a name, or raise a ValueError that says why there is none."""
        cls = self.get(name)
        if cls:
            return cls
        for problem in self.problems:
            if problem.startswith(f"The {self.kind} {name!r} "):
                raise ValueError(problem)
        if not any(map(_is_built_in, self._points)):
            raise ValueError(f"The built-in {self.kind}s are missing: run pip install again.")
        raise ValueError(f"{self.key}={name} is not one of {one_of(name.lower(), self.names())}")

    def members(self, name: str) -> list[str]:
        """Return the plugins that a name speaks of. Only a sum of priors has more than one."""
        return [name]

    def check_name(self, name: str) -> None:
        """Raise a ValueError that says why a name cannot be chosen, if it cannot."""
        for member in self.members(name):
            _ = self[member]

    def packages_of(self, name: str) -> list[str]:
        """Return the packages of the working plugins that a name speaks of."""
        return [self.packages[member] for member in self.members(name) if self.get(member)]

    def defaults(self, name: str) -> Values:
        """Return a plugin's default settings, as the node of a config without its `name`."""
        return self._settings(name).defaults()

    def meanings(self, name: str) -> dict[str, str]:
        """Return a few words on each setting of one plugin, with its default."""
        return self._settings(name).meanings()

    def from_config(self, node: Mapping[str, Any]) -> T:
        """Return the plugin that a node names, or raise a ValueError that names a bad setting."""
        return cast(T, self._settings(str(node.get("name"))).from_config(node))

    def _settings(self, name: str) -> type[Settings]:
        return cast(type[Settings], self[name])

    @cached_property
    def _points(self) -> list[EntryPoint]:
        """Return the entry points in the order in which they may claim a name."""
        points = _installed().select(group=f"spridge_exp.{self.kind}s")
        return sorted(points, key=lambda point: (not _is_built_in(point), _package(point)))

    def _load(self, name: str) -> type[T] | None:
        """Return the first class under a name that works, and note why any other is left out."""
        found = None
        for point in (point for point in self._points if point.name == name):
            label = f"The {self.kind} {name!r} of {_package(point)}"
            if found or name in self._reserved:
                owner = self.packages.get(name, "spridge_exp")
                self.problems.append(f"{label} is ignored: {owner} already uses that name.")
                continue
            try:
                cls = point.load()
                if not (isinstance(cls, type) and issubclass(cls, self._contract)):
                    raise TypeError(f"{point.value} is not a subclass of {self._contract.__name__}")
                if self._trial:
                    self._trial(cls)
            except (Exception, SystemExit) as error:  # whatever one plugin does, the rest must work
                self.problems.append(f"{label} failed to load: {type(error).__name__}: {error}")
            else:
                found, self.packages[name] = cls, _package(point)
        return found


def _is_built_in(point: EntryPoint) -> bool:
    return point.module.startswith("spridge_exp.")


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module
