"""Panels at fixed places, in inches. A layout engine would double the time of every figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from spridge_exp.report.style import literal

T = TypeVar("T")

CHARACTER = 0.068  # the usual width of one character of a label
_MARGIN = 0.12
_LINE = 0.26
_ROWS_A_FIGURE = 6
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_NAMES = {
    "n": "training rows n",
    "data.n": "training rows n",
    "data.grid": "grid side (d is its square)",
    "data.noise_variance": "true noise variance",
    "data.truth": "true prior",
    "noise_variance": "noise variance",
    "nrmse_beta": "NRMSE of coefficients",
    "nrmse_y": "NRMSE of predictions",
    "rmse": "RMSE",
    "scatter_index": "scatter index",
    "coverage": "95% coverage",
    "coverage_top": "in the top tenth",
    "crps": "CRPS",
    "log_loss": "log loss",
    "brier": "Brier score",
    "auc": "AUC",
    "noise_autocorrelation": "noise autocorrelation",
    "log_evidence": "log evidence",
    "n_iter": "iterations",
    "mean_0": "prior mean: constant",
    "mean_1": "prior mean: slope 1",
    "mean_2": "prior mean: slope 2",
}


@dataclass(frozen=True)
class Drawing:
    """A figure, the stem of its file names, and the text that the page puts around it."""

    name: str
    title: str
    caption: str
    figure: Figure


class Sheet:
    """Rows of equal panels, each row under an optional heading, all under an optional legend."""

    def __init__(
        self,
        headings: Sequence[str],
        columns: int,
        panel: tuple[float, float],
        *,
        left: float = 0.72,
        below: float = 0.52,
        above: float = 0.0,
        right: float = 0.0,
        legend: Sequence[Artist] = (),
    ) -> None:
        """`left`, `below` and `above` are kept free at each panel, and `right` after each row."""
        self._panel, self._left = panel, left
        width = columns * (left + panel[0]) + right + _MARGIN
        width = max(width, 1.15 * CHARACTER * max(map(len, headings)) + 2 * _MARGIN)
        entry = max((CHARACTER * len(str(item.get_label())) + 0.6 for item in legend), default=1)
        across = max(1, int(width / entry))
        self._top = _MARGIN + _LINE * -(-len(legend) // across)
        self._above = above + (_LINE if any(headings) else 0.04)
        self._pitch = self._above + panel[1] + below
        self._size = np.array([width, self._top + len(headings) * self._pitch])
        self.figure = Figure(tuple(self._size))
        if legend:
            self.figure.legend(handles=legend, loc="upper center", ncols=across, columnspacing=1.4)
        for row, heading in enumerate(headings):
            x, y = np.array([_MARGIN, self._top + row * self._pitch + 0.13]) / self._size
            self.figure.text(x, 1 - y, literal(heading), fontweight="bold")

    def axes(self, row: int, column: int) -> Axes:
        return self._place(row, self._left + column * (self._left + self._panel[0]), self._panel[0])

    def bar(self, row: int, columns: int) -> Axes:
        """The place of a colour bar, after that many panels."""
        return self._place(row, columns * (self._left + self._panel[0]) + 0.14, 0.11)

    def _place(self, row: int, x: float, width: float) -> Axes:
        height = self._panel[1]
        bottom = self._size[1] - self._top - row * self._pitch - self._above - height
        box = np.array([[x, bottom], [width, height]]) / self._size
        return self.figure.add_axes(tuple(box.ravel()))


def name_of(column: str) -> str:
    return _NAMES.get(column, column)


def paginate(name: str, title: str, rows: Sequence[T]) -> list[tuple[str, str, Sequence[T]]]:
    """Split rows among figures of a readable height, and number their names and titles."""
    count = -(-len(rows) // _ROWS_A_FIGURE)
    if count == 1:
        return [(name, title, rows)]
    size = -(-len(rows) // max(count, 1))
    return [
        (f"{name}_{i + 1}", f"{title} ({i + 1} of {count})", rows[i * size : (i + 1) * size])
        for i in range(count)
    ]


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers on a log axis. The default labels would load matplotlib's formula parser."""
    steps = (1.0, 2.0, 5.0) if high / low < 150 else (1.0,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_power))


def _power(value: float, _: int) -> str:
    if 1e-3 <= value < 1e5:
        return f"{value:g}"
    digit, exponent = f"{value:.0e}".split("e")
    return ("" if digit == "1" else f"{digit}·") + "10" + str(int(exponent)).translate(_SUPERSCRIPT)
