import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp.support.earth import EARTH_RADIUS, course, unit_vectors

places = st.tuples(st.floats(-90, 90), st.floats(-360, 360))


@given(places, places)
def test_distances_and_chords_follow_the_haversine_formula(start, end):
    (a, east_a), (b, east_b) = np.radians([start, end])
    squares = np.sin([(a - b) / 2, (east_a - east_b) / 2]) ** 2
    half_chord = np.sqrt(squares[0] + np.cos(a) * np.cos(b) * squares[1])
    (distance,) = course([start[0]], [start[1]], end)[1]
    np.testing.assert_allclose(np.sin(distance / EARTH_RADIUS / 2), half_chord, atol=1e-9)
    chord = np.linalg.norm(unit_vectors(*start) - unit_vectors(*end))
    np.testing.assert_allclose(chord, 2 * half_chord, atol=1e-9)
