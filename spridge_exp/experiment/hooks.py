"""Hydra's callbacks around a whole run or sweep. Its launchers call those around each job."""

from hydra._internal.callbacks import Callbacks
from hydra.core.utils import JobReturn, configure_log
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException


class Hooks:
    """The callbacks of `config`, which is that of the first job to run."""

    def __init__(self, config: DictConfig) -> None:
        self._config, self._is_sweep = config, config.hydra.mode == RunMode.MULTIRUN
        self._arguments = {"config": config, "config_name": config.hydra.job.config_name}
        try:
            self.callbacks = Callbacks(config)
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(f"hydra.callbacks: {str(error).splitlines()[0]}") from error

    def start(self) -> None:
        """Before any job starts."""
        if not self.callbacks.callbacks:
            return
        configure_log(self._config.hydra.hydra_logging, self._config.hydra.verbose)
        before = OmegaConf.to_yaml(self._config)
        if self._is_sweep:
            self.callbacks.on_multirun_start(**self._arguments)
        else:
            self.callbacks.on_run_start(**self._arguments)
        if OmegaConf.to_yaml(self._config) != before:
            raise ValueError(
                "hydra.callbacks: changing the config is not supported, as the jobs are already "
                "planned. Give the setting on the command line or in a config file."
            )

    def end(self, last: JobReturn) -> None:
        """After the report is written. `last` is what a run's one job returned."""
        if self._is_sweep:
            self.callbacks.on_multirun_end(**self._arguments)
        else:
            self.callbacks.on_run_end(**self._arguments, job_return=last)
