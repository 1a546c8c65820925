"""A column of a table is read here as the time series of one station."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from spridge_exp.readers.files import File
from spridge_exp.readers.quality import (
    FLAG_HINT,
    Flag,
    drop_invalid,
    is_flag,
    keep_hint,
    stated_codes,
)
from spridge_exp.readers.quantities import HEIGHT, quantity_named
from spridge_exp.readers.selection import (
    BLANK,
    STATION,
    NotInFile,
    Request,
    find_key,
    not_among,
    one_station,
    select_hint,
    selected,
    spell_all,
)
from spridge_exp.readers.tables.cells import read_cells
from spridge_exp.readers.tables.layout import SAY_WHERE, RawTable, align_header, find_table
from spridge_exp.readers.tables.producers import find_producer, for_column
from spridge_exp.readers.tables.times import find_time_columns, read_times
from spridge_exp.readers.text import (
    METRES,
    bare_name,
    contains,
    find_decimal,
    find_name,
    is_missing,
    split_units,
)
from spridge_exp.readers.waves import NAME_IT, TimeSeries, stated_units
from spridge_exp.support.types import Arrays, Notes
from spridge_exp.support.words import counted, listing

ALL = "all"  # In place of a variable this asks for every column, unless one has that name.
_NOT_HEIGHT = re.compile(r".*(period|dir|wind|speed|temp|pres|max).*|t[pzem]\d*|[dam][pw]d|wspd")
_POSITION = ("lat|latitude|latitud", "lon|long|longitude|longitud|lng")
# Columns of these names say something about the values, and are not quantities themselves.
_BESIDE = "|".join([STATION.pattern, *_POSITION, ".*(flag|qc|qcagg)"])
_MARKED = re.compile(r"[-+]?[\d.,]+[A-Z]")  # A letter says that a value is null, doubtful or such.


def table_series(file: File, request: Request, notes: Notes) -> TimeSeries:
    """Return the series that a request asks for from a table, in the order of its rows."""
    return _read_column(_open_table(file, request, notes), request, notes)


def column_readers(
    file: File, request: Request, variables: Sequence[str] | None
) -> dict[str, Callable[[Notes], TimeSeries]]:
    """Return a function like `table_series` for each variable, or for each column of a quantity.

    The file is parsed once for them all.
    """
    shared: Notes = []
    table = _open_table(file, request, shared)
    names = table.names
    decimal = request.format.decimal or find_decimal(table.text, table.lines)
    request = replace(request, format=replace(request.format, decimal=decimal))
    others = [*find_time_columns(table, request.time, []).values(), *_select(table, request)[1]]
    if variables is not None:
        columns = [_named_column(table, variable) for variable in variables]
    else:
        columns = [i for i, name in enumerate(names) if name.lower() == ALL]
        if not columns:
            others += table.find(_BESIDE)
            others += [i for i in table.find(FLAG_HINT) if _flags_any(table, i)]
            named = [i for i, name in enumerate(names) if not name.startswith("Unnamed: ")]
            columns = [i for i in named if i not in others and table.kind(i) in ("number", "empty")]
            shared.append(f"Took the columns {listing(names[i] for i in columns)}.")

    def read(column: int, notes: Notes) -> TimeSeries:
        notes += shared
        # With the other quantities in the table, the work would grow as the square of their number.
        alone = table.without(set(columns) - {column})
        return _read_column(alone, replace(request, variable=names[column]), notes)

    return {names[column]: partial(read, column) for column in columns}


def _open_table(file: File, request: Request, notes: Notes) -> RawTable:
    """Return the table in a file."""
    cells = read_cells(file, request.format, notes)
    return find_table(align_header(cells, notes), request.format, notes)


def _read_column(table: RawTable, request: Request, notes: Notes) -> TimeSeries:
    """Return one station's values of one column, with NaN for those that are coded or flagged."""
    producer = find_producer(table.names)
    if request.dayfirst is None:
        request = replace(request, dayfirst=producer.dayfirst)
    table, selecting = _select(table, request)
    parts = find_time_columns(table, request.time, notes)
    time_columns = list(parts.values())
    if request.variable is None:
        column = _guess_column(table, time_columns + selecting, request, notes)
    else:
        column = _named_column(table, request.variable)
    name = table.names[column]

    # A missing time of day must not pass for midnight.
    untimed = np.array([any(map(is_missing, row)) for row in table.text[:, time_columns].tolist()])
    if untimed.all():
        raise ValueError(f"{table.names[time_columns[0]]} holds no times.")
    if untimed.any():
        notes.append(f"Dropped {counted(untimed.sum(), 'row')} without a time.")
    table = table[~untimed]

    is_sea_state = request.quantity.is_sea_state
    is_height = is_sea_state and (quantity_named(name) or request.quantity).key == HEIGHT.key
    units = _units(table, column, is_height)
    below_thousand = is_sea_state and "mm" not in units
    decimal = request.format.decimal or _decimal(table, column, below_thousand)
    timing = read_times(table, parts, request, decimal, notes)

    positions = [table.parse(i, decimal)[0] for axis in _POSITION for i in table.find(axis)[:1]]
    stations = _stations(table, [column, *time_columns])
    rows, station = one_station(stations, positions, timing.seconds, request, notes)
    if rows is not None:
        table = table[rows]
        # The times are read again, since the order of the rows settles the hour that comes twice.
        timing = read_times(table, parts, request, decimal, [])

    values = _unmarked_numbers(table, column, decimal, notes)
    values[values == for_column(producer.missing, name, np.nan)] = np.nan
    # A flag that the user selects by has done its work.
    others = [i for i in range(len(table.names)) if i not in (column, *selecting)]
    flags = (
        Flag(table.names[i], _labels(table, i), producer.bad_codes(table.names[i], name))
        for i in others
        if is_flag(table.names[i], name)
    )
    values = drop_invalid(values, flags, notes, codes=stated_codes(table.preamble))
    _note_unused_flags(table[~np.isnan(values)], others, name, notes)
    own_name = re.compile(rf"(?i)(?<!\w){re.escape(name.split(' (')[0])}(?!\w)")
    remarks = {"comment": " ".join(filter(own_name.search, table.preamble))}
    return TimeSeries(name, values, timing, units, station, attributes=remarks)


