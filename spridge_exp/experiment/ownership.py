"""These checks tell our files in a result folder from the user's, which stay untouched.

Results are written in a staging folder, and `publish` moves them into place. It first adds their
digests to a list in the folder, so that a command that is killed still knows its files later.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from spridge_exp.data.base import SOURCES
from spridge_exp.report.catalogue import JOB_FIGURE_NAMES, SWEEP_FIGURE_NAMES
from spridge_exp.results.records import (
    OUTCOME,
    PROGRESS,
    Plan,
    PlannedJob,
    shown_path,
)
from spridge_exp.support.storage import sha256

LOCK = ".lock"
MULTIRUN = "multirun.yaml"
_LIST = ".spridge-written"
_STAGING = ".partial-spridge-"


def _figures(stems: list[str]) -> dict[str, bytes]:
    names = (f"figures/{stem}.{kind}" for stem in stems for kind in ("png", "pdf"))
    return dict.fromkeys(names, b"Matplotlib")


# The names that a command may write, so that it can refuse before any job starts. Each has a mark
# that its content bears, for the files that are in no list.
_SUMMARY = {
    "results.csv": rb"\Ajob,prior,fitter,",
    "report.html": b"python -m spridge_exp",
    **_figures(SWEEP_FIGURE_NAMES),
}
_JOB = {
    "results.csv": _SUMMARY["results.csv"],
    "config.yaml": rb"(?m)^fitter:\r?\n  name: ",
    "trace.csv": rb"\Areplicate,iteration,log_evidence,",
    "coefficients.csv": rb"\A[a-z,]+,coef,coef_std",
    "errors.txt": rb"\A(Replicate \d+\n)?Traceback",
}
_JOB_ON_REAL_DATA = {
    "predictions.csv": rb"\A.*,observed,predicted,std,",
    "residuals.csv": rb"\A.*,observed,loo_predicted,",
    "model.spridge": b"spridge_exp",
    "coefficients.nc": b"spridge_exp",
    "predictions.nc": b"spridge_exp",
    "skill.csv": rb"\Atarget,(lat,lon,)?(quantity,units,statistic,)?n_test,",
    **_figures(JOB_FIGURE_NAMES),
}
# These are not published, so their marks alone tell them.
_BOOKKEEPING = {OUTCOME: b'"format"', PROGRESS: rb"\A\.*\Z"}
_HYDRA = {
    "config.yaml": rb"(?m)^replicates: |\A\Z",
    "hydra.yaml": rb"\A(hydra:|\Z)",
    "overrides.yaml": rb"\A(- |\[\]|\Z)",
}


@contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder inside `folder`, which is gone after the block."""
    with tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder) as name:
        yield Path(name)


def remove_staging(folder: Path) -> None:
    """Remove the staging folders of commands that were killed."""
    for staging in folder.glob(f"{_STAGING}*"):
        shutil.rmtree(staging, ignore_errors=True)


def publish(staging: Path, folder: Path) -> list[str]:
    """Move all that is staged into `folder`, or none if a file is in the way. Return the names."""
    files = sorted(path for path in staging.rglob("*") if path.is_file())
    names = [path.relative_to(staging).as_posix() for path in files]
    require_own(folder, names)
    _add_to_list(folder, [_line(staging, name) for name in names])
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.move(staging / name, folder / name)
    return names


def require_own(folder: Path, names: Iterable[str], is_new: bool = False) -> None:
    """Refuse unless each file is absent, or as it was published. A new run has published none."""
    for name in names:
        if _is_taken(folder / name) and (is_new or not is_intact(folder, [name])):
            raise _in_the_way(folder / name)


def is_intact(folder: Path, names: Iterable[str]) -> bool:
    """Return whether each of the files is there, and as it was published."""
    listed = (folder / _LIST).read_bytes() if is_result(folder) else b""
    return all(_is_plain(folder / name) and _line(folder, name) in listed for name in names)


def check_summary(folder: Path, is_new: bool) -> None:
    """Refuse if the report or the table of all fits would replace a file of the user's."""
    require_own(folder, _with_pages(folder, _SUMMARY), is_new)


def check_job(
    folder: Path, job: PlannedJob, hydra_folder: str | None, logs: Sequence[str], is_new: bool
) -> None:
    """Refuse if the job, or Hydra as it starts the job, would replace a file of the user's."""
    require_own(folder, _with_pages(folder, _job_marks(job)), is_new)
    check_bookkeeping(folder, is_new)
    if hydra_folder is not None:
        _require_marks(folder / hydra_folder, _HYDRA, is_new)
    _require_marks(folder, dict.fromkeys(logs, b""), is_new)  # later attempts add to a log


def check_bookkeeping(folder: Path, is_new: bool = False) -> None:
    """Refuse if a job's count of fits or its outcome would replace a file of the user's."""
    _require_marks(folder, _BOOKKEEPING, is_new)


def check_lock(folder: Path) -> None:
    """Refuse if the lock would take a file of the user's, since taking a lock may empty it."""
    _require_marks(folder, {LOCK: rb"\A\Z"}, is_new=False)


def begin_lists(folder: Path, plan: Plan) -> None:
    """Give a result folder its lists. In an older folder, they take the files that bear a mark."""
    if is_result(folder):
        return
    places = [(folder / job.folder, _job_marks(job)) for job in plan.jobs]
    for place, marks in [*places, (folder, _with_pages(folder, _SUMMARY))]:
        found = [_line(place, name) for name, mark in marks.items() if _bears(place / name, mark)]
        if found or place == folder:
            _add_to_list(place, found)


def is_result(folder: Path) -> bool:
    """Return whether `folder` has a list of what was written in it."""
    return (folder / _LIST).is_file()


def _with_pages(folder: Path, marks: dict[str, bytes]) -> dict[str, bytes]:
    """Add to `marks` the figures that go on over numbered pages or terms, such as nrmse_2.png."""
    pages = [f"figures/{path.name}" for path in folder.glob("figures/*_[0-9]*")]
    firsts = {page: re.sub(r"_\d+\.", ".", page) for page in pages}
    return marks | {page: marks[name] for page, name in firsts.items() if name in marks}


def _job_marks(job: PlannedJob) -> dict[str, bytes]:
    source = SOURCES.get(job.config["data"]["name"])  # its package may be gone since the job ran
    return _JOB if source and source.has_truth else _JOB | _JOB_ON_REAL_DATA


def _require_marks(folder: Path, marks: dict[str, bytes], is_new: bool) -> None:
    for name, mark in marks.items():
        if _is_taken(folder / name) and (is_new or not _bears(folder / name, mark)):
            raise _in_the_way(folder / name)


def _is_taken(path: Path) -> bool:
    """Return whether `path` exists. Refuse at once if a file stands where its folder must go."""
    if os.path.lexists(path.parent) and not path.parent.is_dir():
        raise _in_the_way(path.parent)
    return os.path.lexists(path)


def _is_plain(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _bears(path: Path, mark: bytes) -> bool:
    return _is_plain(path) and bool(re.search(mark, path.read_bytes()))


def _line(folder: Path, name: str) -> bytes:
    return f"{sha256(folder / name)}  {name}\n".encode()


def _add_to_list(folder: Path, lines: list[bytes]) -> None:
    with (folder / _LIST).open("ab") as file:
        file.writelines(lines)
        file.flush()
        os.fsync(file.fileno())


def _in_the_way(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{shown_path(path)} would be replaced, and is not as this run or sweep wrote it. "
        "Move it away, or choose another folder with hydra.run.dir, or hydra.sweep.dir for a sweep."
    )
