"""These functions make Hydra's override syntax accept what people type, and shorten its errors."""

import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

# Mappings whose keys depend on a prior or a file, so that no config file can list them.
_OPEN = re.compile(
    r"(data\.(params|names|select|series_select|wave_variables)|prior(\.[\w-]+)?\.start|model\.terms)[.=]"
)
_SHARE = re.compile(r"(^|[,\[])\\\\[\w?.]")  # Hydra would read \\server\share with one backslash


def parse(text: str, sweeping: bool = False) -> Override:
    """Parse KEY=VALUE. Text that Hydra's grammar refuses or misreads is taken as typed."""
    key, _, value = text.partition("=")
    attempts = [text]
    if value and not value.startswith(("{", "'", '"')):
        if value.startswith("[") and value.endswith("]"):
            items = (_quoted(item.strip()) for item in value[1:-1].split(","))
            attempts.append(f"{key}=[{','.join(items)}]")
        elif not re.match(r"(range|choice|glob|sort|shuffle|interval)\(", value):
            pieces = value.split(",") if sweeping else [value]
            attempts.append(f"{key}={','.join(map(_quoted, pieces))}")
    if _SHARE.search(value):
        attempts.reverse()
    parser = OverridesParser.create()
    for attempt in attempts:
        try:
            return parser.parse_override(attempt)
        except HydraException as error:
            reason = str(error).splitlines()[0]
    raise ValueError(f"Cannot read {text.lstrip('+')} as KEY=VALUE: {reason}")


def with_new_keys_allowed(overrides: list[str]) -> list[str]:
    """Return the overrides with Hydra's `++` before each key that no config file can list."""
    return [f"++{text}" if _OPEN.match(text) else text for text in overrides]


def literal(value: Any) -> str:
    """Return the text of an override that gives exactly `value`."""
    if isinstance(value, str):
        return _quoted(escaped(value))
    if isinstance(value, list):
        return f"[{','.join(map(literal, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{literal(item)}" for key, item in value.items()) + "}"
    return "null" if value is None else str(value)


def escaped(text: str) -> str:
    """Return `text` escaped, so that OmegaConf finds no interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def brief(error: BaseException) -> str:
    """Return the gist of an error of Hydra or OmegaConf, whose messages go on for many lines."""
    starts = []
    for cause in (error, error.__cause__ or ""):
        lines = str(cause).strip().splitlines()
        if lines:
            starts.append(" ".join(lines[:2]) if lines[0].endswith(":") else lines[0])
    gist = ": ".join(dict.fromkeys(starts))
    key = getattr(error, "full_key", None)
    return f"{key}: {gist}" if key else gist


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
