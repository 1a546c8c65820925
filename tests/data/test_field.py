import numpy as np
import pandas as pd
import pytest
from builders import fit, predict_test, random_wind, source


def test_masked_cells_are_left_out_and_months_and_negative_targets_are_kept(tmp_path):
    field = random_wind(60, freq="MS")
    field.v[:, 0, :2] = np.nan
    field.to_netcdf(tmp_path / "field.nc")
    noise = np.random.default_rng(0).normal(0, 0.001, 60)
    series = pd.Series(
        field.v[:, 1, 1].values - 20 + noise, pd.DatetimeIndex(field.time), name="anomaly"
    )
    series.to_csv(tmp_path / "series.csv", index_label="time")
    paths = {"field": tmp_path / "field.nc", "series": tmp_path / "series.csv", "cache": tmp_path}

    data = source("field", variable="v", **paths).load(0, 0)

    np.testing.assert_allclose(data.X_train, field.v.values.reshape(60, 12)[:48, 2:], rtol=1e-6)
    np.testing.assert_allclose(data.y_test, series[48:])
    assert "Left out 2 cells that are masked or miss training values." in data.notes
    columns, clipped = predict_test(data, fit(data))
    np.testing.assert_allclose(columns["predicted"], series[48:], atol=0.01)
    assert clipped == 0
    with pytest.raises(ValueError, match="slp"):
        source("field", variable="slp", **paths).check()


def test_errors_name_settings_that_this_source_has(tmp_path):
    wind = random_wind(20)
    wind.expand_dims(level=[850, 500]).to_netcdf(tmp_path / "field.nc")
    rows = wind.isel(lon=0).to_dataframe().reset_index().rename(columns={"lat": "station"})
    rows.to_csv(tmp_path / "series.csv", index=False)
    settings = {
        "field": tmp_path / "field.nc",
        "series": tmp_path / "series.csv",
        "cache": tmp_path,
    }
    for named, more in (
        ("data.series_variable=NAME", {"series_variable": "u"}),
        ("data.series_select.station=43", {"series_select": {"station": 43}}),
        ("data.variable=NAME", {"variable": "u"}),
        ("data.select.level=850", {"select": {"level": 850}}),
    ):
        with pytest.raises(ValueError, match=named):
            source("field", **settings).check()
        settings |= more
    data = source("field", **settings).load(0, 0)
    np.testing.assert_allclose(data.X_train[:, 0], data.y_train, rtol=1e-6)


def test_pressure_reaches_the_reference_error(sample_data, tmp_path):
    folder = sample_data / "north-atlantic"
    files = {"field": folder / "pressure_daily.nc", "series": folder / "hs_daily.csv"}
    data = source("field", test_from="2009-01-01", cache=tmp_path, **files).load(0, 0)
    predicted = predict_test(data, fit(data))[0]["predicted"]
    assert np.sqrt(np.mean((predicted - data.y_test) ** 2)) == pytest.approx(0.756, abs=0.005)
