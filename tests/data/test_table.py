import numpy as np
import pandas as pd
import pytest
from builders import fit, source, spectra


def table(folder, frame, sites=None, **settings):
    frame.to_csv(folder / "table.csv", index=False)
    if sites is not None:
        settings["sites"] = folder / "sites.csv"
        pd.DataFrame(sites).to_csv(settings["sites"], index=False)
    return source("table", **{"path": folder / "table.csv", "target": "octane"} | settings)


@pytest.mark.parametrize(("test_size", "train"), [(10, 30), (0.2, 32)])
def test_the_last_rows_are_held_out_and_headers_give_the_sites(tmp_path, test_size, train):
    frame = spectra()
    made = table(tmp_path, frame, target=" Octane", test_size=test_size)
    data = made.load(0, 0)
    assert made.check() == (train, 12)
    np.testing.assert_allclose(data.X_train, frame.iloc[:train, 1:])
    np.testing.assert_allclose(data.y_test, frame.octane[train:])
    np.testing.assert_array_equal(data.sites.coords[:, 0], np.arange(900, 924, 2))


def test_incomplete_rows_and_other_columns_are_reported(tmp_path):
    frame = spectra().assign(batch="a", temperature=np.arange(40.0))
    frame.loc[3, "904"] = frame.loc[5, "octane"] = np.nan
    data = table(tmp_path, frame, unpenalized=["temperature"]).load(0, 0)
    assert data.notes[:2] == (
        "Left out the columns that have no site: batch.",
        "Dropped 2 rows with a missing value, at line 5, 7.",
    )
    assert data.unpenalized == (12,)
    assert data.X_train[:5, 12].tolist() == [0, 1, 2, 4, 6]


def test_a_sites_file_chooses_and_places_the_columns(tmp_path):
    frame = spectra().rename(columns={"900": "Brest", "902": "Vigo"})
    sites = {"Station": ["vigo", "Brest", "904"], "Lat": [42, 48, 45], "Lon": [-9, -4, -1]}
    data = table(tmp_path, frame, sites).load(0, 0)
    np.testing.assert_allclose(data.X_train, frame[["Vigo", "Brest", "904"]][:32])
    np.testing.assert_allclose(data.sites.latlon, [[42, -9], [48, -4], [45, -1]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": None}, "data.path=null must be"),
        ({"target": "density"}, "data.target: There is no column density. .* octane, 900"),
        ({"test_size": 39}, "data.test_size=39 holds out 39 of the 40 complete rows"),
        ({"test_size": 2.5}, "data.test_size=2.5 must be a count"),
        ({"unpenalized": ["octane"]}, "must not repeat a column or the target"),
        ({"sites": {"column": [900, 1], "x": [0, 1]}}, "data.sites: There is no column 1"),
        ({"sites": {"column": [900, 900], "x": [0, 1]}}, "lists 900 more than once"),
        ({"sites": {"column": [900, 902], "x": [0, None]}}, "line 3: x must be numbers"),
        ({"sites": {"column": [900, 902], "east": [0, 1]}}, "must have column,lat,lon"),
    ],
)
def test_bad_settings_are_named(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        table(tmp_path, spectra(), **settings).check()


def test_text_among_numbers_and_headers_without_positions_are_refused(tmp_path):
    frame = spectra().astype(object)
    frame.loc[8, "910"] = "broken"
    with pytest.raises(ValueError, match=r"line 10.*910.*broken"):
        table(tmp_path, frame).check()
    with pytest.raises(ValueError, match=r"data.sites: No column .* is named by a number"):
        table(tmp_path, spectra().add_prefix("band "), target="band octane").check()


def test_gasoline_reaches_the_reference_error(sample_data):
    path = sample_data / "spectra/gasoline.csv"
    data = source("table", path=path, target="octane", test_size=10).load(0, 0)
    error = fit(data, "matern").predict(data.X_test) - data.y_test
    assert np.sqrt(np.mean(error**2)) == pytest.approx(0.203, abs=0.002)
