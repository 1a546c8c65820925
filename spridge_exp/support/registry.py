"""The one loader of plugins, the built-in ones included, from entry points."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import cache, cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_installed = cache(entry_points)


class Registry(Generic[T]):
    """The subclasses of `contract` that are registered as options of the config group `key`.

    Each is imported on first use, and must pass `trial`. `problems` gains a line for each one that
    is left out. A clashing name goes to the built-in plugin, else to the first package.
    """

    def __init__(
        self,
        key: str,
        contract: Any,
        trial: Callable[[type[T]], object],
        reserved: tuple[str, ...] = (),
    ) -> None:
        self.key, self.kind = key, contract.__name__.lower()
        self._contract, self._trial, self._reserved = contract, trial, reserved
        self._loaded: dict[str, type[T] | None] = {}
        self.packages: dict[str, str] = {}
        self.problems: list[str] = []

    def names(self) -> list[str]:
        """All that are registered, without importing any."""
        return sorted({point.name for point in self._points})

    def working(self) -> dict[str, type[T]]:
        """Import all, and give those that work."""
        return {name: cls for name in self.names() if (cls := self.get(name))}

    def name_of(self, cls: type) -> str | None:
        return min((name for name, found in self.working().items() if found is cls), default=None)

    def get(self, name: str) -> type[T] | None:
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def __getitem__(self, name: str) -> type[T]:
        """The class under a name, or a ValueError that says why there is none."""
        if cls := self.get(name):
            return cls
        for problem in self.problems:
            if problem.startswith(f"The {self.kind} {name!r} "):
                raise ValueError(problem)
        if not any(map(_is_built_in, self._points)):
            raise ValueError(f"The built-in {self.kind}s are missing: run pip install again.")
        raise ValueError(f"{self.key}={name} is not one of {one_of(name.lower(), self.names())}")

    @cached_property
    def _points(self) -> list[EntryPoint]:
        points = _installed().select(group=f"spridge_exp.{self.kind}s")
        return sorted(points, key=lambda point: (not _is_built_in(point), _package(point)))

    def _load(self, name: str) -> type[T] | None:
        found = None
        for point in (point for point in self._points if point.name == name):
            label = f"The {self.kind} {name!r} of {_package(point)}"
            if found or name in self._reserved:
                owner = self.packages.get(name, "spridge_exp")
                self.problems.append(f"{label} is ignored: {owner} already uses that name.")
                continue
            try:
                cls, base = point.load(), self._contract
                if not (isinstance(cls, type) and issubclass(cls, base)):
                    raise TypeError(f"{point.value} is not a subclass of {base.__name__}")
                self._trial(cls)
            except (Exception, SystemExit) as error:  # whatever one plugin does, the rest must work
                self.problems.append(f"{label} failed to load: {type(error).__name__}: {error}")
            else:
                found, self.packages[name] = cls, _package(point)
        return found


def one_of(word: str, options: Iterable[str]) -> str:
    """The options as the end of a sentence, and a guess at the one that `word` misspells."""
    options = list(options)
    hint = "".join(f" Did you mean {close}?" for close in get_close_matches(word, options, 1))
    return f"{', '.join(options) or 'none'}.{hint}"


def _is_built_in(point: EntryPoint) -> bool:
    return point.module.startswith("spridge_exp.")


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module
