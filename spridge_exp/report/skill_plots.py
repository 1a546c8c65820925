"""The scores of each of several targets: on a map if their places are known."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spridge_exp.features.predictands import Predictands
from spridge_exp.report.charts import Chart, add_scale
from spridge_exp.report.design import shorten
from spridge_exp.report.sheet import name_of
from spridge_exp.report.site_maps import paint_cells
from spridge_exp.report.style import COLOURS, INK, literal
from spridge_exp.results.records import ERRORS
from spridge_exp.sites.coordinates import unwrapped

_MOST_NAMED = 40


def draw(targets: Predictands, scores: pd.DataFrame) -> Figure:
    """From skill.csv."""
    error = next(name for name in ERRORS if name in scores)
    titles = {
        "skill": "Skill: 0 is that of the training mean, and 1 is perfect",
        error: f"Test {name_of(error)}",
    }
    if targets.latlon is None:
        return _by_name(scores, titles)
    lat, lon = (
        targets.latlon[0],
        targets.latlon[1] if targets.grid else unwrapped(targets.latlon[1]),
    )
    figure, panels = Chart.around(lat, lon, None).figure(list(titles.values()))
    for panel, name in zip(panels, titles, strict=True):
        values, colours = scores[name].to_numpy(), "viridis" if name == "skill" else "magma_r"
        if targets.grid:
            image = paint_cells(*targets.grid, panel, values, cmap=colours)
        else:
            size = np.clip(12000 / len(values), 8, 110)
            image = panel.scatter(lon, lat, size, values, cmap=colours, ec=INK, lw=0.4, zorder=4)
        label = (
            f" ({targets.attributes['units']})"
            if name == "rmse" and "units" in targets.attributes
            else ""
        )
        add_scale(panel, image, literal(name_of(name) + label))
    return figure


def _by_name(scores: pd.DataFrame, titles: dict[str, str]) -> Figure:
    scores, count = scores.sort_values("skill", na_position="first"), len(scores)
    figure = Figure(figsize=(8.4, 1.5 + 0.2 * min(count, _MOST_NAMED)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        panel.plot(
            scores[name], range(count), "o", ms=5 if count <= _MOST_NAMED else 2, c=COLOURS[0]
        )
        panel.axvline(0, color=INK, linewidth=0.6)
        panel.set(title=title, xlabel=name_of(name), ylim=(-0.7, count - 0.3))
        panel.grid()
    if count <= _MOST_NAMED:
        panels[0].set_yticks(range(count), list(map(literal, shorten(scores["target"].tolist()))))
    else:
        panels[0].set_ylabel("Targets, in the order of their skill")
    return figure
