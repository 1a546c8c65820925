"""These are the commands that run experiments and show their results, and `plugins`."""

import argparse
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path

import yaml
from omegaconf import DictConfig, OmegaConf

from spridge_exp.cli.app import REGISTRIES, App, config_folders
from spridge_exp.cli.overrides import literal, parse
from spridge_exp.cli.planning import hydra_job, make_plan, result_folder
from spridge_exp.experiment import sweep
from spridge_exp.experiment.launch import Dispatcher
from spridge_exp.results.records import Inputs, Plan, PlannedJob, flatten, read_plan
from spridge_exp.support.types import Values
from spridge_exp.support.words import tell
from spridge_exp.tracking import links

_PLANNED = ("hydra.run.", "hydra.sweep.dir", "hydra.sweep.subdir", "hydra.sweeper.params")


def run(argv: list[str], command: list[str] | None = None, earlier: Inputs | None = None) -> int:
    """Start a run or a sweep. A repeat gives the `command` typed, and the inputs read `earlier`."""
    app = App(argv)
    try:
        if app.show_information():
            return 0
        plan, config = make_plan(app, command or argv)
    finally:  # only now have the chosen fitters and sources been imported
        for line in app.warnings():
            tell(line)
    return _launch(app, plan, result_folder(config), Path.cwd(), config, earlier)


def _launch(
    app: App,
    plan: Plan,
    folder: Path,
    directory: Path,
    config: DictConfig | None = None,
    earlier: Inputs | None = None,
) -> int:
    folder = folder.resolve()

    def prepare(jobs: list[PlannedJob]) -> Dispatcher:
        hydra_jobs = {job.number: hydra_job(app, plan, job, folder) for job in jobs}
        return sweep.dispatcher_for(hydra_jobs, app.loader, directory)

    return sweep.run(folder, plan, prepare, config, earlier)


def resume(argv: list[str]) -> int:
    """Run the jobs of a folder that failed or did not finish."""
    parser = _parser(resume)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("overrides", nargs="*", metavar="hydra.KEY=VALUE", help="for the launcher")
    arguments = parser.parse_args(argv)
    for text in arguments.overrides:
        if not parse(text).is_hydra_override() or text.lstrip("+").startswith(_PLANNED):
            raise ValueError(f"{text} would change the sweep: resume takes settings for launching.")
    plan = read_plan(arguments.folder)
    kept = plan.arguments
    if any(text.startswith("hydra/launcher=") for text in arguments.overrides):
        kept = _without_launcher(kept)
        jobs = [replace(job, overrides=_without_launcher(job.overrides)) for job in plan.jobs]
        plan = replace(plan, jobs=jobs)
    directory = _directory(arguments.folder, plan)
    with chdir(directory):
        app = App([*kept, *arguments.overrides])
    return _launch(app, plan, arguments.folder, directory)


def report(argv: list[str]) -> int:
    """Write the results and the report of a folder, and log what MLflow does not yet have."""
    parser = _parser(report)
    parser.add_argument("folder", type=Path, metavar="DIR")
    return sweep.report(parser.parse_args(argv).folder)


def repeat(argv: list[str]) -> int:
    """Run a job again, from the config that it logged."""
    parser = _parser(repeat)
    parser.add_argument("config", metavar="CONFIG", help="a job's config.yaml, folder or run id")
    parser.add_argument("overrides", nargs=argparse.REMAINDER, metavar="KEY=VALUE")
    arguments = parser.parse_args(argv)
    config = _logged_config(arguments.config)
    if isinstance(config.get("model"), dict):  # a job from before that setting had none
        config["model"].setdefault("calibration", None)
    overrides = [f"{group}={config[group]['name']}" for group in REGISTRIES]
    overrides += [f"++{k}={literal(v)}" for k, v in config.items() if not isinstance(v, dict)]
    # Only what differs is given, so that `data.n` still follows a new `n`.
    usual = App(overrides).compose(overrides)
    overrides += [
        f"++{key}={literal(value)}"
        for key, value in flatten(config).items()
        if OmegaConf.select(usual, key, default=...) != value
    ]
    return run([*overrides, *arguments.overrides], ["repeat", *argv], _read_by(arguments.config))


def plugins(argv: list[str]) -> int:
    """List the installed priors, fitters and sources, with their packages and settings."""
    from spridge_exp.features.transform import TRANSFORMS

    _parser(plugins).parse_args(argv)
    for key in "prior", "fitter", "data":
        registry = REGISTRIES[key]
        print(f"== {registry.kind.capitalize()}s ({key}=NAME) ==")
        for name in registry.working():
            print(f"{name} ({registry.packages[name]})")
            meanings = registry.meanings(name)
            for key, meaning in meanings.items():
                print(f"  {key:{max(map(len, meanings))}}  {meaning}")
    TRANSFORMS.working()  # they have no settings to list, but may fail to load
    for line in App([]).warnings(*TRANSFORMS.problems):
        print(line)
    return 0


def ui(argv: list[str]) -> int:
    """Serve the MLflow UI of the store on this machine only, until Ctrl-C."""
    parser = _parser(ui)
    default = f"default: the first free one from {links.DEFAULT_PORT}"
    parser.add_argument("--port", type=int, help=default)
    links.serve(parser.parse_args(argv).port)
    return 0


def _read_by(source: str) -> Inputs | None:
    """Return the recorded inputs of the sweep that a job's folder or config.yaml lies in."""
    path = Path(source).resolve()
    for folder in (path, *path.parents) if path.exists() else ():
        with suppress(OSError, ValueError):
            plan = read_plan(folder)
            if {path, path.parent} & {folder / job.folder for job in plan.jobs}:
                return plan.inputs
    return None


def _logged_config(source: str) -> Values:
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


def _without_launcher(overrides: list[str]) -> list[str]:
    """Drop the settings of a launcher, which another launcher would refuse."""
    return [text for text in overrides if not text.lstrip("+").startswith("hydra.launcher.")]


def _directory(folder: Path, plan: Plan) -> Path:
    """Return where the command was typed if its relative paths are there, and else this folder."""
    there = (folder / plan.directory).resolve() if plan.directory else Path.cwd()
    names = [name for files in (plan.inputs or {}).values() for name in files]
    paths = map(Path, [*names, *config_folders(plan.arguments)])
    found = any(not path.is_absolute() and (there / path).exists() for path in paths)
    return there if found else Path.cwd()


def _parser(command: Callable[[list[str]], int]) -> argparse.ArgumentParser:
    program = f"python -m spridge_exp {command.__name__}"
    return argparse.ArgumentParser(program, description=command.__doc__)
