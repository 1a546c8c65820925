"""This module gives every figure the same look and layout, and saves it as PNG and PDF.

Draw inside `styled()`. Nothing here touches pyplot, so no window opens and the caller's own
matplotlib settings are left as they were.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import MultipleLocator
from matplotlib.transforms import Bbox

from spridge_exp.support.storage import atomic
from spridge_exp.support.words import tell

# The Okabe-Ito palette stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
INK = "#222222"
DIVERGING = "RdBu_r"
CHARACTER_WIDTH = 0.068  # in inches, for a usual character of a label

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.labelsize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.edgecolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.titley": 1.0,  # This spares a search for overlaps that measures every tick label.
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "figure.dpi": 150,
    "savefig.dpi": "figure",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,  # `lay_out` applies it, once.
    "text.usetex": False,
    "pdf.fonttype": 42,  # Many journals refuse the default Type 3 fonts.
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the shared style within a block, or within a function decorated by `@styled()`."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        # Matplotlib would warn for each character and drawing, and `save` warns once.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def literal(text: object) -> str:
    """Return a user's text as a label. Matplotlib would take text between two `$` for a formula."""
    return str(text).replace("$", r"\$")


def label_values(axis: Axis, label: str, is_direction: bool) -> None:
    """Label an axis of a target's values. Directions run on past north, and their labels do not."""
    axis.set_label_text(label)
    if is_direction:
        span = np.ptp(axis.get_view_interval())
        if span > 120:  # then the ticks lie on points of the compass
            axis.set_major_locator(MultipleLocator(90 if span > 300 else 45))
        axis.set_major_formatter(lambda degrees, _: f"{degrees % 360:g}")


def subplots(size: tuple[float, float], *shape: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure of `size` inches, and the list of panels that `Figure.subplots` gave it."""
    figure = Figure(size)
    figure.subplots(*shape, **options)
    return figure, figure.axes


def add_legend(figure: Figure, place: Any) -> None:
    """List each label once, at a `loc` of matplotlib, unless its panel has its own legend."""
    entries = {
        label: handle
        for ax in figure.axes
        if not ax.get_legend()
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        entry_width = CHARACTER_WIDTH * max(map(len, entries)) + 0.5
        columns = max(1, int(figure.get_figwidth() / entry_width))
        figure.legend(list(entries.values()), list(entries), loc=place, ncols=columns)


def lay_out(figure: Figure) -> Bbox:
    """Place the panels by constrained layout, and return the extent of all that is drawn.

    A file is cut to that extent, so that no long heading or map of fixed shape can lose a label.
    """
    ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06).execute(figure)
    return figure.get_tightbbox().padded(0.1)


def _add_fallback_fonts(figure: Figure) -> None:
    """Let installed fonts draw the characters that the usual one lacks, such as Chinese ones."""
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            usual = font_manager.findfont(text.get_fontproperties())
            lacking = set(map(ord, text.get_text().replace("\n", ""))) - _characters(usual)
            text.set_fontfamily([*text.get_fontfamily(), *_fonts_for(frozenset(lacking))])


@cache
def _fonts_for(characters: frozenset[int]) -> list[str]:
    """Return the names of fonts that together have these characters, or warn that none has."""
    names = []
    for font in font_manager.fontManager.ttflist:
        # The font of last resort has every character, and draws each as a box.
        if characters and "Last" not in font.name and characters & _characters(font.fname):
            names.append(font.name)
            characters -= _characters(font.fname)
    if characters:
        _warn_of_boxes()
    return names


@cache
def _characters(font: str) -> set[int]:
    """Return the characters that the file of a font has, or none if it cannot be read."""
    with suppress(OSError, RuntimeError):
        return set(font_manager.get_font(font).get_charmap())
    return set()


@cache
def _warn_of_boxes() -> None:
    tell(
        "Warning: No installed font has all the characters of your names, so the figures show some "
        "as boxes. Install one, such as Noto Sans CJK for Chinese, and delete the font list in "
        f"{matplotlib.get_cachedir()}."
    )


@styled()
def save(figure: Figure, folder: Path, name: str) -> list[Path]:
    """Write `folder/name.png` and `folder/name.pdf`, and return their paths in that order.

    The PNG file keeps the figure's label as its description, which the page adds to its caption.
    """
    _add_fallback_fonts(figure)
    extent = lay_out(figure)  # It is the slow part of drawing, so it serves both files.
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{name}.png", folder / f"{name}.pdf"]
    description = str(figure.get_label()).encode(errors="replace").decode()
    # Without a date, the same results give the same bytes.
    for path, metadata in zip(
        paths, ({"Description": description}, {"CreationDate": None}), strict=True
    ):
        with atomic(path) as temporary:
            figure.savefig(temporary, metadata=metadata, bbox_inches=extent)
    return paths