def _unmarked_numbers(table: RawTable, column: int, decimal: str, notes: Notes) -> np.ndarray:
    """Return a column's numbers, with NaN for the few that bear a letter, as -99.000N does."""
    values, is_text = table.parse(column, decimal)
    if is_text.any():
        words = table.text[is_text, column].tolist()
        if is_text.mean() >= 0.5 or not all(map(_MARKED.fullmatch, words)):
            return table.numbers(column, decimal)  # which refuses them
        notes.append(f"Dropped {counted(len(words), 'value')} with a letter, such as {words[0]}.")
    return values


def _labels(table: RawTable, column: int) -> np.ndarray:
    """Return a column's cells as the labels that `select` knows them by."""
    labels = spell_all(table.cells(column))
    return np.where(labels == "", BLANK, labels)


def _select(table: RawTable, request: Request) -> tuple[RawTable, list[int]]:
    """Return the rows that the user asks for, and the columns that chose them."""
    columns = []
    for key, wanted in request.select.items():
        column = table.names.index(
            find_key(table.names, key) or find_name(table.names, key, "column")
        )
        labels = _labels(table, column)
        rows = selected(labels, wanted)
        if not rows.any():
            raise not_among(key, wanted, labels)
        table = table[rows]
        columns.append(column)
    return table, columns


def _named_column(table: RawTable, variable: str) -> int:
    """Return the column that the user names, with or without its unit."""
    whole = [name for name in table.names if name.split(" (")[0].lower() == str(variable).lower()]
    return table.column(whole[0] if len(whole) == 1 else variable)


