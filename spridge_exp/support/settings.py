"""Settings are typed fields that pydantic checks, and nested ones have prefixed names."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, field_validator
from pydantic_core import PydanticKnownError, to_jsonable_python

from spridge_exp.support.types import Values
from spridge_exp.support.words import shown


class Settings(BaseModel):
    """A subclass declares its settings as fields, and ties them together in `model_post_init`.

    A refusal is worded from the field's type and bounds. For text and lists it takes the field's
    description up to any semicolon, so that part should complete "must be".
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        validate_default=True,
        allow_inf_nan=False,
        str_min_length=1,
        coerce_numbers_to_str=True,  # the command line turns a name such as 2009 into a number
        defer_build=True,
    )

    config_prefix: ClassVar[str] = ""
    follows: ClassVar[Mapping[str, str]] = {}  # in a config, settings that default to other keys

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise ValueError(self._explain(error.errors()[0], values)) from None

    @classmethod
    def from_config(cls, node: Mapping[str, Any]) -> Self:
        """Return the settings in a config's node, ignoring keys of its group's other options."""
        return cls(**{key: value for key, value in node.items() if key in cls.model_fields})

    @classmethod
    def defaults(cls) -> Values:
        """Return a config's node, with the class's own fields first and required ones as None."""
        fields = sorted(cls.model_fields.items(), key=lambda f: f[0] not in cls.__annotations__)
        node = {
            key: None if field.is_required() else field.get_default(call_default_factory=True)
            for key, field in fields
        }
        return to_jsonable_python(node) | {key: f"${{{to}}}" for key, to in cls.follows.items()}

    @classmethod
    def meanings(cls) -> dict[str, str]:
        """Return a few words on each setting, with its default."""
        meanings = {}
        for key, default in cls.defaults().items():
            field = cls.model_fields[key]
            state = "required" if field.is_required() else f"default {shown(default)}"
            meanings[key] = f"{state} ({field.description})" if field.description else state
        return meanings

    @classmethod
    def trial(cls) -> None:
        """Raise if the class cannot be an option of a config group."""
        if "name" in cls.defaults():
            raise TypeError(f"{cls.__name__} cannot use the name 'name': it is reserved.")
        if cls.__abstractmethods__:
            raise TypeError(f"{cls.__name__} must define {min(cls.__abstractmethods__)}.")

    def refusal(self, key: str, reason: str) -> ValueError:
        """Return an error that names a setting and its value, for the caller to raise.

        Parameters
        ----------
        key : str
            The name of the field.
        reason : str
            The rest of the sentence, without a full stop.

        Returns
        -------
        ValueError

        Examples
        --------
        >>> from spridge_exp.support.settings import Settings
        >>> class Window(Settings):
        ...     width: int = 4
        >>> Window().refusal("width", "must be odd")
        ValueError('width=4 must be odd.')
        """
        return ValueError(f"{self.config_prefix}{key}={shown(getattr(self, key))} {reason}.")

    @field_validator("*", mode="wrap")
    @classmethod
    def _as_meant(cls, value: Any, check: Callable[[Any], Any]) -> Any:
        """Let one item stand for a list, and never take flags, numbers or text for each other."""
        value = value.item() if isinstance(value, np.generic) else value
        try:
            checked = check(value)
        except ValidationError as error:
            if error.errors()[0]["type"] not in ("tuple_type", "list_type"):
                raise
            value = [value]
            checked = check(value)
        pairs = [(value, checked)]
        if isinstance(checked, list | tuple):
            pairs = list(zip(value, checked, strict=False))
        for given, taken in pairs:
            swapped = isinstance(given, bool) != isinstance(taken, bool)
            if swapped or (isinstance(given, str) and isinstance(taken, Real)):
                raise PydanticKnownError("bool_type" if isinstance(taken, bool) else "float_type")
        return checked

    @classmethod
    def _explain(cls, problem: Mapping[str, Any], values: Mapping[str, Any]) -> str:
        """Return one of pydantic's errors as a sentence that names the setting and its value."""
        said = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            return said
        key = problem["loc"][0]
        name, schema = cls.config_prefix + key, cls.model_json_schema()["properties"].get(key, {})
        kinds = [kind for kind in schema.get("anyOf", [schema]) if kind.get("type") != "null"]
        meaning = schema.get("description", "").split(";")[0]
        wanted = dict.fromkeys(_wanted(kind, name, meaning) for kind in kinds)
        setting = f"{name}={shown(values.get(key))}"
        if problem["type"] in ("value_error", "assertion_error", "multiple_of") or not all(wanted):
            return f"{setting}: {said.removesuffix('.')}."
        return f"{setting} must {' or '.join(wanted)}."


def _wanted(schema: Mapping[str, Any], name: str, meaning: str) -> str:
    """Return what a JSON schema allows, in words that follow "must"."""
    if "const" in schema:
        return f"be {schema['const']}"
    if "enum" in schema:
        return f"be one of: {', '.join(map(str, schema['enum']))}"
    kind = schema.get("type", "")
    if kind not in ("integer", "number"):
        words = {"boolean": "be true or false", "object": f"hold named values: {name}.NAME=VALUE"}
        return words.get(kind, meaning and f"be {meaning}")
    noun = "be a whole number" if kind == "integer" else "be a number"
    low, above = schema.get("minimum"), schema.get("exclusiveMinimum")
    high, below = schema.get("maximum"), schema.get("exclusiveMaximum")
    if high is None and below is None:
        least = "" if low is None else f" of at least {low:g}"
        return noun + (least if above is None else f" above {above:g}")
    if low is not None and high is not None:
        return f"{noun} from {low:g} to {high:g}"
    start = f"[{low:g}" if low is not None else f"({-np.inf if above is None else above:g}"
    end = f"{high:g}]" if high is not None else f"{below:g})"
    return f"{noun} in {start}, {end}"


def prefixed(prefix: str, mapping: Mapping[str, Any]) -> Values:
    """Return a mapping with a prefix on each of its keys."""
    return {prefix + name: value for name, value in mapping.items()}


def gathered(named: Iterable[tuple[str, Mapping[str, Any]]]) -> Values:
    """Return several mappings as one, each under its own prefix."""
    return {prefix + name: value for prefix, each in named for name, value in each.items()}


def under(prefix: str, mapping: Mapping[str, Any]) -> Values:
    """Return the items whose keys have a prefix, with that prefix taken off."""
    return {key[len(prefix) :]: value for key, value in mapping.items() if key.startswith(prefix)}
