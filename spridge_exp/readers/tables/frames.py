"""A whole table is read here as a data frame, such as spectra with their reference values.

Reference values that come in a table of their own, such as a laboratory's, are joined to it.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, filterfalse
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.readers.files import Paths, naming, open_files
from spridge_exp.readers.quality import is_stated, missing_codes, note_far_repeats, stated_codes
from spridge_exp.readers.selection import TableFormat
from spridge_exp.readers.tables.cells import read_cells
from spridge_exp.readers.tables.layout import (
    SAMPLE,
    SAY_WHERE,
    RawTable,
    align_header,
    find_table,
    is_axis,
    table_below,
)
from spridge_exp.readers.text import (
    find_decimal,
    folded,
    is_missing,
    is_number,
    numbered,
)
from spridge_exp.support.types import Arrays, Notes
from spridge_exp.support.words import counted, listing


def read_table(
    path: Paths,
    wanted: Sequence[str] = (),
    *,
    is_header: Callable[[list[str]], bool] | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Read one table, indexed by line number, with remarks on the file in `attrs["notes"]`.

    A column of numbers becomes floats, with NaN where missing. One that holds any other text stays
    text. The table is turned if the `wanted` columns are rows in it. If another column names the
    samples, it is the second level of the index. A row that `is_header` accepts settles where the
    table is. The `keywords` are those of `TableFormat`. `attrs["spellings"]` gives the names that
    the file writes in another way.
    """
    form = TableFormat(**keywords)
    files = open_files(path)
    if len(files) > 1:
        raise ValueError(f"{path} is {len(files)} files, and a table must be one.")
    notes: Notes = []
    asked = set(map(folded, wanted))
    with naming(files[0]):
        cells = align_header(read_cells(files[0], form, notes), notes)
        turned = not form.columns and _is_turned(cells.text, asked)
        if turned:
            notes.append("Took each column as a sample, and the first as the variables' names.")
        headers = (i for i, row in enumerate(cells.text) if is_header and is_header(row.tolist()))
        header = next(headers, None)
        if header is not None:
            table = table_below(cells, header, notes)
        else:
            table = find_table(cells.turned(form.decimal or ".") if turned else cells, form, notes)
        twice = [name for name, count in Counter(table.names).items() if count > 1]
        if twice:
            raise ValueError(f"More than one column is named {listing(twice)}. {SAY_WHERE}")
        decimal = form.decimal or find_decimal(table.text, table.lines)
        columns = _parse_columns(table, decimal, notes)
    frame = pd.DataFrame(columns, pd.Index(table.lines, name="column" if turned else "line"))
    samples = _sample_column(table, asked)
    if samples is not None:
        frame = frame.set_index(pd.Index(table.cells(samples).tolist(), name="sample"), append=True)
    frame.attrs["notes"] = [f"{files[0].name}: {note}" for note in notes]
    frame.attrs["spellings"] = {
        name: cells.spellings[name] for name in columns if cells.spellings.get(name, name) != name
    }
    return frame


