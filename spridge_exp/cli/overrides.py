"""Hydra's override syntax, made to accept what people type, and its errors made short."""

import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

# Mappings whose keys depend on a prior or a file, so that no config file can list them.
_OPEN = re.compile(
    r"(data\.(params|names|select|series_select)|prior(\.[\w-]+)?\.start|model\.terms)[.=]"
)


def parse(text: str, sweeping: bool = False) -> Override:
    """Parse KEY=VALUE. Text that Hydra's grammar refuses, such as an accent, is taken as typed."""
    if _OPEN.match(text):
        text = f"++{text}"
    key, _, value = text.partition("=")
    attempts = [text]
    if value and not value.startswith(("{", "'", '"')):
        if value.startswith("[") and value.endswith("]"):
            items = (_quoted(item.strip()) for item in value[1:-1].split(","))
            attempts.append(f"{key}=[{','.join(items)}]")
        elif not re.match(r"(range|choice|glob|sort|shuffle|interval)\(", value):
            pieces = value.split(",") if sweeping else [value]
            attempts.append(f"{key}={','.join(map(_quoted, pieces))}")
    parser = OverridesParser.create()
    for attempt in attempts:
        try:
            return parser.parse_override(attempt)
        except HydraException as error:
            reason = str(error).splitlines()[0]
    raise ValueError(f"Cannot read {text.lstrip('+')} as KEY=VALUE: {reason}")


def literal(value: Any) -> str:
    """The override text that gives exactly `value`."""
    if isinstance(value, str):
        return _quoted(escaped(value))
    if isinstance(value, list):
        return f"[{','.join(map(literal, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{literal(item)}" for key, item in value.items()) + "}"
    return "null" if value is None else str(value)


def escaped(text: str) -> str:
    """Text in which OmegaConf finds no interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def brief(error: BaseException) -> str:
    """The gist of an error of Hydra or OmegaConf, which go on for many lines."""
    causes = [str(cause).strip().splitlines() for cause in (error, error.__cause__ or "")]
    starts = (lines[: 2 if lines[0].endswith(":") else 1] for lines in causes if lines)
    gist = ": ".join(dict.fromkeys(" ".join(lines) for lines in starts))
    key = getattr(error, "full_key", None)
    return f"{key}: {gist}" if key else gist


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
