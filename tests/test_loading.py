"""`load` opens the model of a run, which then takes frames and arrays, and can be saved again."""

import numpy as np
import pandas as pd
import pytest
from builders import spectra
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from project import run_here

from spridge_exp import inspection, load, plot

TABLE = "data=table data.path=table.csv data.target=octane tracking=false"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    spectra().to_csv("table.csv", index=False)
    return spectra()


@pytest.mark.parametrize("fitter", ["em", "pls"])
def test_a_tables_model_predicts_frames_and_arrays_as_the_command_does(fitter, table):
    run_here(f"{TABLE} data.preprocess=snv fitter={fitter} hydra.run.dir=run")
    run_here("predict run table.csv -o out.csv --level 0.8")
    expected = pd.read_csv("out.csv").drop(columns="line")
    load("run").save("again.spridge")
    X = table.drop(columns="octane")
    for model in load("run"), load("again.spridge"):
        for data in table.iloc[:, ::-1], X.rename(columns=int), X.to_numpy():
            pd.testing.assert_frame_equal(model.predict(data, level=0.8), expected)


def test_a_row_with_a_gap_is_nan_and_other_columns_are_refused(table):
    run_here(f"{TABLE} hydra.run.dir=run")
    model, named = load("run"), table.set_axis([f"s{row}" for row in range(40)])
    left_out = inspection.residuals(model, named[:32], named["octane"][:32])
    assert_allclose(left_out["loo_predicted"], pd.read_csv("run/residuals.csv")["loo_predicted"])
    named.loc["s3", "904"] = np.nan
    found = model.predict(named)
    assert found.index[found["predicted"].isna()].tolist() == ["s3"]
    assert "Dropped 1 row" in found.attrs["notes"]
    with pytest.raises(ValueError, match="There is no column 904"):
        model.predict(table.drop(columns="904"))
    with pytest.raises(ValueError, match=r"shape \(40, 13\), and must have a column for each"):
        model.predict(table.to_numpy())


def test_what_holds_no_single_model_is_refused():
    run_here(f"{TABLE} prior=diagonal,car hydra.sweep.dir=sweep -m")
    for name, kind, message in [
        ("sweep", ValueError, "holds 2 models"),
        ("table.csv", ValueError, "not a spridge_exp model"),
        ("absent", FileNotFoundError, "no file or folder"),
    ]:
        with pytest.raises(kind, match=message):
            load(name)


def test_a_masked_target_is_a_gap_and_not_its_fill_value(table):
    run_here(f"{TABLE} hydra.run.dir=run")
    y = np.ma.masked_equal(table["octane"].mask(table.index == 3, -999.0).to_numpy(), -999)
    ax = plot.predictions(load("run"), table, y, Figure().subplots())
    assert_allclose(ax.collections[0].get_offsets()[:, 0], table["octane"].drop(3))
    with pytest.raises(ValueError, match="X has 20 rows, and y has 40"):
        plot.predictions(load("run"), table[:20], y, Figure().subplots())
