"""What the sources that use the readers share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Literal

from pydantic import Field

from spridge_exp.data.folding import FoldedSource
from spridge_exp.readers.files import reword

_REFUSALS = FileNotFoundError, MemoryError, ValueError
_SAME_NAME = ["box", "dayfirst", "decimal", "direction", "encoding", "lat", "lon", "names"]
_SAME_NAME += ["select", "timezone", "wave_height"]


class FileSource(FoldedSource):
    """The readers speak of their keywords. A source puts its settings in their place."""

    keywords: ClassVar[Mapping[str, str]] = {key: f"data.{key}" for key in _SAME_NAME}

    decimal: Literal["comma", "point", ",", "."] | None = Field(None, description="comma or point")
    encoding: str | None = Field(None, description="the name of an encoding")

    def table_format(self) -> dict[str, Any]:
        return {"decimal": self.decimal, "encoding": self.encoding}

    def reworded(self, notes: list[str]) -> tuple[str, ...]:
        return tuple(reword(note, self.keywords) for note in notes)

    @contextmanager
    def blaming(self, key: str | None = None, **keywords: str) -> Iterator[None]:
        """Name the setting whose file or column a reader refuses, and any that would settle it."""
        try:
            yield
        except _REFUSALS as error:
            kind = next(kind for kind in _REFUSALS if isinstance(error, kind))
            message = reword(str(error), {**self.keywords, **keywords})
            raise kind(f"data.{key}: {message}" if key else message) from error
