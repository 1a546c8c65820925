"""Find priors through the `spridge_exp.priors` entry points."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from spridge_exp.priors.base import Prior

GROUP = "spridge_exp.priors"


@dataclass(frozen=True)
class Plugin:
    """A prior that is installed."""

    name: str
    cls: type[Prior]
    package: str


@dataclass(frozen=True)
class Discovery:
    """The priors that work, and a line for each one that does not."""

    priors: dict[str, Plugin]
    problems: tuple[str, ...]


@cache
def discover() -> Discovery:
    """Load every plugin. A clashing name goes to the built-in prior, else to the first package."""
    priors: dict[str, Plugin] = {}
    problems = []
    points = entry_points(group=GROUP)
    for point in sorted(points, key=lambda p: (not p.module.startswith(f"{GROUP}."), _package(p))):
        label = f"The prior {point.name!r} of {_package(point)}"
        if point.name in priors or point.name == "ridge":
            owner = priors[point.name].package if point.name in priors else "the cv fitter"
            problems.append(f"{label} is ignored: {owner} already uses that name.")
            continue
        try:
            cls = point.load()
            if not (isinstance(cls, type) and issubclass(cls, Prior)):
                raise TypeError(f"{point.value} is not a subclass of spridge_exp.Prior")
            cls()
        except (Exception, SystemExit) as error:  # whatever one plugin does, the rest must work
            problems.append(f"{label} failed to load: {type(error).__name__}: {error}")
        else:
            priors[point.name] = Plugin(point.name, cls, _package(point))
    return Discovery(priors, tuple(problems))


def get_prior(name: str) -> type[Prior]:
    """The class registered under a name."""
    found = discover()
    if name in found.priors:
        return found.priors[name].cls
    for problem in found.problems:
        if problem.startswith(f"The prior {name!r} "):
            raise ValueError(problem)
    close = get_close_matches(name.lower(), found.priors, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise ValueError(f"prior={name} is not one of {', '.join(sorted(found.priors))}.{hint}")


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module
