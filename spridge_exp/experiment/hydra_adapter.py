"""This is the only module that uses Hydra's private names.

Hydra's public driver, `hydra.main`, cannot check every job before the first starts, skip the jobs
that have finished, or outlive one that fails. Its public `compose` gives no config loader to hand
to a launcher. So the few steps of the driver that we need are reached here, for the versions of
Hydra that pyproject.toml allows. tests/experiment/test_hydra.py checks what is assumed.
"""

from argparse import Namespace
from collections.abc import Sequence

from hydra import version
from hydra._internal.callbacks import Callbacks as Callbacks  # all of `hydra.callbacks` as one
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.core_plugins.basic_sweeper import BasicSweeperConf
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import RunMode
from omegaconf import DictConfig

BASIC_SWEEPER = BasicSweeperConf._target_


def create_hydra(main_folder: str, more_sources: Sequence[str]) -> Hydra:
    """Return Hydra's driver, which looks for configs in `main_folder` and then in the others."""
    version.setbase("1.3")
    search_path = create_config_search_path(main_folder)
    for source in more_sources:
        search_path.prepend("command-line", source, SearchPathQuery("schema"))
    GlobalHydra.instance().clear()
    return Hydra.create_main_hydra2("spridge_exp", search_path)


def show_information(hydra: Hydra, config_name: str, flags: Namespace) -> None:
    """Print Hydra's answer to --help, --hydra-help, --cfg or --info."""
    if flags.help:
        hydra.app_help(config_name, get_args_parser(), flags)
    elif flags.hydra_help:
        hydra.hydra_help(config_name, get_args_parser(), flags)
    elif flags.cfg:
        hydra.show_cfg(config_name, flags.overrides, flags.cfg, flags.package, flags.resolve)
    else:
        hydra.show_info(flags.info, config_name, flags.overrides)


def set_values(config: DictConfig, overrides: list[Override]) -> None:
    """Apply overrides that choose no file to a composed config, as Hydra's last step does."""
    ConfigLoaderImpl.validate_sweep_overrides_legal(overrides, RunMode.RUN, from_shell=True)
    ConfigLoaderImpl._apply_overrides_to_config(overrides, config)


def record_overrides(config: DictConfig, overrides: list[Override]) -> None:
    """Set `hydra.overrides.task` and `hydra.job.override_dirname` as Hydra would."""
    own = [override for override in overrides if not override.is_hydra_override()]
    config.hydra.overrides.task = [override.input_line for override in own]
    naming = config.hydra.job.config.override_dirname
    config.hydra.job.override_dirname = get_overrides_dirname(own, **naming)


def error_of(returned: JobReturn) -> BaseException | None:
    """Return the error of a failed job. Hydra's public property would print and raise it."""
    return returned._return_value if returned.status == JobStatus.FAILED else None
