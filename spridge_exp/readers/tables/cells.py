"""From text, a workbook or Parquet to a rectangle of text cells."""

import codecs
import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from spridge_exp.readers.files import File
from spridge_exp.readers.text import is_number, tidy
from spridge_exp.readers.time.parsing import is_time
from spridge_exp.support.memory import require

_NumberedRows = Iterator[tuple[int, list[str]]]

BLANKS = " "
_TEXT = np.dtypes.StringDType()
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_MARKS = {  # UTF-32 comes first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_PER_CHARACTER = 10  # the text, its lines, the cells and the numbers, all alive at once
_FROM_PYTHON = "Fit it from Python as a memory-mapped array."


@dataclass(frozen=True)
class Cells:
    """The rows that hold something, trimmed, and padded with empty cells to one width."""

    text: np.ndarray
    lines: np.ndarray  # each row's line number in the file
    widths: np.ndarray  # each row's length before padding
    separator: str | None  # None unless the file is text

    def turned(self) -> "Cells":
        """With columns for rows, less any titles and notes, which fill few cells."""
        filled = (self.text != "").sum(axis=1)
        text = self.text[2 * filled > filled.max()].T
        (kept,) = np.nonzero((text != "").any(axis=1))
        return Cells(text[kept], kept + 1, np.full(len(kept), text.shape[1]), None)


def read_cells(file: File, decimal: str | None, encoding: str | None, notes: list[str]) -> Cells:
    if file.is_array:
        raise ValueError("It is NetCDF, GRIB or Zarr, and a table must be text, xlsx or Parquet.")
    if file.kind == "xlsx":
        return _gather(_sheet_rows(file, decimal or ".", notes), None)
    if file.kind == "parquet":
        return _gather(_parquet_rows(file, decimal or "."), None)
    require(_BYTES_PER_CHARACTER * file.path.stat().st_size, f"Reading {file.name}", _FROM_PYTHON)
    lines = _decode(file.path.read_bytes(), encoding, notes).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines)
    return _gather(_split(lines, separator), separator)


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    for name, high_bytes in ("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2]):
        if not (marked or encoding) and high_bytes.count(0) > 0.8 * len(high_bytes):
            marked = name
    if codec := marked or encoding:
        try:
            text = content.decode(codec)
        except LookupError:
            raise ValueError(
                f"encoding={codec} is unknown. Use a name such as utf-8, cp1252 or gbk."
            ) from None
        except UnicodeError as error:
            raise ValueError(f"The text is not {codec} ({error}). Set `encoding=cp1252`.") from None
    else:
        # Digits are the same in every code page, so a wrong guess here can only garble names.
        text, guessed = re.subn(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"),
            content.decode("utf-8", "surrogateescape"),
        )
        if guessed:
            notes.append(
                "The text is not UTF-8 and was read as cp1252. If names look wrong, "
                "set `encoding=cp1251`."
            )
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 2:
        raise ValueError("It is not text, xlsx, Parquet, NetCDF, GRIB or Zarr.")
    return tidy(text).replace("\r\n", "\n").replace("\r", "\n")


def _split(lines: Iterable[str], separator: str) -> _NumberedRows:
    if separator == BLANKS:
        lines = (line.replace("\t", BLANKS).strip() for line in lines)
    # The line ends go back in, as a quoted cell may span lines.
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number + 1 and any(cell.count(separator) > 2 for cell in row):
                raise csv.Error  # a stray quote has swallowed whole rows
            yield number, row
            number = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Line {number} opens a quote that it does not close.") from None


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves the most text in cells that are whole numbers or times."""
    filled = [line for line in lines if line.strip()]
    sample = [line[:2000] for line in filled[:: len(filled) // 40 + 1]]

    def score(separator: str) -> int:
        rows = [row for line in sample for _, row in _split([line], separator) if len(row) > 1]
        cells = (cell.strip() for row in rows for cell in row)
        return sum(len(cell) for cell in cells if is_number(cell) or is_time(cell))

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # A time such as "1 Jan 2001 15:00" also falls into good cells at its blanks.
    scores[BLANKS] = int(0.9 * scores[BLANKS])
    if not any(scores.values()):  # words alone, as in a file of columns and their terms
        return max(",;\t|", key=lambda separator: sum(separator in line for line in sample))
    return max(scores, key=scores.__getitem__)


def _spell(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else tidy(str(value))


def _parquet_rows(file: File, decimal: str) -> _NumberedRows:
    from pyarrow import ArrowException, parquet

    try:
        stored = parquet.ParquetFile(file.path)
        count = stored.metadata.num_rows * stored.metadata.num_columns
        require(20 * _BYTES_PER_CHARACTER * count, f"Reading {file.name}", _FROM_PYTHON)
        # pandas stores an index without a name like this.
        yield (
            1,
            [re.sub(r"__index_level_\d+__", "", tidy(name)) for name in stored.schema_arrow.names],
        )
        batches = stored.iter_batches(256)
        rows = (
            row
            for batch in batches
            for row in zip(*(each.to_pylist() for each in batch.columns), strict=True)
        )
        yield from enumerate(([_spell(value, decimal) for value in row] for row in rows), start=2)
    except (ArrowException, OSError) as error:
        raise ValueError(f"The file is damaged or incomplete ({error}).") from None


def _sheet_rows(file: File, decimal: str, notes: list[str]) -> _NumberedRows:
    """The rows of the first visible sheet that holds numbers."""
    import openpyxl

    with file.path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs declare too small a sheet
                rows = [[_spell(value, decimal) for value in row] for row in sheet.values]
                if sum(any(map(is_number, row)) for row in rows) > 1 or len(sheets) == 1:
                    if len(sheets) > 1:
                        notes.append(f"Read the sheet {sheet.title!r}, the first with numbers.")
                    return enumerate(rows, start=1)
        except (OSError, KeyError, SyntaxError, zipfile.BadZipFile) as error:
            raise ValueError(f"The workbook is damaged ({error}).") from None
    raise ValueError("No sheet holds a table of numbers.")


def _gather(rows: _NumberedRows, separator: str | None) -> Cells:
    """Pack rows a block at a time: NumPy's strings take a quarter of the room of Python's."""
    filled = ((line, row) for line, row in rows if any(cell.strip() for cell in row))
    blocks, lines, widths = [], [], []
    while block := list(islice(filled, 256)):
        lines += [line for line, _ in block]
        widths += [len(row) for _, row in block]
        width = max(widths[-len(block) :])
        padded = [row + [""] * (width - len(row)) for _, row in block]
        blocks.append(np.strings.strip(np.array(padded, dtype=_TEXT)))
    if not blocks:
        raise ValueError("The file is empty.")
    text = np.zeros((len(lines), max(widths)), dtype=_TEXT)
    end = len(lines)
    while blocks:
        packed = blocks.pop()
        text[end - len(packed) : end, : packed.shape[1]] = packed
        end -= len(packed)
    return Cells(text, np.array(lines), np.array(widths), separator)
