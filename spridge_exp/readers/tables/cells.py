"""Text, a workbook or Parquet is turned here into a rectangle of cells."""

import codecs
import csv
import datetime
import re
import warnings
import zipfile
from bisect import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from spridge_exp.readers.files import File
from spridge_exp.readers.selection import TableFormat
from spridge_exp.readers.text import is_number, tidy
from spridge_exp.readers.time.parsing import is_time
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.memory import require
from spridge_exp.support.types import Notes

_NumberedRows = Iterator[tuple[int, list[str]]]  # Each row comes with its line number.

BLANKS = " "
_TEXT = np.dtypes.StringDType()
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_BYTES_PER_CHARACTER = 10  # The text, its lines, the cells and the numbers are all alive at once.
_FROM_PYTHON = "Fit it from Python as a memory-mapped array."
_BYTES_PER_LINE = 200  # A line takes so many, however short it is.
_SHEET_ROWS = 2**20  # Excel has no more. A file may claim any number of empty ones.
_BLOCK_ROWS = 256
_HEADER_ROWS = 100  # The names of the columns are looked for in so many.
_USUAL_COLUMNS = 100  # Beyond so many, a sheet's empty columns are left out.
_LINE_END = re.compile("\r\n?|\n")
_SOME_NUMBER = "0e0"  # This reads as a number under either decimal mark.


@dataclass(frozen=True)
class Cells:
    """The cells are a file's rows that hold something, trimmed, and padded to one width.

    Parquet's columns of numbers stay numbers, in `stored`. Beyond the first row and the first
    column, their `text` shows only which cells hold a number, as that is all that a layout needs.
    """

    text: np.ndarray
    lines: np.ndarray  # Each row has this line number in the file.
    widths: np.ndarray  # Each row had this length before it was padded.
    separator: str | None  # This is None unless the file is text.
    stored: list[Any]  # Each column has an Arrow array of its numbers, or None.
    above: list[str] = field(default_factory=list)  # These lines come before the user's first line.
    spellings: dict[str, str] = field(default_factory=dict)  # They give a name as it was written.

    def turned(self, decimal: str) -> "Cells":
        """Return the cells with columns for rows, less titles and notes, which fill few cells."""
        text = self.text.copy()
        for column, numbers in enumerate(self.stored):
            if numbers:
                text[1:, column] = spell_stored(numbers, self.lines[1:], decimal)
        filled = (text != "").sum(axis=1)
        text = text[2 * filled > filled.max()].T
        return _rectangle(text, [None] * text.shape[1])


def read_cells(file: File, form: TableFormat, notes: Notes) -> Cells:
    """Return the cells of a file, from the first line of its table on if the user gives that."""
    if file.is_array:
        raise ValueError("It is NetCDF, GRIB or Zarr, and a table must be text, xlsx or Parquet.")
    decimal, skipped = form.decimal or ".", (form.first_line or 1) - 1
    if file.kind == "parquet":
        return _read_parquet(file, decimal)
    if file.kind == "xlsx":
        sheet, separator = _sheet_rows(file, decimal, notes), None
        above, written = list(map(" ".join, sheet[:skipped])), sheet[skipped:]
        rows: _NumberedRows = enumerate((list(map(tidy, row)) for row in written), skipped + 1)
    else:
        text = _read_text(file, form.encoding, notes)
        lines = _LINE_END.split(tidy(text))
        declared = re.fullmatch(r'(?i)"?sep=(.)"?\W*', lines[0])  # Excel obeys such a line.
        if declared:
            lines[0] = ""
        above = lines[:skipped]
        lines[:skipped] = [""] * len(above)  # The other lines keep their numbers.
        separator = declared[1] if declared else _find_separator(lines)
        rows = _split(lines, separator)
        end = skipped + _HEADER_ROWS
        top = _LINE_END.split(text.lstrip("\ufeff"), end)[skipped:end]
        written = [[cell.strip('"') for cell in line.split(separator)] for line in top]
    cells = _pack(rows, separator, skipped)
    return replace(cells, above=above, spellings=_spellings(written[:_HEADER_ROWS]))


def _spellings(rows: list[list[str]]) -> dict[str, str]:
    """Return the cells that tidying changes, such as m² and µm, by their tidy text."""
    return {
        " ".join(tidy(cell).split()): cell
        for cell in chain(*rows)
        if not cell.isascii() or " " in cell
    }


