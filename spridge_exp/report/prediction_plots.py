"""These figures set predictions against what was observed, and show the errors that are too large.

The functions named `draw_...` draw on a matplotlib `Axes`, from a table with the columns of
predictions.csv or residuals.csv. The others arrange them into a job's figures.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from pandas.api.typing import DataFrameGroupBy
from scipy import stats
from scipy.interpolate import make_interp_spline

from spridge_exp.estimator.families import Hurdle
from spridge_exp.features.timeline import usual_step
from spridge_exp.inference.likelihoods import exceeds
from spridge_exp.readers.time.calendars import count_seconds
from spridge_exp.report.job_figures import ROWS_IN_A_BIN, JobView
from spridge_exp.report.style import COLOURS, INK, literal, subplots
from spridge_exp.results.residuals import TEST, TRAINING, row_names
from spridge_exp.results.scores import observed_classes, probabilities_in
from spridge_exp.support.words import counted

_CLOSE_UP_ROWS = 120
_FEW_ROWS = 60  # This many can each have a large mark.
_MOST_BINS = 10
_STEPS_IN_A_GAP = 3
_MOST_BLANK = 1 / 3  # of an axis of time
_MARKERS = "sD^v"  # of the worst outliers, which the legend names
_PARTS = {
    TRAINING: ("Training rows, each predicted from the others", COLOURS[0]),
    TEST: ("Test rows", COLOURS[2]),
}


def series(job: JobView) -> Figure:
    """Draw all rows in their order and, if they are many, those around the highest one."""
    rows = job.rows
    views = {"Test rows": rows}
    if len(rows) > 2 * _CLOSE_UP_ROWS and job.known.is_direction:
        views["The first of them"] = rows.iloc[:_CLOSE_UP_ROWS]
    elif len(rows) > 2 * _CLOSE_UP_ROWS:
        start = rows["observed"].argmax() - _CLOSE_UP_ROWS // 2
        start = np.clip(start, 0, len(rows) - _CLOSE_UP_ROWS)
        views["Around the highest observation"] = rows.iloc[start : start + _CLOSE_UP_ROWS]
    figure, panels = subplots((7.5, 0.9 + 2.5 * len(views)), len(views))
    for ax, (title, shown) in zip(panels, views.items(), strict=True):
        draw_series(ax, shown)
        ax.set_title(title)
        job.label(ax.yaxis)
    if len(views) > 1:
        figure.set_label(f"The lower panel is a close view of {_CLOSE_UP_ROWS} of them.")
    return figure


def draw_series(ax: Axes, rows: pd.DataFrame) -> None:
    """Draw the predictions with their intervals: as a curve if rows have times, else as marks."""
    band = "95% interval" if rows["lower"].notna().any() else ""  # The legend skips an empty label.
    is_dated = isinstance(rows.index, pd.DatetimeIndex)
    if is_dated:
        size = 3 if len(rows) <= 2 * _CLOSE_UP_ROWS else 1.2
    else:
        size = 4 if len(rows) <= _FEW_ROWS else 2
    rows = with_gaps(rows)
    x = label_rows(ax, rows.index)
    ax.plot(x, rows["observed"], "o", ms=size, mew=0, color=INK, label="Observed", zorder=3)
    if is_dated:
        ax.plot(x, rows["predicted"], linewidth=size / 2.5, label="Predicted")
        ax.fill_between(x, rows["lower"], rows["upper"], alpha=0.25, lw=0, label=band)
    else:
        ax.plot(x, rows["predicted"], "_", ms=3 * size, mew=1.5, label="Predicted")
        ax.vlines(x, rows["lower"], rows["upper"], alpha=0.3, lw=1.5 * size, label=band)


def with_gaps(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with an empty one in each gap in time, so that no line bridges it."""
    if not isinstance(rows.index, pd.DatetimeIndex) or len(rows) < 2:
        return rows
    seconds = count_seconds(rows.index)
    gaps = rows.index[:-1][np.diff(seconds) > _STEPS_IN_A_GAP * usual_step(seconds)]
    return rows.reindex(rows.index.union(gaps + pd.Timedelta(seconds=1)))


