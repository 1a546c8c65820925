"""No command replaces or deletes a file that it did not write."""

import shutil
from contextlib import chdir
from pathlib import Path

import pytest
from builders import spectra
from project import contents, run_here

from spridge_exp.experiment import ownership
from spridge_exp.results.records import read_plan

TABLE = "data=table data.target=octane prior=diagonal"
RUN = f"{TABLE} data.path=spectra.csv hydra.run.dir=."
TINY = "prior=diagonal n=20 data.grid=2 replicates=1"
FORMAT_1 = Path(__file__).parents[1] / "results" / "format1"
IN_THE_WAY = "would be replaced, and is not as this run or sweep wrote it. Move it away"


def put(name, text="mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def assert_refused(command, name):
    before = contents(Path())
    assert f"Error: {name} {IN_THE_WAY}" in run_here(command, code=2)
    assert before.items() <= contents(Path()).items()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run on a table, in a folder that holds other files."""
    with chdir(folder := tmp_path_factory.mktemp("finished")):
        spectra().to_csv("spectra.csv", index=False)
        for name in ("notes.txt", "figures/map.pdf", ".partial-download/part", "multirun.yaml"):
            put(name)
        before = contents(folder)
        run_here(RUN)
    return folder, before


def test_unrelated_files_stay_and_all_that_is_written_was_foreseen(finished, here):
    folder, before = finished
    assert before.items() <= contents(folder).items()
    written = {path.relative_to(folder) for path in contents(folder).keys() - before.keys()}
    assert {"results.csv", "model.spridge", ".hydra/hydra.yaml"} <= set(map(str, written))
    for name in written - {Path("plan.json"), Path(".lock"), Path(".spridge-written")}:
        put(name)
        with pytest.raises(FileExistsError, match=name.name):  # noqa: PT012
            ownership.check_summary(here, is_new=True)
            ownership.check_job(here, read_plan(folder).jobs[0], ".hydra", [], is_new=True)
        name.unlink()


@pytest.mark.parametrize("name", ["results.csv", "predictions.csv", "coefficients.csv"])
def test_a_run_leaves_its_own_input_alone(here, name):
    spectra().to_csv(name, index=False)
    assert_refused(f"{TABLE} data.path={name} hydra.run.dir=.", name)
    assert list(here.iterdir()) == [here / name]


@pytest.mark.parametrize(
    "name", ["1", ".lock", "1/spridge_exp.log", "figures/nrmse_2.pdf", "multirun.yaml"]
)
def test_a_sweep_refuses_before_any_job_starts(here, name):
    put(name)
    assert_refused(f"{TINY} seed=0,1 hydra/job_logging=default hydra.sweep.dir=. -m", name)
    assert not Path("0").exists()


def test_another_programs_plan_and_a_link_stay(here):
    put("a/plan.json", '{"steps": []}')
    assert "is not a file of spridge_exp" in run_here(f"{TINY} hydra.run.dir=a", code=2)
    Path("report.html").symlink_to("elsewhere.html")
    assert_refused(f"{TINY} hydra.run.dir=.", "report.html")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("report .", "report.html"),
        ("resume .", "results.csv"),
        (RUN, "errors.txt"),
        ("resume .", ".hydra/config.yaml"),
    ],
)
def test_a_file_that_was_added_or_edited_after_a_run_stays(finished, here, command, name):
    shutil.copytree(finished[0], here, dirs_exist_ok=True)
    Path("outcome.json").unlink()
    put(name, Path(name).read_text() + "mine" if name == "results.csv" else "mine")
    assert_refused(command, name)


@pytest.mark.parametrize("has_list", [True, False])
def test_a_job_that_was_cut_short_replaces_its_own_files(finished, here, has_list):
    shutil.copytree(finished[0], here, dirs_exist_ok=True)
    Path("outcome.json").unlink()
    put(".partial-spridge-killed/results.csv")
    if not has_list:
        Path(".spridge-written").unlink()
    run_here("resume .")
    assert [path.name for path in here.glob(".partial-*")] == [".partial-download"]


def test_files_that_appear_while_a_job_runs_stay(here):
    callback = "+hydra.callbacks.put={_target_:callbacks.Recorder,put:'trace.csv report.html'}"
    said = run_here(f'{TINY} "{callback}" hydra.run.dir=.', code=1)
    for name in ("trace.csv", "report.html"):
        assert f"{name} {IN_THE_WAY}" in said
        assert Path(name).read_text() == "mine"


def test_a_format_1_folder_resumes_and_keeps_the_users_files(here):
    shutil.copytree(FORMAT_1, "old")
    Path("old/1/outcome.json").unlink()
    put("old/report.html")
    assert_refused("resume old", "old/report.html")
    Path("old/report.html").unlink()
    assert "1 of 2 jobs had already finished" in run_here("resume old hydra/launcher=basic")
