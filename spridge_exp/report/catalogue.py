"""This module lists all figures: the name of each, when it applies, and what draws it.

The functions that draw are named as entry points are, so that a command can learn which files it
may write without loading matplotlib.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

Scope = Literal["sweep", "job", "target", "term"]


@dataclass(frozen=True)
class FigureKind:
    """A kind of figure is saved as `figures/NAME.png` and `figures/NAME.pdf`.

    Attributes
    ----------
    scope
        This says what `applies` and the drawer are given: a sweep's `Design`, the `JobView` of a
        job on real data, that view for each target that is shown, or a `TermView` of the
        coefficients of one term of such a job.
    drawer
        This names the function that draws, as `module:function` within this package. A sweep's
        returns a caption and any number of figures, and the others return a figure.
    title
        The page puts this under the figure.
    caption
        This says what a job's figure shows for any data. What holds for one job alone is in the
        label of the figure, which its PNG file keeps, and the page puts after this.
    """

    name: str
    scope: Scope
    drawer: str
    applies: Callable[[Any], object]
    title: str
    caption: str = ""

    def draw(self, subject: object) -> Any:
        return pkgutil.resolve_name(f"{__package__}.{self.drawer}")(subject)


# The page shows the figures of a sweep in this order, and likewise those of a job.
FIGURES = (
    FigureKind("nrmse", "sweep", "sweep_plots:errors", lambda d: d.has_several_fits, "Errors"),
    FigureKind(
        "parameters",
        "sweep",
        "sweep_plots:parameters",
        lambda design: design.has_several_fits,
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
        "skill",
        "job",
        "job_figures:skill",
        lambda job: job.skill_file.exists() and not job.pipeline.predictands.meanings,
        "Skill and error of each target",
        "Skill is the share of the squared error of the training mean that the model removes from "
        "held-out rows.",
    ),
    FigureKind(
        "storms",
        "target",
        "wave_plots:storms",
        lambda job: job.has_seasons and job.known.key == "height",
        "The largest storms, observed against predicted",
        "Each is the highest observation within three days. Predictions are smoother than the sea, "
        "so return levels from them may be too low.",
    ),
    FigureKind(
        "wave_rose",
        "job",
        "wave_plots:rose",
        lambda job: "direction" in job.quantity_keys,
        "Wave rose",
        "The share of the test rows in which the waves come from each sector.",
    ),
    FigureKind(
        "height_and_period",
        "job",
        "wave_plots:height_and_period",
        lambda job: (
            "height" in job.quantity_keys and {"period", "peak_period"} & {*job.quantity_keys}
        ),
        "Height against period",
        "Each dot is one test row. The two quantities are predicted by separate models.",
    ),
    FigureKind(
        "errors_by_month_and_year",
        "target",
        "wave_plots:by_month_and_year",
        lambda job: job.has_seasons,
        "Errors by month and year",
        "The bars are the RMSE of the model and of the monthly climatology, which predicts each "
        "month by its mean in the training rows. The dots are the model's bias.",
    ),
    FigureKind(
        "observed_and_predicted",
        "target",
        "prediction_plots:series",
        lambda job: job.has_numbers,
        "Observed and predicted",
        "The observations of the held-out rows are black, and their predictions are blue.",
    ),
    FigureKind(
        "scatter_and_quantiles",
        "target",
        "prediction_plots:scatter_and_quantiles",
        lambda job: job.has_numbers,
        "Predicted against observed",
        "On the left, each dot is one held-out row. On the right, predictions and observations are "
        "each sorted, so dots off the diagonal show where their distributions differ.",
    ),
    FigureKind(
        "interval_coverage",
        "target",
        "prediction_plots:coverage",
        lambda job: job.has_coverage,
        "Coverage of the prediction intervals",
        "Above is the share of observations inside their 95% interval, in groups from the lowest "
        "predictions to the highest. Below, the size of each error is set beside the half width of "
        "its interval.",
    ),
    FigureKind(
        "calibration",
        "target",
        "prediction_plots:calibration",
        lambda job: len(job.rows) and not job.fitted.family.is_gaussian,
        "Calibration",
        "Held-out rows with like predictions are grouped, and what was observed in each group is "
        "set against its mean prediction. The groups of a calibrated model lie near the diagonal.",
    ),
    FigureKind(
        "residuals",
        "job",
        "prediction_plots:residuals",
        lambda job: job.residuals is not None and len(job.residuals),
        "Residuals",
        "Each error is divided by its own standard deviation, so most should lie between -2 and 2.",
    ),
    FigureKind(
        "wave_sources",
        "job",
        "wave_plots:sources",
        lambda job: job.has_swell_fit,
        "Where the waves come from",
        "Each patch of sea is coloured by the share of the variance of the fitted values that its "
        "wind gives. The dotted rings are distances from the target.",
    ),
    FigureKind(
        "swell_response",
        "job",
        "wave_plots:response",
        lambda job: job.has_swell_fit,
        "Response by distance and lag",
        "The colours are the shares of the variance of the fitted values that come from wind at "
        "each distance and each earlier time.",
    ),
    FigureKind(
        "swell_and_local_sea",
        "job",
        "wave_plots:through_time",
        lambda job: job.has_swell_fit,
        "Swell and local sea",
        "Above is what distant and nearby wind each add to the predictions, beside the "
        "observations. Below are their shares of that sum.",
    ),
    FigureKind(
        "coefficients_and_uncertainty",
        "term",
        "job_figures:coefficients",
        lambda term: term.places.y is not None,
        "Coefficients",
        "Red marks where a higher predictor raises the prediction, and blue where it lowers it.",
    ),
    FigureKind(
        "coefficient_curve",
        "term",
        "job_figures:coefficients",
        lambda term: term.places.y is None,
        "Coefficients",
        "The curve gives the coefficient of each column.",
    ),
    FigureKind(
        "prior_variance",
        "term",
        "job_figures:prior_variance",
        lambda term: "prior_variance" in term.sites,
        "Where the signal is",
        "This is the variance that the prior learned for each coefficient. Where it is small, the "
        "coefficient is shrunk to the prior's mean.",
    ),
    FigureKind(
        "wind_snapshot",
        "job",
        "job_figures:wind_snapshot",
        lambda job: job.snapshot and job.is_wind,
        "The wind at one time",
        "Colours give its speed and arrows the way it blows, as a check that the file was read "
        "rightly.",
    ),
    FigureKind(
        "field_snapshot",
        "job",
        "job_figures:field_snapshot",
        lambda job: job.snapshot and not job.is_wind,
        "The field at one time",
        "These are the values of the cells that the model uses, as a check that the file was read "
        "rightly.",
    ),
    FigureKind(
        "travel_times",
        "job",
        "job_figures:travel_times",
        lambda job: job.is_wind and not job.is_swell,
        "Travel times",
        "Above is the time that waves take from each cell to the target. Below is the span over "
        "which the wind of that cell is averaged.",
    ),
)

# A figure that goes on over several pages or terms adds a number to its name, as in nrmse_2.png.
SWEEP_FIGURE_NAMES = [kind.name for kind in FIGURES if kind.scope == "sweep"]
JOB_FIGURE_NAMES = [kind.name for kind in FIGURES if kind.scope != "sweep"]


def applicable(scope: Scope, subject: object) -> list[FigureKind]:
    """Return the kinds of figure that `subject` gets."""
    return [kind for kind in FIGURES if kind.scope == scope and kind.applies(subject)]
