"""The report of a run or sweep is its figures, and one page that holds them with its tables."""

import base64
import io
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from importlib.resources import files
from pathlib import Path

from jinja2 import StrictUndefined, Template
from matplotlib.figure import Figure
from PIL import Image

from spridge_exp.report import tables
from spridge_exp.report.catalogue import FIGURES, applicable
from spridge_exp.report.comparisons import verdicts
from spridge_exp.report.design import (
    Design,
    read_design,
)
from spridge_exp.report.style import save, styled
from spridge_exp.results.reading import (
    UNFINISHED,
    Results,
    count_flags,
)
from spridge_exp.support.storage import atomic

_MOST_JOBS_SHOWN = 8  # A job's own figures add about a megabyte to the page.
_DAMAGED_WIDTH = 400  # A file that is no picture gets so many pixels, for its title.


class Report:
    """A report gives the page, the verdicts and MLflow's description from the same comparisons."""

    def __init__(self, results: Results) -> None:
        self.results = results

    @cached_property
    def design(self) -> Design:
        return read_design(self.results)

    @cached_property
    def verdicts(self) -> list[str]:
        """Return a sentence on which model wins, for each setting that has rivals."""
        return list(verdicts(self.design))

    @property
    def description(self) -> str:
        """Return the verdicts and the summary as Markdown, for the sweep's run in MLflow."""
        return tables.description(self.design, self.verdicts)

    @styled()
    def write(self, folder: Path, staging: Path | None = None) -> list[Path]:
        """Write `report.html` and `figures/` for `folder`, and return the paths, the page first.

        With `staging` the files are left there, for the caller to move to those paths.
        """
        results, design, staging = self.results, self.design, staging or folder
        paths = [folder / "report.html"]
        pictures: list[object] = []
        traces: list[object] = []  # They say how the optimiser did, so they come last.
        for name, title, caption, figure in _drawings(design):
            saved = save(figure, staging / "figures", name)
            paths += [folder / "figures" / path.name for path in saved]
            place = traces if name.startswith("evidence") else pictures
            place.append(_picture(saved[0], staging, title, caption))

        job_pictures = {}
        # The design has each fit once, however many jobs share it.
        shown = set(design.fits["job"])
        jobs = [job for job in results.jobs if job.number in shown and not job.error]
        for job in jobs[:_MOST_JOBS_SHOWN]:
            found = _job_pictures(set(job.folder.glob("figures/[!.]*.png")) - set(paths), folder)
            if found:
                job_pictures[job.name] = found

        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = Template(source, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        html = template.render(
            results=results,
            alerts=_alerts(results),
            verdicts=self.verdicts,
            opening=[
                tables.variation(design),
                tables.summary(design),
                tables.rain(design),
                tables.paired(design),
            ],
            pictures=pictures,
            traces=traces,
            details=[tables.choices(design), tables.estimates(design)],
            problems=tables.problems(results),
            job_pictures=job_pictures,
            jobs_shown=_MOST_JOBS_SHOWN if len(jobs) > _MOST_JOBS_SHOWN else None,
        )
        with atomic(staging / "report.html") as temporary:
            # A file name in another encoding reaches here as lone surrogates.
            temporary.write_text(html, encoding="utf-8", errors="replace")
        return paths


def _drawings(design: Design) -> Iterator[tuple[str, str, str, Figure]]:
    """Yield the name, title and caption of each figure. Several of one kind are numbered."""
    for kind in applicable("sweep", design) if len(design.fits) else ():
        caption, figures = kind.draw(design)
        for number, figure in enumerate(figures, 1):
            name, title = kind.name, kind.title
            if len(figures) > 1:
                name, title = f"{name}_{number}", f"{title} ({number} of {len(figures)})"
            yield name, title, caption, figure


def _job_pictures(pngs: set[Path], folder: Path) -> list[object]:
    """Return the figures of a job in the order of the catalogue. Any unknown ones come last."""
    kinds, found = {kind.name: kind for kind in FIGURES}, []
    for png in sorted(pngs):
        kind = kinds.get(png.stem.rstrip("_0123456789"))
        title = kind.title if kind else png.stem.replace("_", " ").capitalize()
        place = FIGURES.index(kind) if kind else len(FIGURES)
        found.append((place, _picture(png, folder, title, kind.caption if kind else "")))
    return [picture for _, picture in sorted(found, key=lambda each: each[0])]


def _alerts(results: Results) -> list[str]:
    """Return what a reader must know before trusting the figures."""
    flags = count_flags(results.table)
    errors = [job.error for job in results.jobs if job.error]
    unfinished, jobs, fits = errors.count(UNFINISHED), len(results.jobs), len(results.table)
    cautioned = sum(bool(job.outcome.cautions) for job in results.jobs)
    counts = [
        (len(errors) - unfinished, jobs, "jobs failed"),
        (unfinished, jobs, "jobs did not finish"),
        (flags["failed_fits"], fits, "fits failed"),
        (flags["unconverged_fits"], fits, "fits did not converge"),
        (cautioned, jobs, "jobs have outliers or unusual test rows"),
    ]
    return [f"{count} of {total} {what}" for count, total, what in counts if count]


def _picture(png: Path, folder: Path, title: str, caption: str = "") -> dict[str, object]:
    """Return a PNG file as the page embeds it, with its path from the page."""
    content, pixels = png.read_bytes(), _DAMAGED_WIDTH
    with suppress(OSError), Image.open(io.BytesIO(content)) as image:
        caption, pixels = f"{caption} {image.info.get('Description', '')}".strip(), image.width
    path = (png.relative_to(folder) if png.is_relative_to(folder) else png).as_posix()
    data, width = base64.b64encode(content).decode(), round(0.7 * pixels)
    return {"title": title, "caption": caption, "path": path, "data": data, "width": width}
