"""Bad settings end in a line or two, before any job starts."""

import shlex
from pathlib import Path

import pytest
from builders import random_wind, spectra, waves_of
from project import planned

from spridge_exp.cli import main

TABLE = "data=table data.path=spectra.csv data.target=octane"
WIND, FIELD = "data=wind data.lat=45 data.lon=-20", "data=field data.field=wind.nc"
STUDIES = sorted(path.stem for path in Path(__file__).parents[2].glob("conf/experiment/*.yaml"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("n=-5", "n=-5 must be a whole number of at least 4"),
        ("n=50,-5 -m", "n=-5 must be"),
        ("n=50,200", "add -m"),
        ("prior=matren", "Did you mean matern?"),
        ("prior=car prior.alpha=1.2", "prior.alpha=1.2 must be a number in (-1, 1)"),
        ("prior=car data.params.alpha=1.2", "data.params.alpha=1.2"),
        ("prior=car prior.range=2", "prior.range=2 is not a setting of prior=car"),
        ("prior.start.smoothness=2", "must name an estimated parameter"),
        ("replicate=3", "Did you mean replicates?"),
        ("fitter=cv n=8", "fitter.folds=10 must be from 2 to the 8 training rows"),
        ("data.noise=pink", "data.noise=pink must be one of: gaussian, uniform"),
        ("fitter=boostin", "Did you mean boosting?"),
        (
            "fitter=boosting fitter.learning_rate=0",
            "fitter.learning_rate=0 must be a number above 0.",
        ),
        ("fitter=boosting fitter.folds=3", "fitter.folds=3 is not a setting of fitter=boosting"),
        ("data=npz", "data.path=null must be an .npz file."),
        ("data.grid=3000", "GB of memory"),
        ("data=table data.path=absent.csv data.target=y", "data.path: No file matches absent.csv"),
        (f"{TABLE} data.target=octan", "data.target: There is no column octan"),
        (f"{TABLE} fitter=oracle", "fitter=oracle needs the true coefficients"),
        (f"{TABLE} n=10,20 -m", "applies to simulated data only"),
        ("data=wind data.wind=a.nc data.waves=b.csv", "data.lat and data.lon must"),
        ("hydra.launcher.backend=dask", "hydra.launcher.backend=dask"),
        ("experiment=figure1", "experiment=figure1 is not one of"),
        ("-sc install=bash", "Tab completion is not supported"),
        ("hydra/sweeper=optuna -m", "The sweeper optuna is not supported"),
        ("hydra.sweeper._target_=their.BasicSweeper -m", "their.BasicSweeper is not supported"),
        ("--experimental-rerun config.pickle", "use the command repeat"),
        ("--resolve", "go with --cfg"),
        ("--run -m", "exclude each other"),
        ("+hydra.callbacks.log._target_=absent.Log", "hydra.callbacks: Error locating target"),
        ("hydra.job.env_copy=[SPRIDGE_ABSENT]", "names 'SPRIDGE_ABSENT', which is not set"),
        ("resume . hydra.sweep.dir=other", "would change the sweep"),
        ("repotr x", "Did you mean report?"),
        ("report .", "is not the folder of a run or sweep"),
        ("predict spectra.csv spectra.csv -o out.csv", "spectra.csv is damaged, or is not"),
    ],
)
def test_the_setting_is_named_and_nothing_is_written(
    command, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    spectra().to_csv("spectra.csv", index=False)
    assert main(shlex.split(command)) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) <= 2
    assert [path.name for path in tmp_path.iterdir()] == ["spectra.csv"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("data=table data.path=commas.csv data.target=y", "Set data.decimal=comma or"),
        (f"{WIND} data.wind=odd.nc data.waves=one.csv", "with data.names.u=NAME and data.names.v="),
        (f"{WIND} data.wind=wind.nc data.waves=two.csv", "Name it with data.wave_variable=NAME."),
        (f"{FIELD} data.series=one.csv", "with data.variable=NAME."),
        (f"{FIELD} data.variable=u data.series=two.csv", "Name it with data.series_variable=NAME."),
        (
            f"{FIELD} data.variable=u data.series=points.nc data.series_variable=u",
            "data.lat and data.lon",
        ),
    ],
)
def test_a_readers_advice_names_a_setting_of_the_source_in_use(
    command, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("commas.csv").write_text("y;a\n1,234;2\n5,678;3\n")
    (wind := random_wind(20)).to_netcdf("wind.nc")
    wind.rename(u="est", v="nord").to_netcdf("odd.nc")
    wind.stack(point=["lat", "lon"]).reset_index("point").to_netcdf("points.nc")
    waves_of(wind).to_csv("one.csv")
    waves_of(wind).to_frame("a").assign(b=1.5).to_csv("two.csv")
    assert main(shlex.split(command)) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "`" not in error


@pytest.mark.parametrize("study", STUDIES)
def test_each_study_plans_a_sweep_that_the_command_line_can_narrow(study):
    plan = planned(f"experiment={study}", "replicates=2", "n=60")
    assert plan.is_sweep
    assert len({job.name for job in plan.jobs}) == len(plan.jobs) > 1
    assert {(job.config["replicates"], job.config["n"]) for job in plan.jobs} == {(2, 60)}
