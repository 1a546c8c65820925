import numpy as np
import pytest
from pyproj import Geod

from spridge_exp.features import land
from spridge_exp.support.earth import course


def test_the_packed_mask_and_the_paths_agree_with_the_packages_own_lookup():
    from global_land_mask import globe

    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(-90, 90, 20_000), rng.uniform(-180, 180, 20_000)
    np.testing.assert_array_equal(land.is_sea(lat, lon), globe.is_ocean(lat, lon))
    np.testing.assert_array_equal(land.is_sea(lat, lon % 360), globe.is_ocean(lat, lon))

    lat, lon = rng.uniform(30, 65, 150), rng.uniform(-60, 10, 150)
    sphere, crossed = Geod(a=6371, b=6371), []
    for point in zip(lon, lat, strict=True):
        path = np.array(sphere.npts(*point, -10, 42, 3000))
        share = globe.is_land(path[:, 1], path[:, 0]).mean()
        crossed.append(share * sphere.inv(*point, -10, 42)[2])
    seen, crossed = land.in_sight(lat, lon, (42, -10)), np.array(crossed)
    assert 30 < seen.sum() < 120
    assert seen[crossed == 0].all()
    assert not seen[crossed > 10].any()


def test_the_poles_and_the_date_line_can_be_looked_up():
    sea = land.is_sea(np.array([90, -90, 0, 0]), np.array([0, 0, 180, -180]))
    assert sea.tolist() == [True, False, True, True]
    assert land.in_sight(np.array([40.0, 40]), np.array([170.0, -170]), (40, -170)).all()


def test_the_bearing_runs_from_the_cell_along_a_great_circle():
    bearing, distance = course(np.array([0, 45, 10]), np.array([0, 0, 90]), (45, 90))
    np.testing.assert_allclose(bearing, [45, np.degrees(np.arctan(np.sqrt(2))), 0], atol=1e-9)
    np.testing.assert_allclose(distance, np.radians([90, 60, 35]) * 6371)


def test_a_point_on_the_shore_moves_to_the_sea_and_one_inland_does_not():
    porto = (41.16, -8.66)
    assert not land.is_sea(*porto)
    assert land.is_sea(*land.viewpoint(porto))
    assert land.viewpoint((45, -20)) == pytest.approx((45, -20))
    with pytest.raises(ValueError, match="is inland"):
        land.viewpoint((40.4, -3.7))
