"""Reference values, such as a laboratory's, are joined here to the table that they belong to."""

from collections.abc import Sequence

import pandas as pd

from spridge_exp.readers.tables.frames import find_columns
from spridge_exp.readers.text import folded
from spridge_exp.support.words import listing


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
