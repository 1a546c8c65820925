"""A job's Hydra config, which the parent composes once."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

from omegaconf import DictConfig, OmegaConf


class Composed(NamedTuple):
    """With where Hydra saves it, and the job's logs, relative to the job's folder."""

    config: DictConfig
    saved_in: str | None = None
    logs: Sequence[str] = ()


class AlreadyComposed:
    """Stands for Hydra's config loader, which a launcher asks to compose each job again."""

    def load_sweep_config(self, config: DictConfig, overrides: list[str]) -> DictConfig:
        return deepcopy(config)


def check(hydra: DictConfig, first: DictConfig) -> None:
    """Refuse the settings of one job that cannot be followed."""
    options = hydra.launcher
    if options._target_ != first.launcher._target_:
        raise ValueError("hydra/launcher must be of one kind for all the jobs of a sweep.")
    if OmegaConf.to_yaml(hydra.callbacks) != OmegaConf.to_yaml(first.callbacks):
        raise ValueError("hydra.callbacks must be the same for all the jobs of a sweep.")
    if options.get("n_jobs") == 0:
        raise ValueError("hydra.launcher.n_jobs=0 must be a count, or -1 for one a core.")
    if options.get("backend") not in (None, "loky") or options.get("require"):
        raise ValueError(
            f"hydra.launcher.backend={options.backend} and require={options.require} must be "
            "null: jobs run in local processes. For a cluster, use hydra/launcher=slurm."
        )
