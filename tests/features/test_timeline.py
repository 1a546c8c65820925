import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp.features import timeline
from spridge_exp.features.pairing import nearest
from spridge_exp.features.timeline import HOUR


def observations(minutes):
    """Each value is its own time, so a pairing can be read off."""
    minutes = np.array(minutes)
    return 60.0 * minutes, minutes.astype(float)


def test_buoy_minutes_go_to_the_nearest_hour_and_the_rest_is_counted():
    hours = np.array([0, 3, 6, 24, 27]) * HOUR
    series = observations([-70, -10, 50, 170, 230, 410, 800, 1430, 1900])
    pairs = nearest(hours, 3 * HOUR, *series, "wind")
    assert dict(zip(pairs.rows, pairs.y, strict=True)) == {0: -10, 1: 170, 2: 410, 3: 1430}
    assert pairs.losses() == (
        "2 outside the period of the wind; 1 in a gap of the wind; "
        "2 not the nearest to a time of the wind"
    )


@given(
    st.sets(st.integers(0, 40), min_size=2),
    st.sets(st.integers(-300, 8000), min_size=1),
    st.sampled_from([10, 60, 180, 1440]),
)
def test_every_observation_is_accounted_for_and_none_meets_its_future(slots, minutes, step):
    seconds = np.array(sorted(slots)) * step * 60
    pairs = nearest(seconds, step * 60, *observations(sorted(minutes)), "wind")
    assert len(pairs.y) + sum(pairs.dropped.values()) == len(minutes)
    assert (np.diff(pairs.rows) > 0).all()
    late = pairs.y - seconds[pairs.rows] / 60
    assert ((late >= -30) & (late < step)).all()
    assert set(seconds // 60) & minutes <= set(pairs.y)


@given(st.sets(st.integers(0, 30), min_size=1), st.sets(st.integers(0, 30)), st.integers(0, 4))
def test_history_needs_every_earlier_step(present, invalid, reach):
    slots = np.array(sorted(present))
    found = timeline.has_history(slots * HOUR, HOUR, reach, ~np.isin(slots, list(invalid)))
    assert found.tolist() == [set(range(t - reach, t + 1)) <= present - invalid for t in slots]


@pytest.mark.parametrize(
    ("hours", "step", "kept"),
    [
        (np.r_[0:240:6, 9000:9240:6], 6, 80),  # two seasons
        (np.r_[0:600:6, 600:800], 6, 134),  # a record that turns hourly
        (np.r_[1, 3:300:3], 3, 99),  # a stray first time
    ],
)
def test_the_usual_step_survives_irregular_records(hours, step, kept):
    assert timeline.usual_step(hours * HOUR) == step * HOUR
    assert len(timeline.on_step(hours * HOUR, step * HOUR)) == kept


def test_a_finer_record_is_thinned_to_the_hours_asked_for():
    hours = np.arange(1, 50)
    kept = hours[timeline.on_step(hours * HOUR, 6 * HOUR, phase=3 * HOUR)]
    assert kept.tolist() == list(range(3, 50, 6))
