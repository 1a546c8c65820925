"""Write the figures of a run or sweep, and one page that holds them with its tables."""

import base64
import io
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, Template
from matplotlib.figure import Figure

from spridge_exp.report import tables
from spridge_exp.report.boxplots import error_figures, parameter_figures
from spridge_exp.report.coefficient_panels import coefficient_figures
from spridge_exp.report.description import description
from spridge_exp.report.design import Design, read_design
from spridge_exp.report.sheet import Drawing
from spridge_exp.report.style import files_of, save, styled
from spridge_exp.report.traces import trace_figures
from spridge_exp.report.verdicts import verdicts
from spridge_exp.results.reading import UNFINISHED, Results, count_flags
from spridge_exp.support.storage import atomic

_MOST_JOBS_SHOWN = 8  # a job's own figures add about a megabyte to the page


class Report:
    """The report of a run or sweep. Each part is worked out once, when it is first needed."""

    def __init__(self, results: Results) -> None:
        self.results = results

    @cached_property
    def design(self) -> Design:
        return read_design(self.results)

    @cached_property
    def verdicts(self) -> list[str]:
        return list(verdicts(self.design))

    @property
    def description(self) -> str:
        return description(self.design, self.verdicts)

    def write(self, folder: Path, staging: Path | None = None) -> list[Path]:
        return write_report(folder, self.results, staging)


def write_report(
    folder: Path,
    results: Results,
    staging: Path | None = None,
    saving: AbstractContextManager[Callable[[Any], object]] | None = None,
) -> list[Path]:
    """Write `report.html` and `figures/*.png|pdf` for `folder`. Return the paths, the page first.

    With `staging` the files are left there, for the caller to move to those paths. `saving` yields
    what starts each task that saves a figure.
    """
    folder = Path(folder)
    staging = staging or folder
    design = read_design(results)
    drawings = []
    with styled(), saving or nullcontext(operator.call) as start:
        for each in _drawings(design):
            start(partial(save, each.figure, staging / "figures", each.name))
            drawings.append(each)
        text = {
            "alerts": _alerts(results),
            "verdicts": list(verdicts(design)),
            "variation": tables.variation(design),
            "summary": tables.summary(design),
            "paired": tables.paired(design),
            "details": [tables.choices(design), tables.estimates(design)],
            "problems": tables.problems(results),
        }
    paths = [path for each in drawings for path in files_of(folder / "figures", each.name)]
    pictures = [
        _picture(files_of(staging / "figures", each.name)[0], staging, each.title, each.caption)
        for each in drawings
    ]

    own = {
        job.name: [_picture(png, folder, png.stem.replace("_", " ").capitalize()) for png in found]
        for job in [job for job in results.jobs if not job.error][:_MOST_JOBS_SHOWN]
        if (found := sorted(set(job.folder.glob("figures/[!.]*.png")) - set(paths)))
    }
    html = _template().render(
        results=results,
        **text,
        pictures=pictures,
        job_pictures=own,
        most_jobs_shown=_MOST_JOBS_SHOWN,
    )
    with atomic(staging / "report.html") as temporary:
        # A file name in another encoding reaches here as lone surrogates.
        temporary.write_text(html, encoding="utf-8", errors="replace")
    return [folder / "report.html", *paths]


@cache
@styled()
def warm_up() -> None:
    """Load what a report needs, while there is nothing yet to draw."""
    _template()
    (figure := Figure((1, 1))).add_subplot().legend([], [], title="a")
    for kind in ("png", "pdf"):
        figure.savefig(io.BytesIO(), format=kind)


@cache
def _template() -> Template:
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return Template(source, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _drawings(design: Design) -> Iterator[Drawing]:
    if len(design.fits) > 1:
        yield from error_figures(design)
        yield from parameter_figures(design)
    if len(design.fits):
        yield from coefficient_figures(design)
        yield from trace_figures(design)


def _alerts(results: Results) -> list[str]:
    """What a reader must know before trusting the figures."""
    flags = count_flags(results.table)
    unfinished = sum(job.error == UNFINISHED for job in results.jobs)
    jobs, fits = len(results.jobs), len(results.table)
    counts = [
        (sum(bool(job.error) for job in results.jobs) - unfinished, jobs, "jobs failed"),
        (unfinished, jobs, "jobs did not finish"),
        (flags["failed_fits"], fits, "fits failed"),
        (flags["unconverged_fits"], fits, "fits did not converge"),
    ]
    return [f"{count} of {total} {what}" for count, total, what in counts if count]


def _picture(png: Path, folder: Path, title: str, caption: str = "") -> dict[str, object]:
    """A PNG file as the page embeds it, with its path from the page."""
    content = png.read_bytes()
    pixels = int.from_bytes(content[16:20])  # the width, in a PNG file's header
    path = (png.relative_to(folder) if png.is_relative_to(folder) else png).as_posix()
    data, width = base64.b64encode(content).decode(), round(0.7 * pixels)
    return {"title": title, "caption": caption, "path": path, "data": data, "width": width}
