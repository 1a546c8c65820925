"""What the checks of fitters and sources share."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from spridge_exp.estimator.base import FitWarning
from spridge_exp.support.registry import Registry


def judge(plugin: Any, registry: Registry[Any], problems: Callable[[Any], Iterator[str]]) -> None:
    """Raise the first problem of a plugin, which is a name, a class or an instance."""
    plugin = registry[plugin] if isinstance(plugin, str) else plugin
    plugin = plugin() if isinstance(plugin, type) else plugin
    try:
        plugin.trial()
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            problem = next(problems(plugin), None)
    except Exception as error:
        raise AssertionError(f"{plugin!r}: {type(error).__name__}: {error}") from error
    if problem:
        raise AssertionError(f"{plugin!r}: {problem}")