def _check_cell_count(count: int) -> None:
    """Refuse a table that has more cells than the limit."""
    if count > LIMITS.table_cells:
        raise ValueError(f"It has over {LIMITS.table_cells:,.0f} cells, the limit. {_FROM_PYTHON}")


def spell_stored(column: Any, lines: np.ndarray, decimal: str = ".") -> np.ndarray:
    """Return the text of a Parquet column at some lines, where line 1 is the header."""
    values = column.take(lines - 2).to_pylist()
    return np.array([tidy(_spell(value, decimal)).strip() for value in values], _TEXT)


def _read_text(file: File, encoding: str | None, notes: Notes) -> str:
    """Return a file's text, unless it is too large. A byte order mark overrules `encoding`."""
    require(_BYTES_PER_CHARACTER * file.path.stat().st_size, "Reading it", _FROM_PYTHON)
    content = file.path.read_bytes()
    for name, high_bytes in ("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2]):
        if not encoding and high_bytes.count(0) > 0.8 * len(high_bytes):
            encoding = name
    marked = (name for marks, name in _BYTE_ORDER_MARKS.items() if content.startswith(marks))
    encoding = next(marked, encoding)
    if encoding:
        try:
            text = content.decode(encoding)
        except LookupError:
            raise ValueError(
                f"encoding={encoding} is unknown. Use a name such as utf-8, cp1252 or gbk."
            ) from None
        except UnicodeError as error:
            raise ValueError(
                f"The text is not {encoding} ({error}). Set `encoding=cp1252`."
            ) from None
    else:
        # Digits are the same in every code page, so a wrong guess here can only garble names.
        text, guessed = re.subn(
            "[\udc80-\udcff]",
            lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
            content.decode(errors="surrogateescape"),
        )
        if guessed:
            notes.append(
                "The text is not UTF-8 and was read as cp1252. If names look wrong, "
                "set `encoding=cp1251`."
            )
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 2:
        raise ValueError("It is not text, xlsx, Parquet, NetCDF, GRIB or Zarr.")
    line_count = max(map(text.count, "\r\n"))
    _check_cell_count(line_count + max(map(text.count, ",;\t|")))
    require(_BYTES_PER_LINE * line_count, "Reading it", _FROM_PYTHON)
    return text


def _split(lines: Iterable[str], separator: str) -> _NumberedRows:
    """Yield the cells of each row, with the number of the line on which it starts."""
    if separator == BLANKS:
        lines = (line.replace("\t", BLANKS).strip() for line in lines)
    # The line ends go back in, as a quoted cell may span lines.
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number + 1 and any(cell.count(separator) > 2 for cell in row):
                raise csv.Error  # A stray quote has swallowed whole rows.
            yield number, row
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Line {number} opens a quote that it does not close.") from None


def _find_separator(lines: list[str]) -> str:
    """Return the separator that leaves the most text in cells that are numbers or times."""
    filled = list(filter(str.strip, lines))
    sample = [line[:2000] for line in filled[:: len(filled) // 40 + 1]]

    def score(separator: str) -> int:
        rows = (row for line in sample for _, row in _split([line], separator) if len(row) > 1)
        length = len("".join(filter(is_value, map(str.strip, chain(*rows)))))
        # A time such as "1 Jan 2001 15:00" also falls into good cells at its blanks.
        return int(0.9 * length) if separator == BLANKS else length

    best = max(_SEPARATORS, key=score)
    if best == BLANKS and score("\t") and _has_blanks_in_cells(filled):
        return "\t"
    if score(best):
        return best
    # There are words alone, as in a file of columns and their terms.
    return max(",;\t|", key=lambda separator: sum(separator in line for line in sample))


def _has_blanks_in_cells(lines: list[str]) -> bool:
    """Return whether tabs give a header as many cells as its rows, and blanks do not."""
    tabs = lines[len(lines) // 2].count("\t")
    alike = [line for line in lines[:_HEADER_ROWS] if line.count("\t") == tabs]
    return tabs > 0 and len({len(line.split()) for line in alike}) > 1


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a time, rather than a word."""
    return is_number(cell) or is_time(cell)


def _spell(value: object, decimal: str) -> str:
    """Return the text of a value from a workbook or from Parquet."""
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def _read_parquet(file: File, decimal: str) -> Cells:
    """Return the cells of a Parquet file, with the names of its columns as the first row."""
    from pyarrow import ArrowException, parquet, types

    try:
        with parquet.ParquetFile(file.path) as source:
            count = source.metadata.num_rows * source.metadata.num_columns
            _check_cell_count(count)
            require(20 * _BYTES_PER_CHARACTER * count, "Reading it", _FROM_PYTHON)
            table = source.read()
    except (ArrowException, OSError) as error:
        raise ValueError(f"The file is damaged or incomplete ({error}).") from None
    text = np.full((len(table) + 1, table.num_columns), _SOME_NUMBER, _TEXT)
    # pandas stores an index without a name like this.
    text[0] = [
        re.sub(r"__index_level_\d+__", "", tidy(name)).strip() for name in table.column_names
    ]
    stored = []
    for index, column in enumerate(table.columns):
        is_numeric = types.is_floating(column.type) or types.is_integer(column.type)
        stored.append(column if is_numeric else None)
        lines = np.arange(2, len(text) + 1)
        if is_numeric and index:
            lines = lines[(lines == 2) | np.isnan(column)]
        text[lines - 1, index] = spell_stored(column, lines, decimal)
    return replace(_rectangle(text, stored), spellings=_spellings([table.column_names]))


def _sheet_rows(file: File, decimal: str, notes: Notes) -> list[list[str]]:
    """Return the rows of the first visible sheet that holds numbers."""
    import openpyxl

    with file.path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # It warns of styles, which we ignore.
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # Some programs declare too small a sheet.
                rows = _used_columns(sheet.values, decimal)
                if len(sheets) > 1:
                    if sum(any(map(is_number, row)) for row in rows) < 2:
                        continue
                    notes.append(f"Read the sheet {sheet.title!r}, the first with numbers.")
                return rows
        except (OSError, KeyError, SyntaxError, zipfile.BadZipFile) as error:
            raise ValueError(f"The workbook is damaged ({error}).") from None
    raise ValueError("No sheet holds a table of numbers.")


def _used_columns(sheet: Iterable[tuple], decimal: str) -> list[list[str]]:
    """Return the text of a sheet's rows, without the empty columns before a far stray cell."""
    rows = []
    used: set[int] = set()
    for values in sheet:
        row = {i: _spell(value, decimal) for i, value in enumerate(values) if value is not None}
        rows.append(row)
        used.update(row)
        if len(rows) > _SHEET_ROWS:
            raise ValueError(f"A sheet has over {_SHEET_ROWS:,} rows, the limit. Save it as CSV.")
    columns = sorted(used.union(range(min(max(used, default=0), _USUAL_COLUMNS))))
    _check_cell_count(sum(map(bool, rows)) * len(columns))
    # A row ends at its last cell, so that one long row does not lengthen the others.
    ends = (bisect(columns, max(row, default=-1)) for row in rows)
    return [[row.get(i, "") for i in columns[:end]] for row, end in zip(rows, ends, strict=True)]


def _rectangle(text: np.ndarray, stored: list[Any]) -> Cells:
    """Return the cells of rows that are all of one width, less the empty rows."""
    kept = np.flatnonzero((text != "").any(axis=1))
    if not len(kept):
        raise ValueError("The file is empty.")
    return Cells(text[kept], kept + 1, np.full(len(kept), len(stored)), None, stored)


def _pack(rows: _NumberedRows, separator: str | None, skipped: int) -> Cells:
    """Pack rows a block at a time, as NumPy's strings take a quarter of the room of Python's."""
    filled = ((line, row) for line, row in rows if any(map(str.strip, row)))
    blocks, lines, widths = [], [], []
    widest = cell_count = 0
    while block := dict(islice(filled, _BLOCK_ROWS)):
        lengths = list(map(len, block.values()))
        lines += list(block)
        widths += lengths
        widest, cell_count = max(widest, *lengths), cell_count + sum(lengths)
        if len(lines) * widest > max(LIMITS.padded_cells, 10 * cell_count):
            raise ValueError(
                f"Line {lines[widths.index(widest)]} has {widest:,} cells, and the others have far "
                "fewer. Remove its stray cells or separators."
            )
        _check_cell_count(len(lines) * widest)
        columns = np.array(list(zip_longest(*block.values(), fillvalue="")), _TEXT)
        blocks.append(np.strings.strip(columns.T))
    if not blocks:
        raise ValueError("It ends before its `first_line`." if skipped else "The file is empty.")
    text = np.zeros((len(lines), widest), _TEXT)
    for start in range(0, len(lines), _BLOCK_ROWS):
        packed = blocks.pop(0)  # Each block is freed as soon as it has been copied.
        text[start : start + _BLOCK_ROWS, : packed.shape[1]] = packed
    return Cells(text, np.array(lines), np.array(widths), separator, [None] * widest)
