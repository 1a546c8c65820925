"""The commands that run experiments, or go back to their folders."""

import argparse
import sys
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from spridge_exp.cli.app import App
from spridge_exp.cli.groups import REGISTRIES
from spridge_exp.cli.overrides import literal, parse
from spridge_exp.cli.planning import make_plan
from spridge_exp.experiment import sweep
from spridge_exp.experiment.launch import Launcher
from spridge_exp.results.records import Plan, flatten, read_plan


def main(argv: list[str], command: list[str] | None = None) -> int:
    """A run or a sweep. `command` is what the user typed, where that is not `argv`."""
    app = App(argv)
    try:
        planned = None if app.show_information() else make_plan(app, command or argv)
    finally:  # only now have the chosen fitters and sources been imported
        sys.stderr.writelines(f"{line}\n" for line in app.warnings())
    return _run(app, *planned) if planned else 0


def resume(argv: list[str]) -> int:
    """Run the jobs of a folder that failed or did not finish."""
    parser = _parser("resume", resume.__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("overrides", nargs="*", metavar="hydra.KEY=VALUE", help="for the launcher")
    arguments = parser.parse_args(argv)
    for text in arguments.overrides:
        if not parse(text).is_hydra_override():
            raise ValueError(f"{text} would change the sweep: resume takes only hydra settings.")
    plan = read_plan(arguments.folder)
    kept = plan.arguments
    if any(text.startswith("hydra/launcher=") for text in arguments.overrides):
        kept = [text for text in kept if not text.lstrip("+").startswith("hydra.launcher.")]
    return _run(App([*kept, *arguments.overrides]), plan, arguments.folder)


def report(argv: list[str]) -> int:
    """Write the results and the report of a folder, and log what MLflow does not yet have."""
    parser = _parser("report", report.__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    return sweep.report(parser.parse_args(argv).folder)


def repeat(argv: list[str]) -> int:
    """Run a job again, from the config that it logged."""
    parser = _parser("repeat", repeat.__doc__)
    parser.add_argument("config", metavar="CONFIG", help="a job's config.yaml, folder or run id")
    parser.add_argument("overrides", nargs=argparse.REMAINDER, metavar="KEY=VALUE")
    arguments = parser.parse_args(argv)
    config = _logged_config(arguments.config)
    overrides = [f"{group}={config[group]['name']}" for group in REGISTRIES]
    overrides += [f"++{k}={literal(v)}" for k, v in config.items() if not isinstance(v, dict)]
    # Only what differs is given, so that `data.n` still follows a new `n`.
    usual = App(overrides).compose(overrides)
    overrides += [
        f"++{key}={literal(value)}"
        for key, value in flatten(config).items()
        if OmegaConf.select(usual, key, default=...) != value
    ]
    return main([*overrides, *arguments.overrides], ["repeat", *argv])


def _logged_config(source: str) -> dict[str, Any]:
    path = Path(source) / "config.yaml" if Path(source).is_dir() else Path(source)
    if path.is_file():
        text = path.read_bytes()
    else:
        from spridge_exp.tracking.runs import downloaded  # loads pandas

        with downloaded(source, "config.yaml") as copy:
            text = copy.read_bytes()
    try:
        config = yaml.safe_load(text)
        if all(isinstance(config[group]["name"], str) for group in REGISTRIES):
            return config
    except (yaml.YAMLError, LookupError, TypeError):
        pass
    raise ValueError(f"{source} is not the config.yaml of a job.")


def _run(app: App, plan: Plan, folder: Path) -> int:
    folder = folder.resolve()
    place = f"hydra.sweep.dir={literal(str(folder))}"
    config = app.compose([*app.hydra_overrides(), place, *plan.jobs[0].overrides])
    return sweep.run(folder, plan, Launcher(config, app.loader))


def _parser(name: str, description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(prog=f"python -m spridge_exp {name}", description=description)
