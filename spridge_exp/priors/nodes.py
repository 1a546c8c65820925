"""Priors as the nodes of a config. A sum has a node of settings for each of its parts."""

from collections.abc import Mapping
from typing import Any

from spridge_exp.priors.base import Prior, Sum, classes_named, words_of
from spridge_exp.support.registry import one_of


def default_node(name: str) -> dict[str, Any]:
    """The settings of a prior such as matern or matern+diagonal, at their defaults."""
    nodes: dict[str, Any] = {
        part: cls.defaults() | {"start": {}} for part, cls in classes_named(name).items()
    }
    return nodes if len(nodes) > 1 else nodes.popitem()[1]


def from_node(name: str, settings: Mapping[str, Any]) -> Prior:
    """The prior, or a ValueError that begins with the setting at fault where there is one."""
    classes = classes_named(name)
    if len(classes) == 1:
        if not isinstance(settings.get("start") or {}, Mapping):
            raise ValueError(f"start={settings['start']} must hold named values: start.NAME=VALUE.")
        return classes.popitem()[1](**settings)
    for key, value in settings.items():
        if key not in classes or not isinstance(value, Mapping):
            raise ValueError(
                f"{key}={value} must name a part and its setting, as in {min(classes)}.variance=1. "
                f"The parts are {one_of(key, classes)}"
            )
    parts = {}
    for part, word in zip(classes, words_of(name), strict=True):
        try:
            parts[part] = from_node(word, own := settings.get(part, {}))
        except ValueError as error:
            link = "." if str(error).startswith(tuple(own)) else ": "
            raise ValueError(f"{part}{link}{error}") from None
    return Sum(parts)
