"""What the sources that read files share: their errors, and the files that place sites."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from spridge_exp.data.base import Source
from spridge_exp.estimator.terms import Term
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.readers.files import reword
from spridge_exp.readers.quantities import ANY_TARGET, NUMBER, Quantity
from spridge_exp.readers.selection import spell
from spridge_exp.readers.tables.frames import find_columns, read_table
from spridge_exp.readers.tables.layout import SAY_WHERE
from spridge_exp.sites import Sites
from spridge_exp.support.types import Names, Notes, Values
from spridge_exp.support.words import listing

_REFUSALS = FileNotFoundError, MemoryError, ValueError
_SAME_NAME = ["box", "dayfirst", "decimal", "direction", "encoding", "lat", "lon", "names"]
_SAME_NAME += ["select", "timezone", "wave_height", "first_line", "columns"]

_COORDINATES = ["lat", "lon"], ["latitude", "longitude"], ["x", "y", "z"], ["x", "y"], ["x"]
_AXES = {axis for axes in _COORDINATES for axis in axes}
_TERM = re.compile(r"(?!.*__)\w[\w-]*", re.ASCII)  # it becomes part of config keys and headers


class FileSource(Source):
    """A source that uses the readers names its own settings where they name their keywords."""

    keywords: ClassVar[Mapping[str, str]] = {key: f"data.{key}" for key in _SAME_NAME}

    decimal: Literal["comma", "point", ",", "."] | None = Field(None, description="comma or point")
    encoding: str | None = Field(None, description="the name of an encoding")
    first_line: int | None = Field(None, ge=1, description="the line at which a table starts")
    columns: tuple[str, ...] | None = Field(None, description="a table's names, for its header")
    _has_classes: bool = False

    def with_classes(self) -> Self:
        source = self.model_copy()
        source._has_classes = True
        return source

    @property
    def any_target(self) -> Quantity:
        """Return what to read a target as. The labels of classes are never taken for directions."""
        return NUMBER if self._has_classes else ANY_TARGET

    @property
    def table_format(self) -> Values:
        """Return the settings that are the keywords of a `TableFormat`."""
        return self.model_dump(include={"decimal", "encoding", "first_line", "columns"})

    def reworded(self, notes: Notes) -> Names:
        """Return a reader's notes with settings in place of its keywords."""
        return tuple(reword(note, self.keywords) for note in notes)

    @contextmanager
    def error_context(self, key: str | None = None, **keywords: str) -> Iterator[None]:
        """Name the setting whose file or column a reader refuses, and any that would settle it."""
        try:
            yield
        except _REFUSALS as error:
            kind = next(kind for kind in _REFUSALS if isinstance(error, kind))
            message = reword(str(error), {**self.keywords, **keywords})
            raise kind(f"data.{key}: {message}" if key else message) from error


def read_sites(path: str, candidates: pd.DataFrame) -> tuple[list[str], Sites, tuple[Term, ...]]:
    """Return the table's columns in the order of a file of sites, their sites, and any terms."""
    frame, axes, labels = _read_places(path, is_header=_names_terms)
    # Without the header `column`, the first that is no coordinate names the table's columns.
    label = "column" if "column" in labels else next(iter(labels), "")
    has_terms = "term" in labels and label != "term"
    if not label or not (axes or has_terms):
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have "
            "column,lat,lon or column,x,y or column,x."
        )
    columns = find_columns(candidates, [str(name) for name in frame[label]])
    repeated = pd.Index(columns)[pd.Index(columns).duplicated()]
    if len(repeated):
        raise ValueError(f"{path} lists {listing(repeated)} more than once.")
    terms = _terms(path, frame) if has_terms else ()
    # Terms in different spaces share none, so a fitter that knows no terms gets a line.
    if terms and _is_blank(frame[axes]).any(axis=None):
        axes = []
    return columns, _sites(path, frame, axes), terms


