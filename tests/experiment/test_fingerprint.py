"""Results of old data never pass for those of new."""

import json
import shutil
import time
from contextlib import chdir
from hashlib import sha256
from pathlib import Path

import pytest
from builders import spectra
from callbacks import change
from project import contents, run_here
from pydantic import Field

from spridge_exp import Source
from spridge_exp.data.base import SOURCES
from spridge_exp.experiment import fingerprint
from spridge_exp.results.records import PlannedJob, read_plan

TABLE = "data=table data.target=octane prior=diagonal"
SWEEP = f"{TABLE} data.path=a.csv seed=0,1 hydra.sweep.dir=sweep -m"


@pytest.fixture
def reads(monkeypatch):
    """The names of the inputs that were hashed."""
    names, digest = [], fingerprint.sha256
    monkeypatch.setattr(fingerprint, "sha256", lambda path: names.append(path.name) or digest(path))
    return names


@pytest.fixture
def swept(here, reads):
    spectra().to_csv("a.csv", index=False)
    run_here(SWEEP)
    return here / "sweep"


def test_the_same_command_goes_on_with_a_plan_that_lacks_newer_settings(swept):
    plan = json.loads((swept / "plan.json").read_text())
    for planned in plan["jobs"]:
        del planned["config"]["data"]["time_ordered"]
    (swept / "plan.json").write_text(json.dumps(plan))
    assert "2 of 2 jobs had already finished" in run_here(SWEEP)
    assert "other settings" in run_here(f"data.time_ordered=true {SWEEP}", code=2)


def test_changed_data_is_refused_by_name_and_the_same_data_is_not(swept, reads):
    original = Path("a.csv").read_bytes()
    assert read_plan(swept).inputs["a.csv"]["a.csv"].sha256 == sha256(original).hexdigest()
    fingerprint._read.cache_clear()
    assert "2 of 2 jobs had already finished" in run_here(SWEEP)
    assert reads == ["a.csv"]

    change("a.csv")
    assert "other data: a.csv has changed. Restore" in run_here(SWEEP, code=2)
    (swept / "1" / "outcome.json").unlink()
    before = contents(swept)
    assert "a.csv has changed" in run_here("resume sweep", code=2)
    assert contents(swept) == before
    repeated = run_here("repeat sweep/0 hydra/launcher=basic")
    assert "not what the job first read: a.csv has changed" in repeated

    Path("a.csv").write_bytes(original)
    assert "Warning" not in run_here("resume sweep")


def test_a_moved_project_resumes_from_elsewhere_and_outlives_its_data(swept):
    Path("moved").mkdir()
    for name in ("sweep", "a.csv"):
        shutil.move(name, "moved")
    Path("moved/sweep/1/outcome.json").unlink()
    Path("a.csv").write_text("another file of that name")
    run_here("resume moved/sweep")
    Path("moved/a.csv").unlink()
    with chdir("moved"):
        assert "from data that is gone: a.csv" in run_here(SWEEP)


def test_a_folder_without_a_fingerprint_says_so_and_gets_none(swept):
    plan = json.loads((swept / "plan.json").read_text())
    del plan["inputs"], plan["directory"]
    (swept / "plan.json").write_text(json.dumps(plan))
    assert "no fingerprint: a.csv may have changed" in run_here("resume sweep")
    assert read_plan(swept).inputs is None


def test_a_job_fails_if_its_data_changes_under_it_and_then_resumes_on_the_new(here):
    for name in ("a.csv", "b.csv"):
        spectra().to_csv(name, index=False)
    callback = "+hydra.callbacks.change={_target_:callbacks.Recorder,change:b.csv}"
    said = run_here(f"{TABLE} data.path=a.csv,b.csv {callback} hydra.sweep.dir=sweep -m", code=1)
    assert "data.path=b.csv) failed: InputChanged" in said
    assert "b.csv has changed" in said
    run_here("resume sweep")  # no job that finished has read b.csv


WIND = {"name": "wind", "wind": "a.nc", "lat": 0, "lon": 0}
SITED = {"name": "table", "path": "a.nc", "target": "y"}
FIELD = {"name": "field", "series": "b.csv"}


@pytest.mark.parametrize(
    ("data", "action", "name", "expected"),
    [
        (SITED | {"sites": "b.csv"}, change, "b.csv", "b.csv has changed"),
        (WIND | {"waves": "b.csv"}, change, "b.csv", "b.csv has changed"),
        ({"name": "npz", "path": "~/b.csv"}, change, "b.csv", "{home}/b.csv has changed"),
        (FIELD | {"field": "*.nc"}, Path.touch, "d.nc", "d.nc is new"),
        (FIELD | {"field": "*.nc"}, Path.unlink, "c.nc", "c.nc is gone"),
        (FIELD | {"field": "*.nc"}, Path.touch, "c.nc", ""),
        (FIELD | {"field": "store"}, change, "store/u/0", "store has changed"),
        (FIELD | {"field": "store"}, Path.touch, "store/.zattrs", "store has changed"),
        (FIELD | {"field": "store"}, Path.touch, "store/u/0", ""),
        (
            FIELD | {"field": "a.nc", "cache": "store/", "variable": "store"},
            change,
            "store/u/0",
            "",
        ),
    ],
)
def test_every_kind_of_input_is_covered(here, monkeypatch, data, action, name, expected):
    monkeypatch.setenv("HOME", str(here))
    Path("store/u").mkdir(parents=True)
    for file in ("a.nc", "b.csv", "c.nc", "store/u/0"):
        Path(file).write_text("123\n")
    time.sleep(0.02)  # file times move in ticks of up to 10 ms
    patterns = fingerprint.patterns_of(PlannedJob(0, "", "0", [], {}, {"data": data}))
    before = fingerprint.take(patterns, None)
    action(Path(name))
    assert fingerprint.changes(before, fingerprint.take(patterns, before)) == expected.format(
        home=here
    )


def test_a_plugins_inputs_are_found_in_its_settings():
    class Images(Source):
        parts: tuple[str, ...] = ("a", "b.png")
        masks: dict[str, Path] = Field({"sea": Path("sea")}, description="by region")
        root_dir: str = Field("images", description="where they are")
        label: str = Field("age", description="a column")

        def load(self, seed, replicate):
            raise NotImplementedError

    assert list(Images().paths_read()) == ["a", "b.png", Path("sea"), "images"]
    assert not list(SOURCES["simulated"]().paths_read())
