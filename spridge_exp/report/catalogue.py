"""The list of all figures: each one's file name and title, when it applies and what draws it.

The functions that draw are named as entry points are, so that a command can learn which files it
may write without loading matplotlib.
"""

import pkgutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

Scope = Literal["sweep", "job", "term"]


@dataclass(frozen=True)
class FigureKind:
    """One kind of figure, which is saved as `figures/NAME.png` and `figures/NAME.pdf`.

    Attributes
    ----------
    scope
        What `applies` and the drawer are given: a sweep's `Design`, the `JobView` of a job on
        real data, or a `TermView` of the coefficients of one term of such a job.
    drawer
        The function that draws it, as `module:function` within this package. A job's or a term's
        returns a figure. A sweep's returns a `Panels`, which may fill several figures or none.
    """

    name: str
    title: str
    scope: Scope
    drawer: str
    applies: Callable[[Any], object]

    def draw(self, subject: object) -> Any:
        return pkgutil.resolve_name(f"{__package__}.{self.drawer}")(subject)


FIGURES = (
    FigureKind("nrmse", "Errors", "sweep", "sweep_plots:errors", lambda d: len(d.fits) > 1),
    FigureKind(
        "parameters",
        "Estimated parameters",
        "sweep",
        "sweep_plots:parameters",
        lambda design: len(design.fits) > 1,
    ),
    FigureKind(
        "coefficients",
        "Coefficients",
        "sweep",
        "sweep_plots:coefficients",
        lambda design: design.shows_coefficients,
    ),
    FigureKind(
        "prior_spread",
        "Where the signal is",
        "sweep",
        "sweep_plots:prior_spread",
        # A job on real data draws `prior_variance` instead.
        lambda design: design.shows_coefficients and design.is_simulated,
    ),
    FigureKind(
        "evidence",
        "Evidence during the fit",
        "sweep",
        "sweep_plots:evidence",
        # It is drawn for a single job, and for a sweep over the optimiser's settings.
        lambda design: design.optimiser_factors or not design.factors,
    ),
    FigureKind(
        "coefficients_and_uncertainty",
        "Coefficients and uncertainty",
        "term",
        "site_plots:coefficient_maps",
        lambda term: term.map,
    ),
    FigureKind(
        "coefficient_curve",
        "Coefficient curve",
        "term",
        "site_plots:coefficient_curve",
        lambda term: not term.map,
    ),
    FigureKind(
        "prior_variance",
        "Prior variance",
        "term",
        "site_plots:prior_variance",
        lambda term: "prior_variance" in term.sites,
    ),
    FigureKind(
        "wind_snapshot",
        "Wind snapshot",
        "job",
        "site_plots:wind_snapshot",
        lambda job: job.snapshot and job.is_wind,
    ),
    FigureKind(
        "field_snapshot",
        "Field snapshot",
        "job",
        "site_plots:field_snapshot",
        lambda job: job.snapshot and not job.is_wind,
    ),
    FigureKind(
        "travel_times",
        "Travel times",
        "job",
        "site_plots:travel_times",
        lambda job: job.is_wind and not job.is_swell,
    ),
    FigureKind("skill", "Skill", "job", "site_plots:skill", lambda job: len(job.skill)),
    FigureKind(
        "observed_and_predicted",
        "Observed and predicted",
        "job",
        "prediction_plots:series",
        lambda job: job.predicts_numbers,
    ),
    FigureKind(
        "scatter_and_quantiles",
        "Scatter and quantiles",
        "job",
        "prediction_plots:scatter_and_quantiles",
        lambda job: job.predicts_numbers,
    ),
    FigureKind(
        "interval_coverage",
        "Interval coverage",
        "job",
        "prediction_plots:coverage",
        lambda job: job.has_intervals,
    ),
    FigureKind(
        "calibration",
        "Calibration",
        "job",
        "prediction_plots:calibration",
        lambda job: job.is_discrete,
    ),
    FigureKind(
        "wave_sources", "Wave sources", "job", "swell_plots:sources", lambda job: job.has_swell_fit
    ),
    FigureKind(
        "swell_response",
        "Swell response",
        "job",
        "swell_plots:response",
        lambda job: job.has_swell_fit,
    ),
    FigureKind(
        "swell_and_local_sea",
        "Swell and local sea",
        "job",
        "swell_plots:through_time",
        lambda job: job.has_swell_fit,
    ),
)

# A figure that goes on over several pages or terms adds a number to its name, as in nrmse_2.png.
SWEEP_FIGURE_NAMES = [kind.name for kind in FIGURES if kind.scope == "sweep"]
JOB_FIGURE_NAMES = [kind.name for kind in FIGURES if kind.scope != "sweep"]


def applicable(scope: Scope, subject: object) -> Iterator[FigureKind]:
    """Return the kinds of figure that `subject` gets."""
    return (kind for kind in FIGURES if kind.scope == scope and kind.applies(subject))
