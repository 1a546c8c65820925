"""The files that give a place to each column of a table, and to each of several targets."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spridge_exp.estimator.terms import Term
from spridge_exp.priors.diagonal import Diagonal
from spridge_exp.readers.files import listing
from spridge_exp.readers.selection import spell
from spridge_exp.readers.table_files import find_columns, read_table
from spridge_exp.sites import Sites

_COORDINATES = (("lat", "lon"), ("latitude", "longitude"), ("x", "y", "z"), ("x", "y"), ("x",))
_AXES = {axis for axes in _COORDINATES for axis in axes}
_TERM = re.compile(r"(?!.*__)\w[\w-]*", re.ASCII)  # it becomes part of config keys and headers


def read_sites(path: str, candidates: pd.DataFrame) -> tuple[list[str], Sites, tuple[Term, ...]]:
    """The table's columns in the file's order, their sites, and their terms if it has any."""
    frame = read_table(path, is_header=_names_terms).rename(
        columns=lambda header: header.strip().lower()
    )
    axes = _axes(frame)
    # Without the header `column`, the first that is no coordinate names the table's columns.
    labels = [header for header in frame.columns if header not in axes]
    label = "column" if "column" in labels else next(iter(labels), "")
    has_terms = "term" in labels and label != "term"
    if not label or not (axes or has_terms):
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have "
            "column,lat,lon or column,x,y or column,x."
        )
    columns = find_columns(candidates, [str(name) for name in frame[label]])
    if len(repeated := pd.Index(columns)[pd.Index(columns).duplicated()]):
        raise ValueError(f"{path} lists {listing(repeated)} more than once.")
    if not has_terms:
        return columns, _sites(path, frame, axes), ()
    terms = _terms(path, frame)
    # Terms in different spaces share none, so a fitter that knows no terms gets a line.
    is_shared = not _is_blank(frame[list(axes)]).any()
    return columns, _sites(path, frame, axes if is_shared else ()), terms


def _names_terms(row: list[str]) -> bool:
    """A term may have no coordinates, and its rows must not then pass for footnotes."""
    labels = {cell.strip().lower() for cell in row} - _AXES - {""}
    return labels > {"term"}


def _terms(path: str, frame: pd.DataFrame) -> tuple[Term, ...]:
    """Each term has the coordinates that its rows fill in. With none, it has no neighbours."""
    blank = _is_blank(frame[["term"]])[:, 0]
    names = np.array([str(name).strip().removesuffix(".0") for name in frame["term"]])
    for line, name, is_blank in zip(frame.index.get_level_values(0), names, blank, strict=True):
        if is_blank or not _TERM.fullmatch(name):
            raise ValueError(
                f"{path}, line {line}: term is {'empty' if is_blank else repr(str(name))}, and "
                "must be a name of unaccented letters, digits, - and single _."
            )
    spellings: dict[str, str] = {}
    terms = []
    for name in dict.fromkeys(names.tolist()):
        if (other := spellings.setdefault(name.lower(), name)) != name:
            raise ValueError(
                f"{path} has the terms {other} and {name}. Spell them alike, or apart."
            )
        rows = frame[names == name]
        filled = [axis for axis in rows if axis in _AXES and not _is_blank(rows[[axis]]).all()]
        axes = _axes(rows[filled])
        if set(filled) - set(axes) and not (axes and axes[0] != "x"):
            raise ValueError(
                f"{path}: the term {name} fills in {', '.join(filled)}, and must have lat,lon or "
                "x,y,z or x,y or x, or none."
            )
        columns, prior = np.flatnonzero(names == name).tolist(), None if axes else Diagonal()
        terms.append(Term(name, columns, prior, _sites(path, rows, axes)))
    return tuple(terms)


def _axes(frame: pd.DataFrame) -> tuple[str, ...]:
    return next((axes for axes in _COORDINATES if set(axes) <= set(frame.columns)), ())


def _is_blank(cells: pd.DataFrame) -> np.ndarray:
    return cells.map(lambda cell: pd.isna(cell) or not str(cell).strip()).to_numpy(bool)


def _sites(path: str, rows: pd.DataFrame, axes: tuple[str, ...]) -> Sites:
    if not axes:
        return Sites.grid(len(rows))
    coordinates = rows[list(axes)].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if len(lines := rows.index.get_level_values(0)[~np.isfinite(coordinates).all(axis=1)]):
        raise ValueError(f"{path}, line {lines[0]}: {', '.join(axes)} must be numbers.")
    return Sites.from_coords(coordinates) if axes[0] == "x" else Sites.from_latlon(*coordinates.T)


def read_stations(path: str, names: Sequence[str]) -> np.ndarray:
    """The latitudes and the longitudes of some named series, from a file with a row for each."""
    frame = read_table(path).rename(columns=lambda header: header.strip().lower())
    axes = _axes(frame)
    labels = [header for header in frame.columns if header not in axes]
    if not (labels and axes[:1] in (("lat",), ("latitude",))):
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have station,lat,lon."
        )
    # The column that names most of the series, whatever its header.
    wanted = [name.casefold() for name in names]
    spelled = [frame[label].map(spell).str.casefold() for label in labels]
    known = pd.Index(max(spelled, key=lambda column: column.isin(wanted).sum()))
    if lacking := [name for name in names if np.sum(known == name.casefold()) != 1]:
        raise ValueError(f"{path} must have one row for each of {listing(lacking)}.")
    _sites(path, rows := frame.iloc[known.get_indexer_for(wanted)], axes)  # which checks them
    return rows[list(axes)].to_numpy(float).T
