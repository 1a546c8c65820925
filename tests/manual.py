"""The examples in the README and docs/, and synthetic files under the names that they use."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from builders import downscaling

from spridge_exp.data import ocean

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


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
