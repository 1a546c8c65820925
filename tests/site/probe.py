"""This source tells what it sees of its job. The dist-info folder beside this file installs it."""

import os
from pathlib import Path

import numpy as np

from spridge_exp import Dataset, Sites, Source


class Probe(Source):
    path: str

    def load(self, seed, replicate):
        seen = f"{os.environ['PROBE']} read {Path(self.path).read_text()} in {Path.cwd()}"
        X = np.random.default_rng(seed).normal(size=(30, 3))
        y = X.sum(axis=1) + np.sin(range(30))
        threads = f"It ran with {os.getenv('VECLIB_MAXIMUM_THREADS')} threads of Accelerate."
        sites = Sites.from_coords([0, 1, 2])
        return Dataset(X[:24], y[:24], X[24:], y[24:], sites, notes=[seen, threads])