def _guess_column(table: RawTable, others: list[int], request: Request, notes: Notes) -> int:
    """Return the column of the quantity, or else the only one of numbers beside the `others`."""
    names, sought, wave_height = table.names, request.sought, request.quantity.is_sea_state
    known = sought.labels_among(names)
    if known:
        filled = [name for name in known if (table.text[:, names.index(name)] != "").any()]
        if len(filled) > 1:
            notes.append(f"Took {filled[0]} as the {sought.noun}, not {listing(filled[1:])}.")
        return table.column((filled or known)[0])
    if sought.key != HEIGHT.key:
        raise NotInFile(f"There is no {sought.noun} among {listing(names, 30)}. {NAME_IT}")
    numeric = [i for i in range(len(names)) if i not in others and table.kind(i) == "number"]
    numeric = sorted(set(numeric) - set(table.find(_BESIDE))) or numeric
    if (
        len(numeric) > 1
        and names[numeric[0]] == "Unnamed: 0"
        and not names[-1].startswith("Unnamed:")
    ):
        numeric = numeric[1:]  # These are the row numbers that pandas and R write.
    if len(numeric) == 1:
        name = names[numeric[0]]
        if not (wave_height and (_NOT_HEIGHT.fullmatch(bare_name(name)) or quantity_named(name))):
            notes.append(f"Took the values from {name}, the only column of numbers.")
            return numeric[0]
    wanted = "wave height" if wave_height else "target"
    raise ValueError(f"Cannot tell the {wanted} among {listing(names)}. {NAME_IT} {SAY_WHERE}")


def _stations(table: RawTable, others: list[int]) -> Arrays:
    """Return the labels of each column that may name stations, rather than number the rows."""
    found = {}
    for column in table.find(f"{STATION.pattern}|id|name"):
        labels = _labels(table, column)
        if column not in others and 2 * len(set(labels)) <= len(labels):
            found[table.names[column]] = labels
    return found


def _units(table: RawTable, column: int, wave_height: bool) -> str:
    """Return the unit from the heading or the row below it, a column of units, or the preamble."""
    name = table.names[column]
    bare, units = split_units(name)
    units = table.units[column].strip("-") or units
    for index in table.find(f"({re.escape(bare)})?(units?|uom)"):
        cells = table.cells(index, table.text[:, column] != "")
        found = {cell.lower().rstrip(".") for cell in set(cells)} - {""}
        if table.kind(index) == "number" or (units and found.isdisjoint(METRES)):
            continue  # The "unit" may be an instrument.
        found |= {units.strip("()[]").lower()} - {""}
        if len({METRES.get(each, each) for each in found}) > 1:
            raise ValueError(
                f"{name} is in several units: {listing(sorted(found))}. Convert them, or choose "
                f"rows, as with {select_hint(table.names[index], cells[0])}."
            )
        units = min(found, default="")
    if wave_height and not units:
        return stated_units(name, table.preamble)
    return units


def _decimal(table: RawTable, column: int, below_thousand: bool) -> str:
    """Return the decimal mark of one column. The others are asked only if it cannot tell."""
    cells = table.text[:, [column]]
    marks = [mark for mark in ",." if contains(cells, mark).any()]
    if below_thousand and len(marks) == 1:
        return marks[0]
    if "," in marks:
        with suppress(ValueError):
            return find_decimal(cells, table.lines)
    return find_decimal(table.text, table.lines)


def _flags_any(table: RawTable, column: int) -> bool:
    """Return whether a column is known to be the flag of some column."""
    return any(is_flag(table.names[column], name) for name in table.names)


def _note_unused_flags(table: RawTable, columns: list[int], variable: str, notes: Notes) -> None:
    """Name each column that looks like a flag and varies, but is not known to be one."""
    for column in table.find(FLAG_HINT):
        name, labels = table.names[column], _labels(table, column)
        if column in columns and len(set(labels)) > 1 and not _flags_any(table, column):
            notes.append(
                f"Did not take {name} for a flag of {variable}. If it is one, list the codes to "
                f"keep, as in {keep_hint(name, labels)}."
            )
