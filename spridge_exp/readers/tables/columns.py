"""A time series from a table: one station's values, less those that are coded or flagged."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.quality import HINT, bad_rows, codes_of, is_flag, keep_usual, note_dropped
from spridge_exp.readers.selection import (
    BLANK,
    STATION,
    Request,
    Select,
    Station,
    choice,
    find_key,
    not_held,
    one_station,
    selected,
    spell_all,
)
from spridge_exp.readers.tables.layout import RawTable
from spridge_exp.readers.tables.producers import Producer, find_producer, for_column
from spridge_exp.readers.tables.times import find_times, read_times
from spridge_exp.readers.text import (
    METRES,
    find_decimal,
    find_name,
    is_missing,
    parse_numbers,
    split_units,
)
from spridge_exp.readers.waves import NAME_IT, TimeSeries, height_names, stated_units

ALL = "all"  # in place of a variable, unless a column has that name
_NOT_HEIGHT = re.compile(r".*(period|dir|wind|speed|temp|pres|max).*|t[pzem]\d*|[dam][pw]d|wspd")
_POSITION = ("lat|latitude|latitud", "lon|long|longitude|longitud|lng")
_BESIDE = "|".join([STATION.pattern, *_POSITION, ".*(flag|qc|qcagg)"])
_STATED_CODE = re.compile(
    r"(?i)(?:missing|no.?data|fill|nul[lo])[^:=\d]*[:=]\s*(-\d+\.?\d*|9\.?9[9.0]*)\s*$"
)


def table_record(layout: RawTable, request: Request, notes: list[str]) -> TimeSeries:
    producer = find_producer(layout.names)
    if request.dayfirst is None:
        request = replace(request, dayfirst=producer.dayfirst)
    layout, chosen = _select(layout, request.select)
    parts = find_times(layout, request.time, notes)
    timing = list(parts.values())
    column = _value_column(layout, timing + chosen, request, notes)
    name = layout.names[column]

    # A missing time of day must not pass for midnight.
    timed = np.array([not any(map(is_missing, row)) for row in layout.text[:, timing].tolist()])
    if not timed.any():
        raise ValueError(f"{layout.names[timing[0]]} holds no times.")
    if not timed.all():
        notes.append(f"Dropped {counted((~timed).sum(), 'row')} without a time.")
    layout = layout[timed]
    units = _units(layout, column, request.wave_height)
    decimal = request.decimal or _decimal(layout, column, request.wave_height and "mm" not in units)
    times = read_times(layout, parts, request, decimal, notes)
    rows, station = _station(layout, column, times.seconds, decimal, request, notes)
    if rows is not None:  # read again: the order of the rows settles the hour that comes twice
        layout = layout[rows]
        times = read_times(layout, parts, request, decimal, [])

    values = layout.numbers(column, decimal)
    stated = [float(found[1]) for line in layout.above if (found := _STATED_CODE.search(line))]
    values[np.isin(values, [*stated, for_column(producer.missing, name, np.nan)])] = np.nan
    for flag in sorted(set(range(len(layout.names))) - {column, *chosen}):
        bad = _flagged(layout, flag, name, ~np.isnan(values), producer)
        note_dropped(values, bad, f"flagged bad in {layout.names[flag]}", notes)
        values[bad] = np.nan
    _note_unused_flags(layout, column, chosen, ~np.isnan(values), notes)
    return TimeSeries(name, values, times, units, station)


def each_column(
    layout: RawTable, request: Request, variables: Sequence[str] | None, notes: list[str]
) -> list[tuple[RawTable, Request]]:
    """What `table_record` needs for each of some columns, or of all that hold a quantity.

    Each table lacks the other quantities, or the work would grow as the square of their number.
    """
    request = replace(request, decimal=request.decimal or find_decimal(layout.text, layout.lines))
    others = [*find_times(layout, request.time, []).values(), *_select(layout, request.select)[1]]
    if variables is not None:
        columns = [
            _value_column(layout, others, replace(request, variable=v), notes) for v in variables
        ]
    elif not (columns := [i for i, name in enumerate(layout.names) if name.lower() == ALL]):
        others += layout.find(_BESIDE)
        for i in layout.find(HINT):
            others += [i] * any(is_flag(layout.names[i], name) for name in layout.names)
        named = [i for i, name in enumerate(layout.names) if not name.startswith("Unnamed: ")]
        columns = [i for i in named if i not in others and layout.kind(i) in ("number", "empty")]
        notes.append(f"Took the columns {listing(layout.names[i] for i in columns)}.")
    return [
        (layout.without({*columns} - {i}), replace(request, variable=layout.names[i]))
        for i in columns
    ]


def _labels(layout: RawTable, column: int) -> np.ndarray:
    labels = spell_all(layout.text[:, column])
    return np.where(labels == "", BLANK, labels)


def _select(layout: RawTable, select: Select) -> tuple[RawTable, list[int]]:
    """The rows that the user asks for, and the columns that chose them."""
    columns = []
    for key, wanted in select.items():
        name = find_key(layout.names, key) or find_name(layout.names, key, "column")
        columns.append(layout.names.index(name))
        labels = _labels(layout, columns[-1])
        if not (rows := selected(labels, wanted)).any():
            raise not_held(key, wanted, labels)
        layout = layout[rows]
    return layout, columns


def _station(
    layout: RawTable,
    column: int,
    seconds: np.ndarray,
    decimal: str,
    request: Request,
    notes: list[str],
) -> Station:
    names = {}
    for index in layout.find(f"{STATION.pattern}|id|name"):
        labels = _labels(layout, index)
        if index != column and 2 * len(set(labels)) <= len(labels):  # or else it numbers the rows
            names[layout.names[index]] = labels
    axes = [index for pattern in _POSITION for index in layout.find(pattern)[:1]]
    positions = [parse_numbers(layout.text[:, index], decimal)[0] for index in axes]
    places = np.column_stack(positions) if len(axes) == 2 else None
    return one_station(names, places, seconds, request, notes)


def _units(layout: RawTable, column: int, wave_height: bool) -> str:
    """From the heading or the row below it, from a column of units, or from the lines above."""
    bare, units = split_units(layout.names[column])
    units = layout.units[column].strip("-") or units
    for index in layout.find(f"({re.escape(bare)})?(units?|uom)"):
        cells = layout.text[layout.text[:, column] != "", index].tolist()
        found = {cell.lower().rstrip(".") for cell in set(cells)} - {""}
        if layout.kind(index) == "number" or (units and not found & METRES.keys()):
            continue  # the unit may be an instrument
        found |= {units.strip("()[]").lower()} - {""}
        if len({METRES.get(each, each) for each in found}) > 1:
            way = choice(layout.names[index], cells[0])
            raise ValueError(
                f"{layout.names[column]} is in several units: {listing(sorted(found))}. Convert "
                f"them, or choose rows, as with {way}."
            )
        units = min(found, default="")
    return units or (stated_units(layout.names[column], layout.above) if wave_height else "")


def _flagged(
    layout: RawTable, column: int, variable: str, present: np.ndarray, producer: Producer
) -> np.ndarray:
    """The rows that a column flags as bad for `variable`, if it is a flag of that."""
    name = layout.names[column]
    if not is_flag(name, variable):
        return np.zeros(len(present), bool)
    labels = _labels(layout, column)
    if re.fullmatch(producer.flag, split_units(name)[0]):
        return np.isin(codes_of(labels), for_column(producer.bad, variable, ()))
    return bad_rows(name, labels, present)


def _note_unused_flags(
    layout: RawTable, column: int, chosen: list[int], present: np.ndarray, notes: list[str]
) -> None:
    """Name what looks like a flag, varies, and is not known to be that of any column."""
    for index in sorted(set(layout.find(HINT)) - {column, *chosen}):
        name, labels = layout.names[index], _labels(layout, index)[present]
        if len(set(labels)) > 1 and not any(is_flag(name, each) for each in layout.names):
            notes.append(
                f"Did not take {name} for a flag of {layout.names[column]}. If it is one, list the "
                f"codes to keep, as in {keep_usual(name, labels)}."
            )


def _value_column(layout: RawTable, others: list[int], request: Request, notes: list[str]) -> int:
    names, variable, wave_height = layout.names, request.variable, request.wave_height
    if variable is not None:
        whole = [name for name in names if name.split(" (")[0].lower() == str(variable).lower()]
        return names.index(find_name(names, whole[0] if len(whole) == 1 else variable, "column"))
    if heights := height_names(names):
        filled = [name for name in heights if (layout.text[:, names.index(name)] != "").any()]
        chosen = find_name(names, (filled or heights)[0], "column")
        if rivals := [name for name in filled if name != chosen]:
            notes.append(f"Took {chosen} as the wave height, not {listing(rivals)}.")
        return names.index(chosen)
    numeric = [i for i in range(len(names)) if i not in others and layout.kind(i) == "number"]
    beside = layout.find(_BESIDE)
    numeric = [i for i in numeric if i not in beside] or numeric
    if len(numeric) > 1 and names[numeric[0]] == "Unnamed: 0" and names[-1][:8] != "Unnamed:":
        numeric = numeric[1:]  # the row numbers that pandas and R write
    if len(numeric) == 1:
        name = names[numeric[0]]
        if not (wave_height and _NOT_HEIGHT.fullmatch(split_units(name)[0])):
            notes.append(f"Took the values from {name}, the only column of numbers.")
            return numeric[0]
    wanted = "wave height" if wave_height else "target"
    raise ValueError(f"Cannot tell the {wanted} among {listing(names)}. {NAME_IT}")


def _decimal(layout: RawTable, column: int, below_thousand: bool) -> str:
    """The decimal mark of one column, asking the other columns only if it cannot tell."""
    cells = layout.text[:, [column]]
    has_commas, has_points = ((np.strings.find(cells, mark) >= 0).any() for mark in ",.")
    if below_thousand and has_commas != has_points:
        return "," if has_commas else "."
    if has_commas:
        with suppress(ValueError):
            return find_decimal(cells, layout.lines)
    return find_decimal(layout.text, layout.lines)
