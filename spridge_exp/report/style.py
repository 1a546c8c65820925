"""The look shared by every figure, and writing one as PNG and PDF.

Draw inside `styled()`, on a `matplotlib.figure.Figure`. Nothing here touches pyplot, so no window
opens and the caller's own matplotlib settings are left as they were.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from fontTools import subset
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from spridge_exp.support.storage import atomic

# The Okabe-Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
INK = "#222222"
DIVERGING = "RdBu_r"
SEQUENTIAL = "viridis"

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
    "axes.titley": 1.0,  # spares a search for overlaps that measures every tick label
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "image.cmap": SEQUENTIAL,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.dpi": 150,
    "savefig.bbox": "standard",
    "text.usetex": False,
    "pdf.fonttype": 42,  # many journals refuse the default Type 3 fonts
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the shared style for a block, or for a function as the decorator `@styled()`."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        # A label in a script that the font lacks would warn once for each character and drawing.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        load, subset.load_font = subset.load_font, partial(_without_layout, subset.load_font)
        try:
            yield
        finally:
            subset.load_font = load


def _without_layout(load: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A PDF places each glyph itself, and cutting the font's layout tables down to the glyphs
    that it uses would take half of a figure's time."""
    font = load(*arguments, **options)
    for table in {"GSUB", "GPOS", "GDEF", "MATH", "kern"} & set(font.keys()):
        del font[table]
    return font


def literal(text: object) -> str:
    """A user's text as a label: matplotlib would read what lies between two `$` as a formula."""
    return str(text).replace("$", r"\$")


def colour_limit(values: np.ndarray) -> float:
    """The end of a scale about zero. A few extremes may pass it, or the rest would be white."""
    sizes = np.nan_to_num(np.abs(values))
    usual = 1.5 * np.percentile(sizes, 98)
    return float(usual if 0 < usual < sizes.max() / 1.5 else sizes.max() or 1)


def files_of(folder: Path, name: str) -> list[Path]:
    return [folder / f"{name}.png", folder / f"{name}.pdf"]


@styled()
def save(figure: Figure, folder: Path, name: str) -> list[Path]:
    """Write `folder/name.png` and `folder/name.pdf`, and return their paths in that order."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = files_of(folder, name)
    # Without a date, the same results give the same bytes.
    for path, metadata in zip(paths, (None, {"CreationDate": None}), strict=True):
        with atomic(path) as temporary:
            figure.savefig(temporary, metadata=metadata)
        # The PDF keeps the places, which are slow to find. "none" would still draw it twice.
        figure.set_layout_engine(None)
    return paths
