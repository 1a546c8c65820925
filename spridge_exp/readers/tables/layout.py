"""The table is found here among a file's rows: below titles and units, above totals and notes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, filterfalse
from typing import Any

import numpy as np

from spridge_exp.readers.selection import TableFormat
from spridge_exp.readers.tables.cells import BLANKS, Cells, is_value, spell_stored
from spridge_exp.readers.tables.producers import find_producer
from spridge_exp.readers.text import (
    bare_name,
    contains,
    find_name,
    is_missing,
    is_number,
    parse_numbers,
)
from spridge_exp.readers.time.parsing import is_clock, is_time
from spridge_exp.support.types import Notes
from spridge_exp.support.words import counted, listing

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
# A column with a bare name of this pattern holds the names of the samples.
SAMPLE = re.compile(
    r"(sample|specimen|spectrum|echantillon|probe|file|row)?(s|id|names?|no|nr|number|code|label)?"
)
_LONGEST_PREAMBLE = 500
_STATEMENT = re.compile(r"[:=] |^\D* [-+]?[\d.]+$")  # Examples are "Site: Bay" and "Depth 12.5".
_LISTED_COLUMN = re.compile(r"(?i)\W*col(?:umn)?\W*(\d+)\W+(\w.*)")  # as in "# Column 3: Level"
SAY_WHERE = "If the table is misread, give its `first_line`, or name its `columns`."


@dataclass(frozen=True)
class RawTable:
    """A raw table has its columns named and its rows found, but its cells are not yet parsed.

    `text` and `stored` are as in `Cells`, so a column's content is read by `cells` or `numbers`.
    """

    names: list[str]
    units: list[str]  # They come from the row below the header, or are empty.
    text: np.ndarray
    stored: list[Any]
    lines: np.ndarray
    preamble: list[str]  # These are the lines above the data, other than its header.

    def __getitem__(self, rows: np.ndarray) -> "RawTable":
        """Return the table with only the rows that a mask picks."""
        return replace(self, text=self.text[rows], lines=self.lines[rows])

    def without(self, columns: set[int]) -> "RawTable":
        """Return the table without some columns."""
        if not columns:
            return self
        kept = [column not in columns for column in range(len(self.names))]
        names, units, stored = (
            list(compress(each, kept)) for each in (self.names, self.units, self.stored)
        )
        return RawTable(names, units, self.text[:, kept], stored, self.lines, self.preamble)

    def column(self, name: object) -> int:
        """Return the position of the column that the user means by a name."""
        try:
            return self.names.index(find_name(self.names, name, "column"))
        except ValueError as error:
            raise ValueError(f"{error} {SAY_WHERE}") from None

    def find(self, pattern: str) -> list[int]:
        """Return the positions of the columns whose bare names match a pattern."""
        return [i for i, name in enumerate(self.names) if re.fullmatch(pattern, bare_name(name))]

    def cells(self, column: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the text of a column's cells, or of those in some rows."""
        if self.stored[column]:
            return spell_stored(self.stored[column], self.lines[rows])
        return self.text[rows, column]

    def sample(self, column: int) -> list[str]:
        """Return up to twenty cells from all over a column, none of which is missing."""
        rows = np.flatnonzero(self.text[:, column] != "")
        return list(filterfalse(is_missing, self.cells(column, rows[:: len(rows) // 20 + 1])))

    def kind(self, column: int) -> str:
        """Return what most of a column holds: "number", "clock", "date", "text" or "empty"."""
        cells = self.sample(column)
        for kind, test in ("number", is_number), ("clock", is_clock), ("date", is_time):
            if 2 * sum(map(test, cells)) > len(cells):
                return kind
        return "text" if cells else "empty"

    def parse(self, column: int, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's numbers, with NaN where it has none, and the mask of its words."""
        if self.stored[column]:
            values = np.asarray(self.stored[column], float)[self.lines - 2]
            return values, np.zeros(len(values), bool)
        return parse_numbers(self.text[:, column], decimal)

    def numbers(self, column: int, decimal: str) -> np.ndarray:
        """Return a column's numbers, and refuse any word among them."""
        values, is_text = self.parse(column, decimal)
        if is_text.any():
            row = is_text.argmax()
            raise ValueError(
                f"{self.text[row, column]!r} on line {self.lines[row]}, in {self.names[column]}, "
                "is not a number. Correct it or leave the cell empty."
            )
        return values


def find_table(cells: Cells, form: TableFormat, notes: Notes) -> RawTable:
    """Return the table in a file's cells, by finding its first row of data and then its header."""
    text, middle = cells.text, len(cells.text) // 2
    # The lower half of the file shows which columns are in use, and which hold values or dates.
    sample = text[middle:][:: (len(text) - middle) // 25 + 1]
    used = (sample != "").mean(axis=0) > 0.5
    valued = np.array(list(map(_mostly_values, sample.T.tolist())))
    if not valued.any():
        raise ValueError(f"It has no rows of numbers. {SAY_WHERE}")
    dated = [
        column
        for column in np.flatnonzero(valued)[:50]
        if all(is_time(cell) and not is_number(cell) for cell in sample[:, column])
    ]
    widest = cells.widths[middle:].max()

    def count(row: int) -> tuple[int, int]:
        """Return how many values and how many words a row has in the columns of values."""
        found = list(filterfalse(is_missing, text[row, valued]))
        values = sum(map(is_value, found))
        return values, len(found) - values

    def is_full(row: int) -> bool:
        """Return whether a row spans the table. An index column often has no name, though."""
        if cells.separator == BLANKS:
            return cells.widths[row] >= used.sum() - 1
        filled = text[row, 1:] != ""
        return filled.any() and filled[(used & valued)[1:]].all()

    def is_data(row: int) -> bool:
        """Return whether a row is one of the table's rows of values."""
        values, words = count(row)
        is_title = not (is_full(row) or is_value(text[row, 0]))  # An example is "Station,44014".
        # A small table of its own may come first, such as one of the position.
        wider = cells.separator and cells.widths[row] > widest
        undated = any(is_number(cell) and not is_time(cell) for cell in text[row, dated])
        return values > 0 and not (words or is_title or wider or undated)

    # The header is among the rows above the first row of data, unless the names are given.
    top = range(min(len(text), _LONGEST_PREAMBLE))
    start = next(filter(is_data, top), len(top))
    columns = form.columns or _listed_columns(list(map(" ".join, text[:start])), used.sum())
    if columns:
        header = None
    elif form.first_line and start:
        header = 0
    else:
        full = {row: text[row].tolist() for row in range(start) if is_full(row) or len(used) == 1}
        fitting = {row for row in full if _fits_the_data(cells, row, start)}
        header = _choose_header(full, fitting, count)
        if header is None and start < len(text) and is_axis(text[start].tolist()):
            header = start

    # The table is the rows below it, less repeated headers, comments, totals and footnotes.
    keep = np.arange(len(text)) >= (start if header is None else header + 1)
    has_units = False
    if header is not None:
        has_units = header + 1 < start and _is_units(text[header + 1].tolist())
        for row in range(header, start):  # These rows come again where files were joined.
            if row == header or not count(row)[0]:
                again = np.flatnonzero(text[:, 0] == text[row, 0])
                keep[again[(text[again] == text[row]).all(axis=1)]] = False
    elif not columns:
        notes.append("There is no header, so the columns are named by position.")
    for row in np.flatnonzero(keep & _is_comment(text)).tolist():
        keep[row] = is_missing(text[row, 0]) or not count(row)[1]  # "#N/A" is no comment.
    for row in np.flatnonzero(keep)[::-1].tolist():
        label = next(filter(None, text[row]))
        is_footnote = not (count(row)[0] or is_missing(label) or is_full(row))
        if not (is_footnote or _TOTAL.fullmatch(label)):
            break
        keep[row] = False
        notes.append(f"Left out line {cells.lines[row]} ({label[:40]!r}), below the data.")
    if not keep.any():
        raise ValueError(f"It has no rows of numbers. {SAY_WHERE}")
    return _cut_out(cells, header, has_units, keep, notes, columns)


def table_below(cells: Cells, header: int, notes: Notes) -> RawTable:
    """Return every row below a known header but the comments, whether or not it holds a number."""
    keep = ~_is_comment(cells.text)
    keep[: header + 1] = False
    if not keep.any():
        raise ValueError("It has no rows below its header.")
    return _cut_out(cells, header, False, keep, notes)


def align_header(cells: Cells, notes: Notes) -> Cells:
    """Give the header an empty first cell if the rows have names, as from R's `write.table`."""
    text, widths = cells.text, cells.widths
    header = max(np.flatnonzero(widths != widths[-1]), default=len(text))
    if header >= min(len(text) - 2, _LONGEST_PREAMBLE) or widths[header] != widths[-1] - 1:
        return cells
    names, rows = text[header, : widths[header]].tolist(), text[header + 1 :, : widths[-1]]
    labels = rows[:, 0].tolist()
    signs = (
        is_axis(names) or not all(map(is_value, names)),
        not SAMPLE.fullmatch(bare_name(names[0])),  # Otherwise it is the last name that is missing.
        len(set(labels)) == len(labels),
        all(label.isdigit() or not is_value(label) for label in labels),
        not re.fullmatch(r"\d{4,}", labels[0]),  # Such labels are years or dates.
        # A closing separator, a time of day or a decimal comma also makes a cell too many.
        (rows[:, -1] != "").any(),
        not is_clock(rows[0, 1]),
        cells.separator != "," or contains(rows, ".").any(),
        # Rows as short as the header show that a column was added on the way.
        widths[header] not in widths[:header],
    )
    if all(signs):
        notes.append(
            "The header is a cell short, so the first column was taken as the rows' names."
        )
        text[header] = np.roll(text[header], 1)
        widths[header] += 1
    return cells


def is_axis(row: list[str]) -> bool:
    """Return whether a row without words is still a header, of wavelengths or numbered columns."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in row if is_number(cell)])
    except ValueError:
        return False
    return len(steps) > 1 and (all(steps > 0) or all(steps < 0)) and not any(map(is_time, row))


def _is_comment(text: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that start with #."""
    return np.strings.startswith(text[:, 0], "#")


def _mostly_values(column: list[str]) -> bool:
    """Return whether at least half of the cells that hold anything are numbers or times."""
    filled = list(filterfalse(is_missing, column))
    return 2 * sum(map(is_value, filled)) >= len(filled) > 0


def _is_units(row: list[str]) -> bool:
    """Return whether at least half of the cells that hold anything are units."""
    filled = [cell.lstrip("# ") for cell in row if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)


def _listed_columns(lines: list[str], width: int) -> list[str]:
    """Return the names from lines that number all the columns, or none if there are no such."""
    listed = list(filter(None, map(_LISTED_COLUMN.fullmatch, lines)))
    is_whole = [int(line[1]) for line in listed] == list(range(1, width + 1))
    return [line[2].strip() for line in listed] if is_whole else []


def _fits_the_data(cells: Cells, row: int, start: int) -> bool:
    """Return whether a row can name the columns of the data, which begins at the row `start`."""
    if _is_comment(cells.text[[row]])[0] and _STATEMENT.search(" ".join(cells.text[row]).strip()):
        return False
    if cells.separator != BLANKS or start == len(cells.text):
        return True
    # One name may stand over a date and its time of day.
    unnamed = cells.widths[start] - sum(map(bool, _labels(cells, row)))
    return unnamed in (0, is_clock(cells.text[start, 1]))


def _choose_header(
    rows: dict[int, list[str]], fitting: set[int], count: Callable[[int], tuple[int, int]]
) -> int | None:
    """Return the likeliest header among the full rows above the data, if there is one.

    A comment can be the header only if it is one of the rows that are `fitting`.
    """
    named = [row for row in rows if re.search(r"\w", "".join(rows[row]))]
    known = [row for row in named if " " in find_producer(rows[row]).signature]

    def merit(row: int) -> tuple[int, ...]:
        values, words = count(row)
        filled = list(filter(None, rows[row]))
        return (
            row in fitting,
            row in known,
            2 * len(set(filled)) > len(filled),  # Repeated names are those of groups of columns.
            not rows[row][0].startswith("#"),
            words,
            # Of rows of words the last is the header. Of rows with numbers it is the first, since
            # a later one is data with a slip in it.
            -row if values else row,
        )

    others = [
        row
        for row in named
        if not (row - 1 in rows and _is_units(rows[row]))
        and (row in fitting or not rows[row][0].startswith(("#", "%")))
    ]
    return max(known + others, key=merit, default=None)


def _cut_out(
    cells: Cells,
    header: int | None,
    has_units: bool,
    keep: np.ndarray,
    notes: Notes,
    columns: Sequence[str] = (),
) -> RawTable:
    """Return the rows to keep as a table, less the columns with neither a name nor a cell.

    The names are those of the `header`, or else the `columns` if there are any.
    """
    text = cells.text[keep]
    names = units = [""] * text.shape[1]
    filled = (text != "").any(axis=0)
    if columns:
        if len(columns) > len(names) or (not cells.separator and filled[len(columns) :].any()):
            raise ValueError(f"`columns` has {len(columns)} names for {filled.sum()} columns.")
        names = [*columns, *names[len(columns) :]]
    elif header is not None:
        names = _labels(cells, header)
        # Between blanks, units that outnumber the names cannot be lined up with them.
        if has_units and (cells.separator != BLANKS or np.diff(cells.widths)[header] <= 0):
            units = _labels(cells, header + 1)
    if any(names):
        width = max(column + 1 for column, name in enumerate(names) if name)
        one_more = (cells.widths[keep] == width + 1).all()
        if cells.separator == BLANKS and one_more and is_clock(text[0, 1]):
            # One name stands over both a date and its time of day.
            names, units = ([row[0], "", *row[1:-1]] for row in (names, units))
        elif cells.separator:
            _check_widths(cells, keep, names, width, notes)
    empty = {column for column, name in enumerate(names) if not (name or filled[column])}
    names = [name or f"Unnamed: {column}" for column, name in enumerate(names)]
    # A comment between blanks may be a remark that only happens to have a word for each column.
    is_doubtful = cells.separator == BLANKS and _is_comment(cells.text)[header or 0]
    above = [cells.text[row] for row in range(keep.argmax()) if row != header or is_doubtful]
    preamble = cells.above + _statements(above)
    table = RawTable(names, units, text, cells.stored, cells.lines[keep], preamble)
    return table.without(empty)


def _labels(cells: Cells, row: int) -> list[str]:
    """Return a header or a row of units, without the mark that makes it a comment."""
    first, *others = cells.text[row]
    if cells.separator == BLANKS and first in ("#", "%"):
        return [*others, ""]
    return [" ".join(cell.split()) for cell in [first.lstrip("#"), *others]]


def _check_widths(
    cells: Cells, keep: np.ndarray, names: list[str], width: int, notes: Notes
) -> None:
    """Refuse rows whose cells may have slid under the wrong names."""
    short = keep & (cells.widths < width)
    wrong = keep & (cells.text[:, width:] != "").any(axis=1)
    if cells.separator == BLANKS:
        # Between blanks any cell may be the missing one, unless a producer omits the last.
        if names[width - 1].lower() == find_producer(names).optional:
            short &= cells.widths < width - 1
        wrong |= short
    if wrong.any():
        row = wrong.argmax()
        problem = (
            f"Line {cells.lines[row]} has {counted(cells.widths[row], 'cell')}, but the header "
            f"names {width}."
        )
        if cells.separator == ",":
            problem += " With decimal commas, separate the cells by semicolons."
        raise ValueError(f"{problem} {SAY_WHERE}")
    if short.any():
        notes.append(
            f"Lines shorter than the header lack its last cells: {listing(cells.lines[short])}."
        )


def _statements(rows: list[np.ndarray]) -> list[str]:
    """Return rows above a table as lines of text. Names over their values become "name: value"."""
    lines = []
    names: list[str] = []
    for row in rows:
        filled = list(filter(None, row))
        has_numbers = any(map(is_number, filled))
        if has_numbers and len(filled) == len(names) > 2:
            lines += list(map(": ".join, zip(names, filled, strict=True)))
        else:
            lines.append((": " if len(filled) == 2 else " ").join(filled).replace("::", ":"))
            names = [] if has_numbers else filled
    return lines
