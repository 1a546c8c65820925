"""These helpers run the examples of the manual, on synthetic files under the names that they use.

`python tests/manual.py` runs the worked examples, and writes their figures and printed output anew.
"""

import io
import re
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from builders import downscaling
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

from spridge_exp.data import ocean

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WORKED_EXAMPLES = sorted(ROOT.glob("docs/example-*.md"))

# A step of a worked example is a block of code, then any output, then any picture.
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(\n```output\n(?P<output>.*?)^```\n)?"
    r"(\n!\[[^]]*\]\((?P<picture>[^)]*)\))?",
    re.MULTILINE | re.DOTALL,
)


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


@dataclass(frozen=True)
class Step:
    """A step holds what a page shows for a block of code, and what that code gave."""

    shown: re.Match
    printed: str
    figures: list[Figure]


def run_steps(page):
    """Run the blocks of a worked example in turn, as the cells of a notebook."""
    pyplot.switch_backend("agg")
    pyplot.close("all")
    names, steps = {"__name__": "manual"}, []
    for shown in STEP.finditer(page.read_text(encoding="utf-8")):
        with redirect_stdout(io.StringIO()) as printed:
            exec(shown["code"], names)
        figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
        pyplot.close("all")
        steps.append(Step(shown, printed.getvalue(), figures))
    return steps


def refresh(page):
    """Replace the output blocks and the pictures of a worked example by what its code gives."""
    text = page.read_text(encoding="utf-8")
    for step in reversed(run_steps(page)):  # from the end, so that earlier positions stay right
        if step.shown["output"] is not None:
            start, end = step.shown.span("output")
            text = text[:start] + step.printed + text[end:]
        if step.shown["picture"]:
            (figure,), png = step.figures, io.BytesIO()
            figure.savefig(png, dpi=100)
            # A palette makes the file a third as large.
            small = Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(page.parent / step.shown["picture"], optimize=True)
    page.write_text(text, encoding="utf-8")


def write_files(folder):
    wind, waves = ocean.files(folder / "synthetic", 5840, 50, seed=0)
    (folder / "buoy.csv").write_bytes(waves.read_bytes())
    (folder / "sea_state.csv").write_bytes(waves.with_name(ocean.SEA_STATE).read_bytes())
    with xr.open_dataset(wind) as dataset:
        for year, part in dataset.groupby("time.year"):
            part.to_netcdf(folder / f"era5_{year}.nc")
    rng = np.random.default_rng(0)
    spectra = pd.DataFrame(rng.standard_normal((60, 40)).cumsum(axis=1), columns=range(900, 940))
    spectra["octane"] = spectra @ np.hanning(40) + rng.standard_normal(60)
    spectra["sample"] = [f"s{row // 2}" for row in range(60)]
    spectra["grade"] = np.where(spectra["octane"] > spectra["octane"].median(), "high", "low")
    spectra["flaws"] = rng.poisson(np.exp(spectra["octane"] / spectra["octane"].std()))
    spectra.to_csv(folder / "spectra.csv", index=False)
    bands = {"column": range(900, 940), "term": np.repeat(["low", "high"], 20), "x": range(40)}
    pd.DataFrame(bands).to_csv(folder / "bands.csv", index=False)
    downscaling(folder)[0].rename(p="psl", t="ta850").to_netcdf(folder / "predictors.nc")
    stations = pd.read_csv(folder / "stations.csv", index_col=0)
    (3 * (stations - stations.mean())).clip(0).round(1).to_csv(folder / "rain.csv")
    (folder / "grid.nc").rename(folder / "observed.nc")


if __name__ == "__main__":
    for page in WORKED_EXAMPLES:
        refresh(page)
