"""Print the measured tables of the manual.

Usage: python benchmarks/run.py [PART ...]. The part `real` can name its sets, as in real:corn,beer,
and `robust` its models, as in robust:matern,auto.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from spridge_exp import FitWarning

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the dense reference

PARTS = {
    "small": ("small", "rows"),
    "mgcv": ("small", "mgcv"),
    "combined": ("priors", "costs"),
    "targets": ("targets", "rows"),
    "logistic": ("families", "times"),
    "command": ("command", "rows"),
    "tall": ("large", "tall"),
    "kernel": ("large", "kernel"),
    "streamed": ("large", "streamed"),
    "intervals": ("large", "intervals"),
    "wide": ("large", "wide"),
    "earth": ("large", "earth"),
    "wind": ("wind", "rows"),
    "era5": ("era5", "rows"),
    "checks": ("trust", "checks"),
    "quantities": ("sea_state", "cost"),
    "optimum": ("accuracy", "optimum"),
    "coverage": ("accuracy", "coverage"),
    "bands": ("trust", "bands"),
    "robust": ("trust", "robust"),
    "novelty": ("trust", "novelty"),
    "real": ("real", "rows"),
    "iberia": ("targets", "iberia"),
    "families": ("families", "errors"),
    "multiclass": ("families", "multiclass"),
    "waves": ("waves", "rows"),
    "wind_priors": ("waves", "priors"),
    "weights": ("waves", "weights"),
    "sea_state": ("sea_state", "rows"),
    "maxima": ("sea_state", "maxima"),
    "rain": ("rain", "rows"),
    "lags": ("waves", "lags"),
    "structures": ("priors", "synthetic"),
}
ALIASES = {"priors": "real"}


def run(part: str) -> None:
    warnings.simplefilter("ignore", FitWarning)
    name, _, chosen = part.partition(":")
    module, function = PARTS[name]
    arguments = chosen.split(",") if chosen else []
    for row in getattr(import_module(module), function)(*arguments):
        print(row, flush=True)


if __name__ == "__main__":
    parts = [ALIASES.get(part, part) for part in sys.argv[1:]] or list(PARTS)
    unknown = {part for part in parts if not part.startswith(("real:", "robust:"))} - set(PARTS)
    if unknown:
        sys.exit(f"{min(unknown)} is not one of {', '.join(PARTS)}.")
    for part in parts:
        print(f"\n## {part}\n", flush=True)
        with ProcessPoolExecutor(1) as pool:  # so that no part inherits another's memory
            pool.submit(run, part).result()
