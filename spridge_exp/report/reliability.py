"""The calibration figure of classes and counts: what was observed, by what was predicted."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from spridge_exp.report.style import COLOURS, INK, literal
from spridge_exp.results.losses import is_second_class

_BINS = 10
_ROWS_A_BIN = 20  # at least, for the mean of some counts to have an interval


def of_classes(table: pd.DataFrame, classes: np.ndarray) -> Figure:
    """From the columns observed, predicted and probability."""
    probability, names = table["probability"], [literal(label) for label in classes]
    is_second = is_second_class(table)
    bins = pd.DataFrame({"predicted": probability, "observed": is_second}).groupby(
        np.minimum(probability.to_numpy() * _BINS, _BINS - 1).astype(int)
    )
    counts = zip(bins["observed"].sum(), bins.size(), strict=True)
    ends = np.transpose([stats.binomtest(k, n).proportion_ci(method="wilson") for k, n in counts])
    figure = Figure(figsize=(5.2, 7), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    _draw(above, bins.mean(), ends, (-0.02, 1.02), len(table))
    above.set_ylabel(f"Observed share of {names[1]}")
    both = [probability[~is_second], probability[is_second]]
    below.hist(
        both, _BINS, range=(0, 1), color=COLOURS[:2], label=[f"Observed {name}" for name in names]
    )
    below.set(xlabel=f"Predicted probability of {names[1]}", ylabel="Rows")
    below.legend(loc="upper center", ncols=2)
    below.margins(y=0.3)
    return figure


def of_counts(table: pd.DataFrame) -> Figure:
    """From the columns observed and predicted."""
    rows = table[["observed", "predicted"]].sort_values("predicted")
    count = int(np.clip(len(rows) // _ROWS_A_BIN, 1, _BINS))
    bins = rows.groupby(np.arange(len(rows)) * count // len(rows))
    means = bins.mean()
    margin = (stats.t.ppf(0.975, bins.size() - 1) * bins["observed"].sem()).fillna(0)
    ends = np.array([means["observed"] - margin, means["observed"] + margin])
    low, high = min(ends.min(), means["predicted"].min()), max(ends.max(), means["predicted"].max())
    figure = Figure(figsize=(5.2, 5.8), layout="constrained")
    room = 0.05 * (high - low or 1)
    _draw(panel := figure.subplots(), means, ends, (low - room, high + room), len(rows))
    panel.set(xlabel="Mean predicted count", ylabel="Mean observed count")
    return figure


def _draw(
    panel: Axes, means: pd.DataFrame, ends: np.ndarray, limits: tuple[float, float], rows: int
) -> None:
    panel.plot(limits, limits, "--", color=INK, linewidth=0.8, label="Perfect calibration")
    panel.vlines(means["predicted"], *ends, alpha=0.5, label="95% interval, for independent rows")
    panel.plot(means["predicted"], means["observed"], "o", label="Rows with like predictions")
    panel.set(xlim=limits, ylim=limits, title=f"Calibration on {rows:,} test rows")
    panel.grid()
    panel.figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center")