def label_rows(ax: Axes, index: pd.Index) -> pd.Index:
    """Label the x axis with the times or the numbers of some rows, and return their positions."""
    ax.margins(x=0.015)
    if not isinstance(index, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        is_in_file = index.name in ("line", "column")
        ax.set_xlabel(f"{index.name.title()} of the file" if is_in_file else "Test row")
        return index
    times = index.tz_localize(None)
    label = f"{times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d} (UTC)"
    if _shorten_gaps(ax, date2num(times)):
        label += ", with gaps cut out at the dotted lines"
    else:
        locator = AutoDateLocator()
        formatter = ConciseDateFormatter(locator, show_offset=False)
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    ax.set_xlabel(label)
    return times


def _shorten_gaps(ax: Axes, days: np.ndarray) -> bool:
    """Cut the gaps out of the x axis, if they would leave much of it blank, as between winters.

    The axis still takes dates, and only its scale changes. Return whether it did.
    """
    widths = np.diff(days)
    step = np.quantile(widths, 0.6) if len(widths) else 0
    is_gap = widths > _STEPS_IN_A_GAP * step
    if not step or widths[is_gap].sum() <= _MOST_BLANK * widths.sum():
        return False
    widths[is_gap] = max(step, 0.08 * widths[~is_gap].sum() / (is_gap.sum() + 2))
    places = np.r_[0, widths.cumsum()]
    to_place, to_day = (make_interp_spline(*ends, k=1) for ends in [(days, places), (places, days)])
    ax.set_xscale("function", functions=(to_place, to_day))
    ticks = np.unique(days[places.searchsorted(np.linspace(0, places[-1], 5))])
    ax.set_xticks(ticks, [f"{time:%Y-%m-%d}" for time in num2date(ticks)])
    for middle in (days[:-1] + days[1:])[is_gap] / 2:
        ax.axvline(middle, color=COLOURS[-1], linewidth=0.7, linestyle=":")
    return True


def scatter_and_quantiles(job: JobView) -> Figure:
    """Draw each prediction against its observation, and their quantiles against each other."""
    pairs = job.rows[["observed", "predicted"]].to_numpy()
    figure, (left, right) = subplots((7.2, 4.5), 1, 2, sharex=True, sharey=True)
    draw_pairs(left, pairs, alpha=np.clip(300 / len(pairs), 0.1, 0.8))
    draw_pairs(right, np.sort(pairs, axis=0))
    for ax, title in (left, f"{len(pairs):,} test rows"), (right, "Their quantiles"):
        ax.set_title(title)
        job.label(ax.xaxis, "Observed ")
    job.label(left.yaxis, "Predicted ")
    return figure


def draw_pairs(ax: Axes, pairs: np.ndarray, alpha: float = 1) -> None:
    """Draw pairs of shape (n, 2) as points, with the diagonal on which they would agree."""
    is_many = len(pairs) > _FEW_ROWS
    size = 8 if is_many else 22
    ax.scatter(
        pairs[:, 0], pairs[:, 1], size, COLOURS[0], alpha=alpha, linewidths=0, rasterized=is_many
    )
    _draw_diagonal(ax, pairs, "Perfect agreement")
    ax.set_aspect(1)


def _draw_diagonal(ax: Axes, values: ArrayLike, label: str) -> None:
    """Give both axes the range of `values`, and draw the line where x equals y."""
    margin = 0.05 * (np.ptp(values) or 1)
    limits = np.min(values) - margin, np.max(values) + margin
    ax.plot(limits, limits, "--", color=INK, linewidth=0.8, label=label)
    ax.set(xlim=limits, ylim=limits)
    ax.grid()


def _binned(rows: pd.DataFrame) -> DataFrameGroupBy:
    """Return groups of equal size, in the order of their predictions."""
    count = np.clip(len(rows) // ROWS_IN_A_BIN, 1, _MOST_BINS)
    return rows.sort_values("predicted").groupby(np.arange(len(rows)) * count // len(rows))


def coverage(job: JobView) -> Figure:
    """Draw the coverage of the intervals, and the size of the errors, against the prediction."""
    figure, (above, below) = subplots((7.2, 5.6), 2, sharex=True)
    draw_coverage(above, job.rows)
    predicted = job.rows["predicted"]
    alpha = np.clip(400 / len(predicted), 0.15, 0.8)
    for column, colour in ("upper", COLOURS[1]), ("observed", INK):
        distance = (job.rows[column] - predicted).abs()
        below.scatter(predicted, distance, 8, colour, linewidths=0, alpha=alpha, rasterized=True)
    job.label(below.xaxis, "Predicted ")
    below.set_ylabel(job.axis_label)
    below.set_title("Size of the error (black), and half width of the interval (orange)")
    return figure


def draw_coverage(ax: Axes, rows: pd.DataFrame) -> None:
    """Draw the share of rows inside their interval, in groups of like predictions."""
    rows = rows.assign(inside=rows["observed"].between(rows["lower"], rows["upper"]))
    bins = _binned(rows[["predicted", "inside"]])
    means, sizes = bins.mean(), bins.size()
    chance = (100 * ends / sizes for ends in stats.binom.interval(0.95, sizes, 0.95))
    label = "What chance allows independent rows"
    ax.fill_between(means["predicted"], *chance, color=COLOURS[-1], alpha=0.25, lw=0, label=label)
    ax.axhline(95, color=INK, linestyle="--", linewidth=0.8)
    ax.plot(means["predicted"], 100 * means["inside"], "o-", label=f"Groups of {sizes.min()} rows")
    title = f"The 95% intervals hold {rows['inside'].mean():.1%} of the test rows"
    ax.set(title=title, ylabel="Coverage (%)")


def calibration(job: JobView) -> Figure:
    """Draw the mean of what was observed in groups of like predictions, unless it is Gaussian."""
    family, classes, rows = job.one.family, job.fitted.classes, job.rows
    if classes is not None and len(classes) == 2:
        return _calibration_of_two_classes(rows, classes)
    if isinstance(family, Hurdle):
        is_wet = exceeds(rows["observed"].to_numpy(), family.threshold)
        rows = rows.assign(observed=is_wet, predicted=rows["probability"] > 0.5)
        classes = np.array(["", f"an amount above {family.threshold:g}"])
    figure, (ax,) = subplots((5.2, 5.8))
    if classes is None:
        draw_count_calibration(ax, rows)
    else:
        draw_class_calibration(ax, rows, classes)
    return figure


def _calibration_of_two_classes(rows: pd.DataFrame, classes: np.ndarray) -> Figure:
    """Draw the calibration, and below it the probabilities that each class's rows were given."""
    names = [literal(label) for label in classes]
    probability, is_second = rows["probability"], observed_classes(rows)[:, 1]
    figure, (above, below) = subplots((5.2, 7), 2, sharex=True, height_ratios=(3, 1))
    draw_class_calibration(above, rows, classes)
    above.set_xlabel("")
    by_class = [probability[~is_second], probability[is_second]]
    below.hist(by_class, _MOST_BINS, range=(0, 1), label=[f"Observed {name}" for name in names])
    below.set(xlabel=f"Predicted probability of {names[1]}", ylabel="Rows", ymargin=0.3)
    below.legend(loc="upper center", ncols=2)
    return figure


def draw_class_calibration(ax: Axes, rows: pd.DataFrame, classes: np.ndarray) -> None:
    """Draw how often a class was observed in each tenth of its probability, with Wilson's interval.

    Of two classes the second is shown. More are shown together.
    """
    shown, name = (1, literal(classes[1])) if len(classes) == 2 else (slice(None), "a class")
    probability = probabilities_in(rows)[:, shown].ravel()
    is_observed = observed_classes(rows)[:, shown].ravel()
    tenths = np.minimum(probability * _MOST_BINS, _MOST_BINS - 1).astype(int)
    bins = pd.DataFrame({"predicted": probability, "observed": is_observed}).groupby(tenths)
    counts = zip(bins["observed"].sum(), bins.size(), strict=True)
    ends = np.transpose([stats.binomtest(k, n).proportion_ci(method="wilson") for k, n in counts])
    _draw_bins(ax, bins, ends, [0, 1])
    ax.set(xlabel=f"Predicted probability of {name}", ylabel=f"Observed share of {name}")
    ax.set_title(f"Calibration on {len(rows):,} test rows")


def draw_count_calibration(ax: Axes, rows: pd.DataFrame) -> None:
    """Draw the mean count in groups of like predictions, with Student's interval."""
    bins = _binned(rows[["observed", "predicted"]])
    means = bins.mean()
    margin = (stats.t.ppf(0.975, bins.size() - 1) * bins["observed"].sem()).fillna(0)
    ends = np.array([means["observed"] - margin, means["observed"] + margin])
    _draw_bins(ax, bins, ends, [*ends, means["predicted"]])
    ax.set(xlabel="Mean predicted count", ylabel="Mean observed count")
    ax.set_title(f"Calibration on {len(rows):,} test rows")


def _draw_bins(ax: Axes, bins: DataFrameGroupBy, ends: np.ndarray, extent: ArrayLike) -> None:
    means = bins.mean()
    _draw_diagonal(ax, extent, "Perfect calibration")
    ax.vlines(means["predicted"], *ends, alpha=0.5, label="95% interval, for independent rows")
    ax.plot(means["predicted"], means["observed"], "o", label="Rows with like predictions")


def residuals(job: JobView) -> Figure:
    """Draw the studentised errors of all targets in the order of the rows, and by leverage."""
    assert job.residuals is not None
    rows = job.residuals.assign(position=pd.factorize(job.residuals.index)[0] + 1)
    if not job.dataset.origin:  # its training and its test rows are both counted from 0
        rows["position"] += np.where(rows["part"] == TEST, len(job.dataset.y_train), 0)
    views = {"position": "Row, counted from the first", "leverage": "Leverage"}
    views = {column: label for column, label in views.items() if column in rows}
    figure, panels = subplots((7.2, 0.9 + 2.7 * len(views)), len(views))
    for ax, (column, label) in zip(panels, views.items(), strict=True):
        draw_residuals(ax, rows, column)
        ax.set_xlabel(label)
    if "leverage" in views:  # from zero, since all are 1 if a fit passes through every row
        panels[-1].set_xlim(0, 1.05 * np.nanmax([0.01, *rows["leverage"]]))
    panels[0].set_title("Each error, in its own standard deviations")
    figure.suptitle(job.pipeline.quantity)
    caption = f"Bonferroni's test finds {counted(rows['outlier'].sum(), 'outlier')}."
    if "leverage" in views:
        caption += " A training row of high leverage has much influence on its own fitted value."
    figure.set_label(caption)
    return figure


def draw_residuals(ax: Axes, rows: pd.DataFrame, x: str) -> None:
    """Draw studentised errors against a column, with a frame round each outlier."""
    is_many = len(rows) > 500
    for part, own in rows.groupby("part", sort=False):
        label, colour = _PARTS[str(part)]
        size = 4 if is_many else 16
        ax.scatter(own[x], own["studentized"], size, colour, lw=0, label=label, rasterized=is_many)
    outliers = rows[rows["outlier"]].sort_values("studentized", key=abs, ascending=False)
    ring: Any = {"mfc": "none", "mec": COLOURS[1], "ms": 8, "ls": "none"}
    worst, others = outliers[: len(_MARKERS)], outliers[len(_MARKERS) :]
    for name, marker, (_, row) in zip(
        row_names(worst.index), _MARKERS, worst.iterrows(), strict=False
    ):
        name = f"{name}, {row['target']}" if rows["target"].nunique() > 1 else name
        label = literal(f"Outlier: {name:.50}")
        ax.plot(row[x], row["studentized"], marker=marker, label=label, **ring)
    if len(others):
        ax.plot(others[x], others["studentized"], marker="o", label="Other outliers", **ring)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.set(ylabel="Studentised error", ymargin=0.1)
