"""Tables as people save them: delimited text or xlsx."""

import difflib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from spridge_exp.readers.cells import read_cells, tidy
from spridge_exp.readers.files import File, Paths, counted, listing, open_files
from spridge_exp.readers.layout import Layout, find_layout
from spridge_exp.readers.numbers import as_number, find_decimal, missing_codes, parse_numbers

# The words spare users the quoting that a comma needs on Hydra's command line.
_DECIMALS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}


def read_table(
    path: Paths, *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read one table, indexed by line number, with remarks on the file in `attrs["notes"]`.

    A column of numbers becomes floats, NaN where missing. One that holds any other text stays text.
    """
    decimal = decimal_mark(decimal)
    files = open_files(path)
    if len(files) > 1:
        raise ValueError(f"{path} is {len(files)} files, and a table must be one.")
    notes: list[str] = []
    with naming(files[0]):
        layout = read_layout(files[0], decimal, encoding, notes)
        if twice := [name for name, count in Counter(layout.names).items() if count > 1]:
            raise ValueError(f"More than one column is named {listing(twice)}.")
        decimal = decimal or find_decimal(layout.text, layout.lines)
    columns, codes = {}, {}
    for name, cells in zip(layout.names, layout.text.T, strict=True):
        values, is_text = parse_numbers(cells, decimal)
        if not is_text.any():
            if (coded := missing_codes(values)).any():
                codes[name] = values[coded]
            columns[name] = np.where(coded, np.nan, values)
        elif 2 * is_text.sum() < len(cells):
            # Spelled plainly, so that whoever needs numbers here trips on the right cell.
            columns[name] = np.where(is_text, cells.astype(object), values.astype(str))
        else:
            columns[name] = cells.astype(object)
    if codes:
        found = np.concatenate(list(codes.values()))
        notes.append(
            f"Took {listing(f'{code:g}' for code in found)} for missing in "
            f"{counted(len(found), 'cell')} of {listing(codes)}."
        )
    frame = pd.DataFrame(columns, index=pd.Index(layout.lines, name="line"))
    frame.attrs["notes"] = [f"{files[0].name}: {note}" for note in notes]
    return frame


def find_columns(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """The frame's own spelling of each name, whatever the letter case and the blanks."""
    folded = {column: _folded(column) for column in frame.columns}
    counts = Counter(folded.values())
    spelled = {key: column for column, key in folded.items() if counts[key] == 1}
    found = [(name, name if name in folded else spelled.get(_folded(name))) for name in names]
    if absent := [name for name, column in found if column is None]:
        problem = f"There is no column {listing(absent)}. The columns are {listing(frame.columns)}."
        hints = [note for note in frame.attrs.get("notes", ()) if "`encoding" in note]
        raise ValueError(" ".join([problem, *hints]))
    return [str(column) for _, column in found]


def find_name(names: Iterable[object], name: object, kind: str) -> str:
    """The one of `names` that the user means by `name`."""
    known, wanted = [str(each) for each in names], str(name)
    for matches in (
        [each for each in known if each == wanted],
        [each for each in known if _folded(each) == _folded(wanted)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{wanted!r} fits more than one {kind}: {', '.join(matches)}.")
    close = difflib.get_close_matches(wanted, known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"There is no {kind} {wanted!r}{hint}. The {kind}s are {listing(known)}.")


def decimal_mark(decimal: str | None) -> str | None:
    if not isinstance(decimal, str | None) or decimal not in _DECIMALS:
        raise ValueError(f"`decimal={decimal}` must be comma or point.")
    return _DECIMALS[decimal]


def read_layout(file: File, decimal: str | None, encoding: str | None, notes: list[str]) -> Layout:
    if file.is_array:
        raise ValueError("It is NetCDF or GRIB, and a table must be text or xlsx.")
    return find_layout(read_cells(file, decimal, encoding, notes), notes)


@contextmanager
def naming(file: File) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None


def _folded(name: str) -> str:
    name = "".join(tidy(name).casefold().split())
    return name if (number := as_number(name)) is None else repr(number)  # 900 is 900.0
