"""Put together the features of several fields, and the values of several targets."""

from dataclasses import replace
from functools import reduce

import numpy as np

from spridge_exp.features import timeline
from spridge_exp.features.build import Features, Rows
from spridge_exp.features.fields_predictor import FieldsPredictor, merged_notes
from spridge_exp.features.grid_predictor import GridPredictor
from spridge_exp.features.pairing import pair_each
from spridge_exp.features.plan import MIN_TEST_ROWS, MIN_TRAINING_ROWS
from spridge_exp.readers.files import listing
from spridge_exp.readers.waves import Record


def join_fields(each: dict[str, Rows]) -> Rows:
    """The times that all of them have. Those after the training rows of any one are test rows."""
    parts, first = list(each.values()), next(iter(each.values()))
    fields = {
        k: p for k, rows in each.items() if isinstance(p := rows.origin.predictor, GridPredictor)
    }
    if len({field.step_seconds for field in fields.values()}) > 1:
        steps = (f"{name} {timeline.duration(f.step_seconds)}" for name, f in fields.items())
        raise ValueError(f"The fields have different steps: {listing(steps)}. Give them one.")
    seconds = reduce(np.intersect1d, (rows.seconds for rows in parts))
    last = min(rows.seconds[rows.training_rows - 1] for rows in parts)
    train = int(np.searchsorted(seconds, last, side="right"))
    has_test = first.training_rows < len(first.seconds)
    train = train if has_test else len(seconds)
    if train < MIN_TRAINING_ROWS or len(seconds) - train < MIN_TEST_ROWS * has_test:
        raise ValueError(
            f"The fields {listing(each)} share {train:,} training and {len(seconds) - train:,} "
            "test times, which is too few. They must have the same time stamps."
        )
    notes = merged_notes({name: rows.notes for name, rows in each.items()})
    if any(len(rows.seconds) > len(seconds) for rows in parts):
        notes.append(f"The fields share {len(seconds):,} times, of which {train:,} train.")
    places = [np.searchsorted(rows.seconds, seconds) for rows in parts]
    X = np.hstack([rows.X[at] for rows, at in zip(parts, places, strict=True)])
    predictor, index = FieldsPredictor(fields), first.origin.index[places[0]]
    origin = replace(
        first.origin, predictor=predictor, index=index, training_rows=train, snapshot=None
    )
    own = origin, notes, seconds, np.ones(train), predictor.terms()
    return Rows(X, first.y[places[0]], train, predictor.sites(), None, *own)


def values_at(seconds: np.ndarray, features: Features, series: Record) -> np.ndarray:
    """Of a record with several columns, at some times of the grid of `features`."""
    grid, recipe = features.files.open(), features.recipe
    stamps = features.files.reading.stamp, recipe.series_stamp
    paired = pair_each(grid.timing, timeline.usual_step(grid.seconds), series, stamps, recipe.noun)
    return paired[np.searchsorted(grid.seconds, seconds)]
