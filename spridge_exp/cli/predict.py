"""The command `predict`: apply a run's saved pipeline to new files."""

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spridge_exp.features.pipeline import Pipeline

# What a user can type for the readers' keywords: an option here, or a setting of the next run.
_OPTIONS = {"decimal": "--decimal", "encoding": "--encoding", "direction": "--direction"}
_OPTIONS |= {key: f"data.{key}" for key in ("box", "names", "variable")}
_OPTIONS |= {"select.": "--select "}
_OWN_HEADER = re.compile(
    rb"(time|line|column),(target,(lat,lon,)?)?"
    rb"predicted,(std,lower,upper|probability)(,sample)?\r?\n"
)
_SOURCE = "spridge_exp predict"  # the attribute by which it knows its NetCDF files


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    if not 0 < arguments.level < 1:
        raise ValueError(f"--level {arguments.level:g} must lie between 0 and 1, such as 0.95.")
    _check_output(arguments.output, arguments.model, *arguments.input)

    # Imported late, so that --help and mistyped arguments answer at once.
    import numpy as np

    from spridge_exp.fitters.fitted import wrap
    from spridge_exp.readers.files import reword
    from spridge_exp.results.prediction_grids import write_grids
    from spridge_exp.results.predictions import as_table, predict_rows, write_predictions

    pipeline, model = _load(arguments.model)
    predictor, output, targets = (
        _as_asked(pipeline.predictor, arguments),
        arguments.output,
        pipeline.targets,
    )
    if _is_netcdf(output) and not (targets and targets.grid):
        raise ValueError(f"-o {output} must name a CSV file, as the model's target is no grid.")

    print(f"Model of {pipeline.quantity}: {pipeline.label}")
    fitted, indices, parts, clipped = wrap(model, model.n_features_in_), [], [], 0
    try:
        for index, X in predictor.read(arguments.input, lambda note: print(reword(note, _OPTIONS))):
            columns, count = predict_rows(fitted, X, pipeline.wave_height, arguments.level)
            indices.append(index)
            parts.append(columns)
            clipped += count
    except ValueError as error:
        raise ValueError(reword(str(error), _OPTIONS)) from error
    index = indices[0].append(indices[1:])
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if _is_netcdf(output):
        write_grids(output, pipeline, index, columns, _SOURCE, arguments.level)
    else:
        write_predictions(output, as_table(columns, index, targets))
    if clipped:
        print(f"Clipped {clipped:,} wave heights that were below zero.")
    extent = f" of {len(targets.names):,} targets" if targets else ""
    doubt = f"{100 * arguments.level:g}% intervals"
    if fitted.classes is not None:
        doubt = f"the probability of {fitted.classes[1]}"
    print(f"Wrote {len(index):,} predictions{extent} with {doubt} to {output}")
    return 0


def _as_asked(predictor: Any, arguments: argparse.Namespace) -> Any:
    """The model's step from files to X, with what the options say of the new files."""
    from spridge_exp.features.fields_predictor import FieldsPredictor
    from spridge_exp.features.table_predictor import TablePredictor

    if isinstance(predictor, TablePredictor):
        given = {key: getattr(arguments, key) or saved for key, saved in predictor.format.items()}
        return replace(predictor, format=given)
    fields = predictor.fields.values() if isinstance(predictor, FieldsPredictor) else ()
    axes = {key for field in fields for key in field.reading.select}

    def change(reading: Any) -> Any:
        select = reading.select
        if arguments.select is not None:  # less an axis that only other fields have
            select = {k: v for k, v in arguments.select if k in select or k not in axes}
        return replace(reading, direction=arguments.direction or reading.direction, select=select)

    return predictor.reread(change)


def _is_netcdf(output: Path) -> bool:
    return output.suffix.lower() == ".nc"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m spridge_exp predict",
        description="Apply the model of a run to new files, or one saved from Python to a table.",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a saved model, its run's folder, or an MLflow run id")
    add("input", metavar="INPUT", nargs="+", help="files of the kind it was fitted to, or a glob")
    add(
        "-o",
        "--output",
        metavar="OUT",
        type=Path,
        required=True,
        help="CSV, or .nc for a gridded target",
    )
    add("--level", type=float, default=0.95, help="of the prediction intervals (default: 0.95)")
    add("--decimal", metavar="MARK", help="a table's decimal mark: comma or point")
    add("--encoding", help="a table's text encoding")
    add("--direction", choices=("from", "to"), help="overrules what a wind file says of its own")
    add("--select", metavar="AXIS=LABEL", nargs="*", type=_label, help="in place of the run's")
    return parser


def _label(text: str) -> tuple[str, str]:
    axis, _, label = text.partition("=")
    if not (axis and label):
        raise argparse.ArgumentTypeError(f"{text} must be like level=850")
    return axis, label


def _check_output(output: Path, *sources: str) -> None:
    if output.is_dir() or output.suffix.lower() in (".xlsx", ".spridge", ".zip", ".grib"):
        raise ValueError(f"-o {output} must name a CSV file, such as predictions.csv.")
    if not output.parent.is_dir():
        raise FileNotFoundError(f"-o {output}: the folder {output.parent} does not exist.")
    for source in map(Path, sources):
        if output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"-o {output} would overwrite {source}. Choose another name.")
    if output.exists() and not (output.is_file() and _may_replace(output)):
        raise FileExistsError(
            f"-o {output} exists, and is not from this command. Choose another name, or move it."
        )


def _may_replace(output: Path) -> bool:
    with output.open("rb") as file:
        header = file.readline(100)
    if header and _is_netcdf(output):
        from spridge_exp.results.prediction_grids import source_of

        return source_of(output) == _SOURCE
    return not header or bool(_OWN_HEADER.fullmatch(header))


def _load(model: str) -> "tuple[Pipeline, Any]":
    from spridge_exp.features.pipeline import load_pipeline

    path = Path(model).expanduser()
    if path.is_file():
        return load_pipeline(path)
    if path.is_dir():
        found = sorted([*path.glob("model.spridge"), *path.glob("[!.]*/model.spridge")])
        if len(found) == 1:
            return load_pipeline(found[0])
        if found:
            raise ValueError(f"{model} holds {len(found)} models. Name one, such as {found[0]}.")
        raise FileNotFoundError(
            f"{model} holds no model.spridge. Runs with data=swell, wind, field or table save one."
        )
    from spridge_exp.tracking.runs import downloaded

    with downloaded(model, "model.spridge") as copy:
        return load_pipeline(copy)