def read_stations(path: str, names: Sequence[str]) -> np.ndarray:
    """Return the latitudes and longitudes of q named series from a file, with shape (2, q)."""
    frame, axes, labels = _read_places(path)
    if not (labels and axes) or axes[0] == "x":
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have station,lat,lon."
        )
    # The names are in the column that holds most of them, whatever its header.
    wanted = [name.casefold() for name in names]
    spelled = [frame[label].map(spell).str.casefold() for label in labels]
    known = pd.Index(max(spelled, key=lambda column: column.isin(wanted).sum()))
    lacking = [name for name in names if np.sum(known == name.casefold()) != 1]
    if lacking:
        raise ValueError(f"{path} must have one row for each of {listing(lacking)}.")
    rows = frame.iloc[known.get_indexer_for(wanted)]
    _sites(path, rows, axes)  # which checks them
    return rows[axes].to_numpy(float).T


@contextmanager
def without_layout_hint() -> Iterator[None]:
    """Keep errors from naming `first_line` and `columns`, which apply to the main table alone."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace(SAY_WHERE, "").strip()) from None


def _read_places(path: str, **options: Any) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return a file of places, the headers of its coordinates, and its other headers."""
    with without_layout_hint():
        frame = read_table(path, **options).rename(columns=lambda header: header.strip().lower())
    axes = _axes(frame)
    return frame, axes, [header for header in frame if header not in axes]


def _names_terms(row: list[str]) -> bool:
    """Return whether a row is a header with `term`. The short rows below are then no footnotes."""
    return {cell.strip().lower() for cell in row} - _AXES - {""} > {"term"}


def _terms(path: str, frame: pd.DataFrame) -> tuple[Term, ...]:
    """Return the terms of a file of sites. Each has the coordinates that its rows fill in."""
    blank = _is_blank(frame)
    names = np.array([str(name).strip().removesuffix(".0") for name in frame["term"]])
    lines = frame.index.get_level_values(0)
    for line, name, is_blank in zip(lines, names.tolist(), blank["term"], strict=True):
        if is_blank or not _TERM.fullmatch(name):
            raise ValueError(
                f"{path}, line {line}: term is {'empty' if is_blank else repr(name)}, and "
                "must be a name of unaccented letters, digits, - and single _."
            )
    terms: dict[str, Term] = {}
    for name in dict.fromkeys(names.tolist()):
        if name.lower() in terms:
            other = terms[name.lower()].name
            raise ValueError(
                f"{path} has the terms {other} and {name}. Spell them alike, or apart."
            )
        own = names == name
        filled = [axis for axis in frame if axis in _AXES and not blank[axis][own].all()]
        axes = _axes(filled)
        if set(filled) - set(axes) and not (axes and axes[0] != "x"):
            raise ValueError(
                f"{path}: the term {name} fills in {', '.join(filled)}, and must have lat,lon or "
                "x,y,z or x,y or x, or none."
            )
        prior = None if axes else Diagonal()  # without coordinates, a column has no neighbours
        sites = _sites(path, frame[own], axes)
        terms[name.lower()] = Term(name, np.flatnonzero(own).tolist(), prior, sites)
    return tuple(terms.values())


def _axes(headers: Iterable[str]) -> list[str]:
    """Return the first whole set of coordinates among some headers, if there is one."""
    return next((axes for axes in _COORDINATES if set(axes) <= set(headers)), [])


def _is_blank(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.map(lambda cell: pd.isna(cell) or not str(cell).strip())


def _sites(path: str, rows: pd.DataFrame, axes: list[str]) -> Sites:
    """Return the sites that these rows give. Without coordinates they lie on a line."""
    if not axes:
        return Sites.grid(len(rows))
    coordinates = rows[axes].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    lines = rows.index.get_level_values(0)[~np.isfinite(coordinates).all(axis=1)]
    if len(lines):
        raise ValueError(f"{path}, line {lines[0]}: {', '.join(axes)} must be numbers.")
    return Sites.from_coords(coordinates) if axes[0] == "x" else Sites.from_latlon(*coordinates.T)
