"""This module lists all figures: the name of each, when it applies, and what draws it.

The functions that draw are named as entry points are, so that a command can learn which files it
may write without loading matplotlib.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

Scope = Literal["sweep", "job", "term"]


@dataclass(frozen=True)
class FigureKind:
    """A kind of figure is saved as `figures/NAME.png` and `figures/NAME.pdf`.

    Attributes
    ----------
    scope
        This says what `applies` and the drawer are given: a sweep's `Design`, the `JobView` of a
        job on real data, or a `TermView` of the coefficients of one term of such a job.
    drawer
        This names the function that draws, as `module:function` within this package. A job's or a
        term's returns a figure. A sweep's returns a caption and any number of figures.
    title
        The page puts this under a sweep's figure. A job's figure goes by its name.
    """

    name: str
    scope: Scope
    drawer: str
    applies: Callable[[Any], object]
    title: str = ""

    def draw(self, subject: object) -> Any:
        return pkgutil.resolve_name(f"{__package__}.{self.drawer}")(subject)


FIGURES = (
    FigureKind("nrmse", "sweep", "sweep_plots:errors", lambda d: len(d.fits) > 1, "Errors"),
    FigureKind(
        "parameters",
        "sweep",
        "sweep_plots:parameters",
        lambda design: len(design.fits) > 1,
        "Estimated parameters",
    ),
    FigureKind(
        "coefficients",
        "sweep",
        "sweep_plots:coefficients",
        lambda design: design.shows_coefficients,
        "Coefficients",
    ),
    FigureKind(
        "prior_spread",
        "sweep",
        "sweep_plots:prior_spread",
        # A job on real data draws `prior_variance` instead.
        lambda design: design.shows_coefficients and design.has("truth"),
        "Where the signal is",
    ),
    FigureKind(
        "evidence",
        "sweep",
        "sweep_plots:evidence",
        # It is drawn for a single job, and for a sweep over the optimiser's settings.
        lambda design: design.optimiser_factors or not design.factors,
        "Evidence during the fit",
    ),
    FigureKind(
        "coefficients_and_uncertainty",
        "term",
        "job_figures:coefficients",
        lambda term: term.places.y is not None,
    ),
    FigureKind(
        "coefficient_curve",
        "term",
        "job_figures:coefficients",
        lambda term: term.places.y is None,
    ),
    FigureKind(
        "prior_variance",
        "term",
        "job_figures:prior_variance",
        lambda term: "prior_variance" in term.sites,
    ),
    FigureKind(
        "wind_snapshot",
        "job",
        "job_figures:wind_snapshot",
        lambda job: job.snapshot and job.is_wind,
    ),
    FigureKind(
        "field_snapshot",
        "job",
        "job_figures:field_snapshot",
        lambda job: job.snapshot and not job.is_wind,
    ),
    FigureKind(
        "travel_times",
        "job",
        "job_figures:travel_times",
        lambda job: job.is_wind and not job.is_swell,
    ),
    FigureKind("skill", "job", "job_figures:skill", lambda job: job.skill_file.exists()),
    FigureKind(
        "observed_and_predicted", "job", "prediction_plots:series", lambda job: job.has_numbers
    ),
    FigureKind(
        "scatter_and_quantiles",
        "job",
        "prediction_plots:scatter_and_quantiles",
        lambda job: job.has_numbers,
    ),
    FigureKind(
        "interval_coverage", "job", "prediction_plots:coverage", lambda job: job.has_coverage
    ),
    FigureKind(
        "residuals",
        "job",
        "residual_plots:residuals",
        lambda job: job.residuals is not None and len(job.residuals),
    ),
    FigureKind(
        "calibration",
        "job",
        "prediction_plots:calibration",
        lambda job: len(job.rows) and not job.fitted.family.is_gaussian,
    ),
    FigureKind("wave_sources", "job", "swell_plots:sources", lambda job: job.has_swell_fit),
    FigureKind("swell_response", "job", "swell_plots:response", lambda job: job.has_swell_fit),
    FigureKind(
        "swell_and_local_sea", "job", "swell_plots:through_time", lambda job: job.has_swell_fit
    ),
)

# A figure that goes on over several pages or terms adds a number to its name, as in nrmse_2.png.
SWEEP_FIGURE_NAMES = [kind.name for kind in FIGURES if kind.scope == "sweep"]
JOB_FIGURE_NAMES = [kind.name for kind in FIGURES if kind.scope != "sweep"]


def applicable(scope: Scope, subject: object) -> list[FigureKind]:
    """Return the kinds of figure that `subject` gets."""
    return [kind for kind in FIGURES if kind.scope == scope and kind.applies(subject)]
