"""Where the table is among a file's rows: below titles and units, above totals and footnotes."""

import re
from dataclasses import dataclass, replace

import numpy as np

from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.tables.cells import BLANKS, Cells
from spridge_exp.readers.tables.producers import find_producer
from spridge_exp.readers.text import is_missing, is_number, parse_numbers, split_units
from spridge_exp.readers.time.parsing import is_clock, is_time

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
SAMPLE = re.compile(
    r"(sample|specimen|spectrum|echantillon|probe|file|row)?(s|id|names?|no|nr|number|code|label)?"
)
_LONGEST_PREAMBLE = 500


@dataclass(frozen=True)
class RawTable:
    """A table's text. `units` holds the row below the header, or empty strings."""

    names: list[str]
    units: list[str]
    text: np.ndarray
    lines: np.ndarray
    above: list[str]  # the lines before the data that are not its header

    def __getitem__(self, rows: np.ndarray) -> "RawTable":
        return replace(self, text=self.text[rows], lines=self.lines[rows])

    def without(self, columns: set[int]) -> "RawTable":
        kept = [i for i in range(len(self.names)) if i not in columns]
        names, units = ([row[i] for i in kept] for row in (self.names, self.units))
        return replace(self, names=names, units=units, text=self.text[:, kept])

    def find(self, pattern: str) -> list[int]:
        """The columns whose bare names match."""
        bare = (split_units(name)[0] for name in self.names)
        return [column for column, name in enumerate(bare) if re.fullmatch(pattern, name)]

    def sample(self, column: int) -> list[str]:
        cells = self.text[:, column]
        cells = cells[cells != ""]
        return [cell for cell in cells[:: len(cells) // 20 + 1].tolist() if not is_missing(cell)]

    def kind(self, column: int) -> str:
        cells = self.sample(column)
        for kind, test in ("number", is_number), ("clock", is_clock), ("date", is_time):
            if 2 * sum(map(test, cells)) > len(cells):
                return kind
        return "text" if cells else "empty"

    def numbers(self, column: int, decimal: str) -> np.ndarray:
        values, is_text = parse_numbers(self.text[:, column], decimal)
        if is_text.any():
            row = is_text.argmax()
            raise ValueError(
                f"{self.text[row, column]!r} on line {self.lines[row]}, in {self.names[column]}, "
                "is not a number. Correct it or leave the cell empty."
            )
        return values


def find_layout(cells: Cells, notes: list[str]) -> RawTable:
    text, lines = cells.text, cells.lines
    tail = text[len(text) // 2 :]
    sample = tail[:: len(tail) // 25 + 1]
    # The lower half of the file shows which columns hold values.
    typed = np.array([_mostly_values(column) for column in sample.T.tolist()])
    if not typed.any():
        raise ValueError("It has no rows of numbers.")
    used = (sample != "").mean(axis=0) > 0.5
    widest = cells.widths[len(text) // 2 :].max()
    dated = [
        i
        for i in np.flatnonzero(typed)[:50]
        if all(is_time(cell) and not is_number(cell) for cell in sample[:, i].tolist())
    ]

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
        # A small table of its own may come first, such as one of the position.
        wider = cells.separator and cells.widths[row] > widest
        undated = any(is_number(cell) and not is_time(cell) for cell in text[row, dated].tolist())
        return values > 0 and not (words or titled or wider or undated)

    top = range(min(len(text), _LONGEST_PREAMBLE))
    start = next((row for row in top if is_data(row)), len(top))
    full = [row for row in range(start) if is_full(row) or text.shape[1] == 1]
    header = _choose_header({row: (text[row].tolist(), *content(row)) for row in full})
    if header is None and start < len(text) and is_axis(text[start].tolist()):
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
    above = [row for row in range(keep.argmax()) if row != header]
    layout = RawTable(names, units, text[keep], lines[keep], _statements(text[above].tolist()))
    if header is not None:
        layout = _match_widths(layout, cells.widths[keep], cells.separator, notes)
    return _name_columns(layout)


def below_header(cells: Cells, row: int, notes: list[str]) -> RawTable:
    """Every row below a known header but the comments, whether or not it holds a number."""
    names = _labels(cells.text[row].tolist(), cells.separator)
    keep = (np.arange(len(cells.text)) > row) & ~np.strings.startswith(cells.text[:, 0], "#")
    if not keep.any():
        raise ValueError("It has no rows below its header.")
    layout = RawTable(names, [""] * len(names), cells.text[keep], cells.lines[keep], [])
    return _name_columns(_match_widths(layout, cells.widths[keep], cells.separator, notes))


def with_row_names(cells: Cells, notes: list[str]) -> Cells:
    """R's write.table gives each row a name, and the header no cell for it."""
    text, widths = cells.text, cells.widths
    header = int(np.flatnonzero(np.append(True, widths != widths[-1]))[-1]) - 1
    if not 0 <= header < min(len(text) - 2, _LONGEST_PREAMBLE) or widths[header] != widths[-1] - 1:
        return cells
    names, rows = text[header, : widths[header]].tolist(), text[header + 1 :, : widths[-1]]
    labels = rows[:, 0].tolist()
    signs = (
        is_axis(names) or not all(map(_is_value, names)),
        not SAMPLE.fullmatch(split_units(names[0])[0]),  # or it is the last name that lacks
        len(set(labels)) == len(labels),
        all(label.isdigit() or not _is_value(label) for label in labels),
        not re.fullmatch(r"\d{4,}", labels[0]),  # years or dates
        # A closing separator, a time of day or a decimal comma also makes a cell too many.
        (rows[:, -1] != "").any() and not is_clock(rows[0, 1]),
        cells.separator != "," or (np.strings.find(rows, ".") >= 0).any(),
    )
    # Rows as short as the header show that a column was added on the way.
    if not all(signs) or widths[header] in widths[:header]:
        return cells
    notes.append("The header is a cell short, so the first column was taken as the rows' names.")
    text[header], widths[header] = np.roll(text[header], 1), widths[-1]
    return cells


def _statements(rows: list[list[str]]) -> list[str]:
    """Rows above a table as lines of text. Names over a row of values become "name: value"."""
    lines, names = [], list[str]()
    for row in rows:
        filled = [cell for cell in row if cell]
        if len(filled) == len(names) > 2 and any(map(is_number, filled)):
            lines += [f"{name}: {cell}" for name, cell in zip(names, filled, strict=True)]
        else:
            lines.append((": " if len(filled) == 2 else " ").join(filled).replace("::", ":"))
            names = [] if any(map(is_number, filled)) else filled
    return lines


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _mostly_values(column: list[str]) -> bool:
    filled = [cell for cell in column if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(_is_value, filled)) >= len(filled)


def _is_units(row: list[str]) -> bool:
    filled = [cell.lstrip("# ") for cell in row if cell]
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in filled) >= len(filled)


def is_axis(row: list[str]) -> bool:
    """Whether a row without words is still a header: wavelengths, or numbered columns."""
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in row if is_number(cell)])
    except ValueError:
        return False
    ordered = len(steps) > 1 and bool((steps > 0).all() or (steps < 0).all())
    return ordered and not any(map(is_time, row))


def _choose_header(rows: dict[int, tuple[list[str], int, int]]) -> int | None:
    """The likeliest header of the full rows above the data, given with their values and words."""

    def merit(row: int) -> tuple[bool, bool, bool, int, int]:
        cells, values, words = rows[row]
        filled = [cell for cell in cells if cell]
        is_groups = 2 * len(set(filled)) <= len(filled)
        # Of rows of words the last is the header. Of rows with numbers it is the first, since
        # a later one is data with a slip in it.
        return (
            row in known,
            not is_groups,
            not cells[0].startswith("#"),
            words,
            -row if values else row,
        )

    named = [row for row in rows if any(re.search(r"\w", cell) for cell in rows[row][0])]
    known = [row for row in named if " " in find_producer(rows[row][0]).signature]
    choices = known + [row for row in named if not (row - 1 in rows and _is_units(rows[row][0]))]
    return max(choices, key=merit, default=None)


def _labels(row: list[str], separator: str | None) -> list[str]:
    """A header or a row of units, without the mark that makes it a comment."""
    if separator == BLANKS and row[0] in ("#", "%"):
        return [*row[1:], ""]
    return [" ".join(cell.split()) for cell in [row[0].lstrip("#"), *row[1:]]]


def _match_widths(
    layout: RawTable, widths: np.ndarray, separator: str | None, notes: list[str]
) -> RawTable:
    """Refuse rows whose cells may have slid under the wrong names."""
    names, text, lines = layout.names, layout.text, layout.lines
    width = max((column + 1 for column, name in enumerate(names) if name), default=0)
    if separator == BLANKS and (widths == width + 1).all() and is_clock(text[0, 1]):
        # One name stands over both a date and its time of day.
        names, units = ([row[0], "", *row[1:-1]] for row in (names, layout.units))
        return replace(layout, names=names, units=units)
    if separator is None:
        return layout
    optional = separator == BLANKS and names[width - 1].lower() == find_producer(names).optional
    short = widths < width - optional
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


def _name_columns(layout: RawTable) -> RawTable:
    """Drop the columns with neither a name nor a cell, and name the others."""
    filled = (layout.text != "").any(axis=0)
    kept = [column for column, name in enumerate(layout.names) if name or filled[column]]
    names = [layout.names[column] or f"Unnamed: {column}" for column in kept]
    text = layout.text if len(kept) == len(filled) else layout.text[:, kept]
    return replace(layout, names=names, units=[layout.units[i] for i in kept], text=text)
