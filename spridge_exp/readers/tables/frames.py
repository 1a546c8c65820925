"""Tables as people save them: delimited text, xlsx or Parquet."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from spridge_exp.readers.files import Paths, counted, listing, naming, open_files
from spridge_exp.readers.tables.cells import read_cells
from spridge_exp.readers.tables.layout import (
    SAMPLE,
    RawTable,
    below_header,
    find_layout,
    is_axis,
    with_row_names,
)
from spridge_exp.readers.text import (
    decimal_mark,
    find_decimal,
    folded,
    is_missing,
    is_number,
    missing_codes,
    numbered,
    parse_numbers,
)


def read_table(
    path: Paths,
    wanted: Sequence[str] = (),
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    is_header: Callable[[list[str]], bool] | None = None,
) -> pd.DataFrame:
    """Read one table, indexed by line number, with remarks on the file in `attrs["notes"]`.

    A column of numbers becomes floats, NaN where missing. One that holds any other text stays text.
    The table is turned if the `wanted` columns are rows in it. If another column names the samples,
    it is the second level of the index. A row that `is_header` accepts settles where the table is.
    """
    decimal = decimal_mark(decimal)
    files = open_files(path)
    if len(files) > 1:
        raise ValueError(f"{path} is {len(files)} files, and a table must be one.")
    notes: list[str] = []
    with naming(files[0]):
        cells = with_row_names(read_cells(files[0], decimal, encoding, notes), notes)
        if turned := _is_turned(cells.text, wanted):
            notes.append("Took each column as a sample, and the first as the variables' names.")
        headers = (i for i, row in enumerate(cells.text) if is_header and is_header(row.tolist()))
        if not is_header or (header := next(headers, None)) is None:
            layout = find_layout(cells.turned() if turned else cells, notes)
        else:
            layout = below_header(cells, header, notes)
        if twice := [name for name, count in Counter(layout.names).items() if count > 1]:
            raise ValueError(f"More than one column is named {listing(twice)}.")
        decimal = decimal or find_decimal(layout.text, layout.lines)
    columns, codes = {}, {}
    for name, text in zip(layout.names, layout.text.T, strict=True):
        values, is_text = parse_numbers(text, decimal)
        if not is_text.any():
            if (coded := missing_codes(values)).any():
                codes[name] = values[coded]
            columns[name] = np.where(coded, np.nan, values)
        elif 2 * is_text.sum() < len(text):
            # Spelled plainly, so that whoever needs numbers here trips on the right cell.
            columns[name] = np.where(is_text, text.astype(object), values.astype(str))
        else:
            columns[name] = text.astype(object)
    if codes:
        found = np.concatenate(list(codes.values()))
        notes.append(
            f"Took {listing(f'{code:g}' for code in found)} for missing in "
            f"{counted(len(found), 'cell')} of {listing(codes)}."
        )
    index = pd.Index(layout.lines, name="column" if turned else "line")
    if (samples := _samples(layout, wanted)) is not None:
        index = pd.MultiIndex.from_arrays([index, pd.Index(samples.tolist(), name="sample")])
    frame = pd.DataFrame(columns, index)
    frame.attrs["notes"] = [f"{files[0].name}: {note}" for note in notes]
    return frame


def _is_turned(text: np.ndarray, wanted: Sequence[str]) -> bool:
    """Whether the first column holds the wanted names, other than as the start of a header."""
    asked, first = set(map(folded, wanted)), text[:, 0].tolist()
    rows = [row for row, cell in enumerate(first) if folded(cell) in asked]
    if len(asked) > 1 or not rows:
        return 2 * len({first[row] for row in rows}) > len(asked) > 1
    values = [cell for cell in text[rows[0], 1:].tolist() if not is_missing(cell)]
    numbers = [cell for cell in first if is_number(cell)]
    if 2 * sum(map(is_number, values)) <= len(values):
        return False
    # A header of wavelengths is in order, and so may a target be: then names of samples tell.
    named = any(len(set(row)) > len(values) for row in text[: rows[0]].tolist())
    return 2 * len(numbers) < len(first) or (is_axis(numbers) and (named or not is_axis(values)))


def _samples(layout: RawTable, wanted: Sequence[str]) -> np.ndarray | None:
    """The column that is called a sample's name, or else the first of mostly distinct words."""
    asked = set(map(folded, wanted))
    sites = {name for family in numbered(layout.names) for name in family}
    spare = [
        i for i, name in enumerate(layout.names) if name not in sites and folded(name) not in asked
    ]
    called = [i for i in layout.find(SAMPLE.pattern) if i in spare and len(layout.names[i]) > 1]
    unnamed = [i for i in spare if layout.names[i].startswith("Unnamed: ")]
    worded = (i for i in spare if layout.kind(i) in ("text", "date"))
    distinct = (i for i in worded if 3 * len(set(layout.text[:, i].tolist())) >= len(layout.text))
    column = next(chain(called, distinct, unnamed), None)
    return None if column is None else layout.text[:, column]


def find_columns(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """The frame's own spelling of each name, whatever the letter case and the blanks."""
    keys = {column: folded(column) for column in frame.columns}
    counts = Counter(keys.values())
    spelled = {key: column for column, key in keys.items() if counts[key] == 1}
    found = [(name, name if name in keys else spelled.get(folded(name))) for name in names]
    if absent := [name for name, column in found if column is None]:
        problem = f"There is no column {listing(absent)}. The columns are {listing(frame.columns)}."
        hints = [note for note in frame.attrs.get("notes", ()) if "`encoding" in note]
        raise ValueError(" ".join([problem, *hints]))
    return [str(column) for _, column in found]
