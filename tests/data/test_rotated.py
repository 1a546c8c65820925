"""Rotated and projected grids are placed by their two-dimensional latitudes and longitudes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import downscaling, random_wind, rotated, source, waves_of, wind_source
from numpy.testing import assert_allclose, assert_array_equal
from project import run_here

from spridge_exp import FieldModel, Sites, inspection
from spridge_exp.data import read_wind
from spridge_exp.features.axes import GridAxes, NamedAxes
from spridge_exp.features.swell import SwellTransform

FIELD = rotated(random_wind(60, "D")).u.rename("tas")
SERIES = FIELD.sum(["rlat", "rlon"]).to_series().rename("y")


def as_cordex(field):
    data = field.to_dataset().assign(rotated_pole=((), 0, {"grid_north_pole_latitude": 39.25}))
    data.rlat.attrs = {"standard_name": "grid_latitude", "units": "degrees"}
    data.rlon.attrs = {"standard_name": "grid_longitude", "units": "degrees"}
    data["lat_vertices"] = data.lat.expand_dims(vertices=4, axis=-1).assign_attrs(
        units="degrees_north"
    )
    data.lat.attrs = {"units": "degrees_north", "bounds": "lat_vertices"}
    return data.assign_coords(lon=data.lon % 360)


def as_wrf(field):
    dims = "Time", "south_north", "west_east"
    minutes = 1440.0 * np.arange(len(field))
    coords = {
        "XLAT": (dims, field.lat.broadcast_like(field).values, {"units": "degree_north"}),
        "XLONG": (dims, field.lon.broadcast_like(field).values, {"units": "degree_east"}),
        "XTIME": ("Time", minutes, {"units": "minutes since 2020-01-01 00:00:00"}),
    }
    return xr.Dataset({"T2": (dims, field.values)}, coords)


def load(folder, data, **settings):
    data.to_netcdf(folder / "field.nc")
    SERIES.to_csv(folder / "y.csv")
    files = {"field": folder / "field.nc", "series": folder / "y.csv", "cache": folder / "cache"}
    return source("field", **files, **settings).load(0, 0)


@pytest.mark.parametrize("producer", [as_cordex, as_wrf])
def test_each_cell_is_a_site_at_its_place_with_the_neighbours_of_the_grid(producer, tmp_path):
    data = load(tmp_path, producer(FIELD))
    assert_allclose(data.X_train, FIELD.values.reshape(60, 12)[:48], 1e-6)
    assert_allclose(data.sites.latlon.T, [FIELD.lat.values.ravel(), FIELD.lon.values.ravel()])
    assert_array_equal(data.sites.adjacency.toarray(), Sites.grid(3, 4).adjacency.toarray())
    opened = xr.load_dataset(tmp_path / "field.nc")
    coef = inspection.coefficients(FieldModel().fit(opened, SERIES)).coef
    assert coef.dims == next(iter(opened.values())).dims[1:]
    assert_allclose(coef, 1, 1e-3)


def test_a_box_keeps_the_cells_inside_it_and_coarsening_averages_squares(tmp_path):
    inside = ((FIELD.lat <= 44.1) & (FIELD.lon >= -24)).values
    data = load(tmp_path, FIELD, box=(40, 44.1, -24, 0))
    assert_allclose(data.X_train, FIELD.values[:48, inside], 1e-6)
    assert_allclose(data.sites.latlon[:, 0], FIELD.lat.values[inside])
    with pytest.raises(ValueError, match="is empty"):
        load(tmp_path, FIELD, box=(0, 10, 0, 10))
    means = FIELD.coarsen(rlat=2, rlon=2, boundary="pad").mean()
    data = load(tmp_path, FIELD, coarsen=2)
    assert_allclose(data.X_train, means.values.reshape(60, 4)[:48], 1e-5)
    assert_allclose(data.sites.latlon[:, 1], means.lon.values.ravel())


def test_new_files_are_matched_by_place_and_a_target_may_be_rotated(
    tmp_path, monkeypatch, drawn_figures
):
    monkeypatch.chdir(tmp_path)
    fields, _, grid = downscaling(tmp_path)
    field, target = rotated(fields.p.drop_attrs()), rotated(grid)
    field.isel(rlon=slice(1, None)).to_netcdf("part.nc")
    field.isel(rlat=[2, 1, 0]).transpose().to_netcdf("whole.nc")
    field.assign_coords(lat=field.lat + 0.1).to_netcdf("moved.nc")
    target.to_netcdf("target.nc")
    run_here("data=field data.field=part.nc data.series=target.nc tracking=false hydra.run.dir=run")
    assert {"skill", "field_snapshot", "coefficients_and_uncertainty"} <= set(drawn_figures)
    run_here("predict run whole.nc -o out.nc")
    out, tested = xr.load_dataset("out.nc"), xr.load_dataset("run/predictions.nc")
    assert out.predicted.coords.equals(target.tas.coords)
    assert_allclose(out.predicted[-24:], tested.predicted)
    assert "different grid" in run_here("predict run moved.nc -o out.nc", code=2)


@pytest.mark.parametrize(
    ("u", "v", "is_read"),
    [
        ({"standard_name": "eastward_wind"}, {"standard_name": "northward_wind"}, True),
        ({"long_name": "Eastward Near-Surface Wind"}, {"long_name": "Northward Wind"}, True),
        ({"standard_name": "eastward_wind"}, {}, False),
        ({"standard_name": "grid_eastward_wind"}, {"standard_name": "grid_northward_wind"}, False),
        ({"standard_name": "x_wind"}, {"standard_name": "y_wind"}, False),
        (
            {"standard_name": "eastward_wind", "GRIB_uvRelativeToGrid": 1},
            {"standard_name": "northward_wind"},
            False,
        ),
    ],
)
def test_wind_must_be_stated_to_be_east_and_north(u, v, is_read, tmp_path):
    wind = rotated(random_wind())
    wind = wind.assign(u=wind.u.assign_attrs(u), v=wind.v.assign_attrs(v))
    data = wind_source(tmp_path, wind, waves_of(wind))
    if not is_read:
        with pytest.raises(ValueError, match="rotated or projected, and its wind may be along"):
            data.load(0, 0)
        return
    assert_allclose(read_wind(tmp_path / "wind.nc").v, wind.v)
    assert_allclose(data.load(0, 0).sites.latlon[:, 0], wind.lat.values.ravel())


def test_swell_gives_the_cells_of_any_grid_their_true_areas():
    regular = GridAxes(np.arange(40.0, 50, 2), np.arange(-30.0, -18, 2))
    lat, lon = xr.broadcast(regular.numbers.lat, regular.numbers.lon)
    mesh = NamedAxes(
        {"j": 6, "i": 5}, {"lat": (("j", "i"), lat.values.T), "lon": (("j", "i"), lon.values.T)}
    )
    areas = [
        SwellTransform.propose(axes, (44, -24), 86400, print, land_mask=False)["layout"].area
        for axes in (regular, mesh)
    ]
    assert_allclose(areas[1].reshape(6, 5).T.ravel(), areas[0], 1e-3)


def test_the_rotated_sample_is_fitted(sample_data, tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    faults = sample_data / "faults"
    files = f"data.field={faults / 'rotated.nc'} data.series={faults / 'target.csv'}"
    run_here(f"data=field {files} prior=diagonal tracking=false hydra.run.dir=run")
    (row,) = pd.read_csv("run/results.csv").itertuples()
    assert row.d == 12
    assert row.rmse < 0.06
