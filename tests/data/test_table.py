import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import fit, source, spectra, write_job

from spridge_exp.cli.predict import main as predict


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
        table(tmp_path, spectra().set_axis(["octane", *"abcdefghijkl"], axis=1)).check()


NAMES = [f"S{row:02}" for row in range(40)]


def renamed(form):
    return lambda frame, path: frame.rename(
        columns=lambda name: form.format(name) if name.isdigit() else name
    ).to_csv(path, index=False)


def as_r(**options):
    return lambda frame, path: frame.set_axis(range(1, 41)).to_csv(
        path, index_label=False, **options
    )


SAVED = {
    **{form: renamed(form) for form in ("{} nm", "X{}", "NIR.{}", "X{}.0", "wl_{}nm", "{} cm-1")},
    "write.table": as_r(sep=" ", quoting=2),
    "write.table with commas": as_r(),
    "write.csv": lambda frame, path: frame.to_csv(path),
    "turned": lambda frame, path: frame.set_axis(NAMES).T.to_csv(path, index_label="wavelength"),
    "turned, target last": lambda frame, path: (
        frame.iloc[:, ::-1].iloc[:, [*range(11, -1, -1), 12]].T.to_csv(path)
    ),
    "turned, as R has it": lambda frame, path: frame.set_axis(NAMES).T.to_csv(
        path, index_label=False
    ),
    "turned, no names": lambda frame, path: frame.T.to_csv(path, header=False),
    "Parquet": lambda frame, path: frame.set_axis(NAMES).to_parquet(path),
}


@pytest.mark.parametrize("style", SAVED)
def test_spectra_as_r_and_instruments_write_them(tmp_path, style):
    SAVED[style](frame := spectra(), tmp_path / "file")
    data = source("table", path=tmp_path / "file", target="octane").load(0, 0)
    np.testing.assert_array_equal(np.c_[data.y_train, data.X_train], frame[:32])
    np.testing.assert_array_equal(data.sites.coords[:, 0], np.arange(900, 924, 2))


@pytest.mark.parametrize(("form", "unit"), [("{:,}", 1), ("{:,.1f}", 1), ("{:.3f}", 1000)])
def test_commas_in_wavelengths_mark_thousands_or_decimals(tmp_path, form, unit):
    positions = np.arange(990, 1014, 2) / unit if unit > 1 else np.arange(990, 1014, 2)
    names = [
        form.format(each).replace(".", ",") if unit > 1 else form.format(each) for each in positions
    ]
    data = table(tmp_path, spectra().set_axis(["octane", *names], axis=1)).load(0, 0)
    np.testing.assert_allclose(data.sites.coords[:, 0], positions)


def test_a_level_spelled_in_two_ways_is_refused(tmp_path):
    frame = spectra().assign(batch=["North", *["north"] * 19, *["south"] * 20])
    with pytest.raises(ValueError, match="batch holds 'North', 'north'"):
        table(tmp_path, frame, unpenalized=["batch"]).check()


def test_two_runs_of_columns_are_not_laid_on_one_line(tmp_path):
    frame = spectra().set_axis(
        ["octane", *(f"{kind}{i}" for kind in "uv" for i in range(6))], axis=1
    )
    with pytest.raises(ValueError, match=r"data.sites: .* several runs of columns, as u0 and v0"):
        table(tmp_path, frame).check()


@pytest.mark.parametrize("turn", [False, True])
def test_names_and_categories_reach_the_outputs_and_new_files(tmp_path, turn):
    frame = spectra().add_suffix(" nm").rename(columns={"octane nm": "octane"})
    batch = np.resize(["west", "none", "south"], 40)
    frame = frame.assign(batch=batch, octane=frame.octane + 5 * (batch == "west"))
    frame.index = pd.Index([f"{row:03}" for row in range(39)] + ["=1+1"], name="ID")

    def save(rows, name):
        (rows.T.rename_axis("ID") if turn else rows).to_csv(tmp_path / name)
        return tmp_path / name

    data = source("table", path=save(frame, "a.csv"), target="octane", unpenalized="batch").load(
        0, 0
    )
    np.testing.assert_array_equal(data.X_train[:, 12:], batch[:32, None] == ["south", "west"])
    write_job(tmp_path, data, fit(data))
    own = pd.read_csv(tmp_path / "predictions.csv", dtype={"sample": str})
    assert own["sample"].tolist() == [*frame.index[32:39], "'=1+1"]
    assert pd.read_csv(tmp_path / "coefficients.csv").column.tolist() == list(frame)[1:13]
    terms = xr.load_dataset(tmp_path / "coefficients.nc")
    assert terms.term_name.values.tolist() == ["batch=south", "batch=west"]
    np.testing.assert_allclose(terms.term_coef, [0, 5], atol=0.2)

    new = frame.iloc[[39, 36, 33], :0:-1]  # all of one batch
    predict([str(tmp_path), str(save(new, "b.csv")), "-o", str(tmp_path / "new.csv")])
    again = pd.read_csv(tmp_path / "new.csv", index_col="sample").predicted
    np.testing.assert_allclose(again, own.set_index("sample").predicted[again.index])
    with pytest.raises(ValueError, match="batch holds east, which no training row has"):
        predict(
            [
                str(tmp_path),
                str(save(new.assign(batch="east"), "c.csv")),
                "-o",
                str(tmp_path / "new.csv"),
            ]
        )


def test_gasoline_reaches_the_reference_error(sample_data):
    path = sample_data / "spectra/gasoline.csv"
    data = source("table", path=path, target="octane", test_size=10).load(0, 0)
    error = fit(data, "matern").predict(data.X_test) - data.y_test
    assert np.sqrt(np.mean(error**2)) == pytest.approx(0.203, abs=0.002)
