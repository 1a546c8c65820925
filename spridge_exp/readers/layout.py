"""Where the table is among a file's rows: below titles and units, above totals and footnotes."""

import re
from dataclasses import dataclass

import numpy as np

from spridge_exp.readers.cells import BLANKS, Cells
from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.numbers import is_missing, is_number
from spridge_exp.readers.times import is_clock, is_time

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]|[cmnk]?m|met(er|re)s?|ft|feet|s|sec(onds?)?|hz|deg\w*|°\w?|k?[cfk]|h?pa"
    r"|mbar|knots?|kts?|k?m[/ ][sh].*|a\.?u\.?|(utc|gmt).*|yr|mo|dy|hr|mn|(yy|dd|hh).*|.+ since .+",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|mean|average|moyenne|median"
    r"|min(imum)?|max(imum)?|std|count) ?:?",
    re.IGNORECASE,
)
_LONGEST_PREAMBLE = 500


@dataclass(frozen=True)
class Layout:
    """A table's text. `units` holds the row below the header, or empty strings."""

    names: list[str]
    units: list[str]
    text: np.ndarray
    lines: np.ndarray


def find_layout(cells: Cells, notes: list[str]) -> Layout:
    text, lines = cells.text, cells.lines
    tail = text[len(text) // 2 :]
    sample = tail[:: len(tail) // 25 + 1]
    # The lower half of the file shows which columns hold values.
    typed = np.array([_mostly_values(column) for column in sample.T.tolist()])
    if not typed.any():
        raise ValueError("It has no rows of numbers.")
    used = (sample != "").mean(axis=0) > 0.5

    def content(row: int) -> tuple[int, int]:
        """How many values and how many words a row has in the columns of values."""
        found = [cell for cell in text[row, typed].tolist() if not is_missing(cell)]
        values = sum(map(_is_value, found))
        return values, len(found) - values

    def is_full(row: int) -> bool:
        if cells.separator == BLANKS:
            return cells.widths[row] >= used.sum() - 1
        # An index column often has no name.
        return (text[row, 1:] != "")[(used & typed)[1:]].all() and (text[row, 1:] != "").any()

    def is_data(row: int) -> bool:
        values, words = content(row)
        titled = not is_full(row) and not _is_value(text[row, 0])  # such as "Station,44014"
        return values > 0 and not words and not titled

    top = range(min(len(text), _LONGEST_PREAMBLE))
    start = next((row for row in top if is_data(row)), len(top))
    full = [row for row in range(start) if is_full(row) or text.shape[1] == 1]
    header = _choose_header({row: (text[row].tolist(), *content(row)) for row in full})
    if header is None and start < len(text) and _is_axis(text[start].tolist()):
        header = start
    names, units = [""] * text.shape[1], [""] * text.shape[1]
    keep = np.arange(len(text)) >= (start if header is None else header + 1)
    if header is None:
        notes.append("There is no header, so the columns are named by position.")
    else:
        names = _labels(text[header].tolist(), cells.separator)
        if header + 1 < start and _is_units(text[header + 1].tolist()):
            units = _labels(text[header + 1].tolist(), cells.separator)
        for row in range(header, start):  # they come again where files were joined end to end
            if row == header or not content(row)[0]:
                again = np.flatnonzero(text[:, 0] == text[row, 0])
                keep[again[(text[again] == text[row]).all(axis=1)]] = False
    for row in np.flatnonzero(keep & np.strings.startswith(text[:, 0], "#")).tolist():
        keep[row] = is_missing(text[row, 0]) or not content(row)[1]
    for row in np.flatnonzero(keep)[::-1].tolist():
        label = next(cell for cell in text[row].tolist() if cell)
        is_footnote = not content(row)[0] and not is_missing(label) and not is_full(row)
        if not (is_footnote or _TOTAL.fullmatch(label)):
            break
        keep[row] = False
        notes.append(f"Left out line {lines[row]} ({label[:40]!r}), below the data.")
    if not keep.any():
        raise ValueError("It has no rows of numbers.")
    layout = Layout(names, units, text[keep], lines[keep])
    if header is not None:
        layout = _match_widths(layout, cells.widths[keep], cells.separator, notes)
    return _name_columns(layout)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _mostly_values(column: list[str]) -> bool:
    filled = [cell for cell in column if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(_is_value, filled)) >= len(filled)


def _is_units(row: list[str]) -> bool:
    filled = [cell.lstrip("# ") for cell in row if cell]
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in filled) >= len(filled)


def _is_axis(row: list[str]) -> bool:
    """Whether a row without words is still a header: wavelengths, or numbered columns."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in row if is_number(cell)])
    except ValueError:
        return False
    ordered = len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())
    return ordered and not any(map(is_time, row))


def _choose_header(rows: dict[int, tuple[list[str], int, int]]) -> int | None:
    """The likeliest header of the full rows above the data, given with their values and words."""

    def merit(row: int) -> tuple[bool, bool, int, int]:
        cells, values, words = rows[row]
        filled = [cell for cell in cells if cell]
        is_groups = 2 * len(set(filled)) <= len(filled)
        # Of rows of words the last is the header. Of rows with numbers it is the first, since
        # a later one is data with a slip in it.
        return not is_groups, not cells[0].startswith("#"), words, -row if values else row

    named = [row for row in rows if any(re.search(r"\w", cell) for cell in rows[row][0])]
    choices = [row for row in named if not (row - 1 in rows and _is_units(rows[row][0]))]
    return max(choices, key=merit, default=None)


def _labels(row: list[str], separator: str | None) -> list[str]:
    """A header or a row of units, without the mark that makes it a comment."""
    if separator == BLANKS and row[0] in ("#", "%"):
        return [*row[1:], ""]
    return [" ".join(cell.split()) for cell in [row[0].lstrip("#"), *row[1:]]]


def _match_widths(
    layout: Layout, widths: np.ndarray, separator: str | None, notes: list[str]
) -> Layout:
    """Refuse rows whose cells may have slid under the wrong names."""
    names, text, lines = layout.names, layout.text, layout.lines
    width = max((column + 1 for column, name in enumerate(names) if name), default=0)
    if separator == BLANKS and (widths == width + 1).all() and is_clock(text[0, 1]):
        # One name stands over both a date and its time of day.
        names, units = ([row[0], "", *row[1:-1]] for row in (names, layout.units))
        return Layout(names, units, text, lines)
    if separator is None:
        return layout
    # Old NDBC files gain their last column part of the way through a year.
    short = widths < width - (separator == BLANKS and names[width - 1] == "TIDE")
    wrong = (text[:, width:] != "").any(axis=1) | (short & (separator == BLANKS))
    if wrong.any():
        row = wrong.argmax()
        hint = " With decimal commas, separate the cells by semicolons." * (separator == ",")
        raise ValueError(
            f"Line {lines[row]} has {counted(widths[row], 'cell')}, but the header names "
            f"{width}.{hint}"
        )
    if short.any():
        notes.append(f"Lines shorter than the header lack its last cells: {listing(lines[short])}.")
    return layout


def _name_columns(layout: Layout) -> Layout:
    """Drop the columns with neither a name nor a cell, and name the others."""
    filled = (layout.text != "").any(axis=0)
    kept = [column for column, name in enumerate(layout.names) if name or filled[column]]
    names = [layout.names[column] or f"Unnamed: {column}" for column in kept]
    text = layout.text if len(kept) == len(filled) else layout.text[:, kept]
    return Layout(names, [layout.units[column] for column in kept], text, layout.lines)