def find_columns(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Return the frame's own spelling of each name, whatever the letter case and the blanks."""
    spellings = defaultdict(list)
    for column in frame:
        spellings[folded(column)].append(column)
    found: list[str] = []
    absent = []
    for name in names:
        matches = [name] if name in frame else spellings[folded(name)]
        found += matches
        if len(matches) != 1:
            absent.append(name)
    if absent:
        problem = f"There is no column {listing(absent)}. The columns are {listing(frame)}."
        hints = [note for note in frame.attrs.get("notes", ()) if "`encoding" in note]
        if "notes" in frame.attrs and len(absent) > len(found):  # It was read from a file.
            hints.append(SAY_WHERE)
        raise ValueError(" ".join([problem, *hints]))
    return found


def join_references(
    frame: pd.DataFrame,
    references: pd.DataFrame,
    targets: Sequence[str],
    others: Sequence[str | None],
) -> pd.DataFrame:
    """Return a table with the `targets` of the references, and any of the `others` that it lacks.

    Rows are matched by the samples' names if both tables have them, and otherwise by position.
    """
    notes = frame.attrs["notes"] + references.attrs["notes"]
    own, asked = set(map(folded, frame)), set(map(folded, filter(None, others)))
    names = find_columns(references, targets)
    if own.intersection(map(folded, names)):
        raise ValueError(f"Both tables have {listing(names)}. Keep it in one of them.")
    names += [name for name in references if folded(name) in asked - own]
    values = references[names]
    if frame.index.nlevels > 1 and references.index.nlevels > 1:
        samples, known = frame.index.get_level_values(1), references.index.get_level_values(1)
        if known.has_duplicates and not known.equals(samples):
            raise ValueError(f"It has several rows for {listing(known[known.duplicated()])}.")
        if not samples.isin(known).any():
            raise ValueError(f"Its samples, {listing(known, 4)}, are not {listing(samples, 4)}.")
        values = values.set_axis(known).reindex(samples)
        notes.append("Matched the reference values to the rows by the samples' names.")
    elif len(references) == len(frame):
        notes.append("Matched the reference values to the rows by position, for want of names.")
    else:
        raise ValueError(
            f"It has {len(references):,} rows, and the table has {len(frame):,}. Give each file a "
            "column of the samples' names, or the same rows in the same order."
        )
    joined = pd.concat([frame, values.set_axis(frame.index)], axis=1)
    joined.attrs = frame.attrs | {"notes": notes}
    return joined


def _parse_columns(table: RawTable, decimal: str, notes: Notes) -> Arrays:
    """Return each column as numbers without missing codes, or as text if it holds any word."""
    columns, codes, stated = {}, {}, stated_codes(table.preamble)
    for column, name in enumerate(table.names):
        values, is_text = table.parse(column, decimal)
        if is_text.any():
            columns[name] = table.cells(column).astype(object)
            if is_text.mean() < 0.5:
                # The numbers are spelled plainly, so that whoever needs them trips on the word.
                columns[name] = np.where(is_text, columns[name], values.astype(str))
        else:
            coded = missing_codes(values) | is_stated(values, stated)
            columns[name] = np.where(coded, np.nan, values)
            if coded.any():
                codes[name] = values[coded]
    if codes:
        found = np.concatenate(list(codes.values()))
        notes.append(
            f"Took {listing(f'{code:g}' for code in found)} for missing in "
            f"{counted(len(found), 'cell')} of {listing(codes)}."
        )
    notes += note_far_repeats({name: each for name, each in columns.items() if each.dtype == float})
    return columns


def _is_turned(text: np.ndarray, asked: set[str]) -> bool:
    """Return whether the first column holds the names asked for, other than as a header's start."""
    first = text[:, 0].tolist()
    rows = [row for row, cell in enumerate(first) if folded(cell) in asked]
    if len(asked) > 1 or not rows:
        return 2 * len({first[row] for row in rows}) > len(asked)
    names = list(filter(None, first))
    if 2 * len(set(names)) <= len(names):  # Variables' names differ, and classes are repeated.
        return False
    values = list(filterfalse(is_missing, text[rows[0], 1:]))
    if 2 * sum(map(is_number, values)) <= len(values):
        return False
    numbers = list(filter(is_number, first))
    # A header of wavelengths is in order, and so may a target be: then names of samples tell.
    named = any(len(set(row)) > len(values) for row in text[: rows[0]])
    return 2 * len(numbers) < len(first) or (is_axis(numbers) and (named or not is_axis(values)))


def _sample_column(table: RawTable, asked: set[str]) -> int | None:
    """Return the column that is called a sample's name, or else the first of distinct words."""
    sites = set(chain(*numbered(table.names)))
    spare = {
        i: name
        for i, name in enumerate(table.names)
        if not (name in sites or folded(name) in asked)
    }
    called = (i for i in table.find(SAMPLE.pattern) if i in spare and len(spare[i]) > 1)
    worded = (i for i in spare if table.kind(i) in ("text", "date"))
    distinct = (i for i in worded if 3 * len(set(table.cells(i))) >= len(table.lines))
    unnamed = (i for i in spare if spare[i].startswith("Unnamed: "))
    return next(chain(called, distinct, unnamed), None)
