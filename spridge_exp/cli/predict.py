"""The command `predict` applies a run's saved pipeline to new files."""

import argparse
import re
from pathlib import Path

from spridge_exp.support.words import counted

# What a user can type for the readers' keywords: an option here, or a setting of the next run.
_OPTIONS = {
    "decimal": "--decimal",
    "encoding": "--encoding",
    "direction": "--direction",
    "select.": "--select ",
    "box": "data.box",
    "names": "data.names",
    "variable": "--variable",
    "first_line": "--first-line",
    "columns": "--columns",
}
_OWN_HEADER = re.compile(
    rb"(time|line|column|row),(target,(lat,lon,)?(quantity,units,statistic,)?)?"
    rb"predicted,(std,lower,upper(,probability,median,shape,scale)?|probability|\"?probability_.*)(,sample)?(,novelty)?\r?\n"
)
_SOURCE = "spridge_exp predict"  # the attribute by which it knows its NetCDF files


def main(argv: list[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    arguments = _parser().parse_args(argv)
    inputs, output, level = arguments.input, arguments.output, arguments.level
    if not 0 < level < 1:
        raise ValueError(f"--level {level:g} must lie between 0 and 1, such as 0.95.")
    _check_output(output, arguments.model, *inputs)

    # Imported late, so that --help and mistyped arguments answer at once.
    from spridge_exp.features.pipeline import load_pipeline
    from spridge_exp.loading import model_file
    from spridge_exp.readers.files import reword
    from spridge_exp.results.netcdf import write_grids
    from spridge_exp.results.predictions import (
        as_table,
        negative_note,
        predict_blocks,
        write_predictions,
    )

    with model_file(arguments.model) as path:
        pipeline, transform, fitted = load_pipeline(path, inputs)
    targets = pipeline.targets
    if _is_netcdf(output) and not (targets and targets.grid):
        raise ValueError(f"-o {output} must name a CSV file, as the model's target is no grid.")

    print(f"Model of {pipeline.description}: {pipeline.label}")
    transform = transform.with_options(vars(arguments))
    try:
        blocks = transform.read(inputs, lambda note: print(reword(note, _OPTIONS)))
        index, columns, clipped = predict_blocks(
            fitted, blocks, pipeline.is_sea_state, _warn, level
        )
    except ValueError as error:
        raise ValueError(reword(str(error), _OPTIONS)) from error
    if _is_netcdf(output):
        write_grids(output, pipeline, index, columns, _SOURCE, level)
    else:
        write_predictions(output, as_table(columns, index, targets))
    if pipeline.predictands.cycle and index.name == "time":
        print(pipeline.predictands.cycle.example(index[:1]))
    if clipped:
        noun = "wave heights" if pipeline.wave_height else "values"
        print(f"Clipped {clipped:,} {noun} that were below zero.")
    negative = negative_note(pipeline, columns)
    if negative:
        print(negative)
    extent = f" of {counted(len(targets.names), 'target')}" if targets else ""
    uncertainty = f"{100 * level:g}% intervals"
    if fitted.classes is not None:
        which = "each class" if fitted.class_names else fitted.classes[1]
        uncertainty = f"the probability of {which}"
    print(f"Wrote {len(index):,} predictions{extent} with {uncertainty} to {output}")
    return 0


def _warn(caution: str) -> None:
    print(f"Warning: {caution}")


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
    add("--first-line", metavar="N", type=int, help="the line at which a table starts")
    add("--columns", metavar="NAME", nargs="+", help="a table's columns, in place of any header")
    add(
        "--variable",
        metavar="NAME",
        nargs="+",
        action="extend",
        help="what these files call the model's field; OWN=NAME if it has several",
    )
    add("--direction", choices=("from", "to"), help="overrules what a wind file says of its own")
    add("--select", metavar="AXIS=LABEL", nargs="*", type=_label, help="in place of the run's")
    return parser


def _label(text: str) -> tuple[str, str]:
    axis, _, label = text.partition("=")
    if not (axis and label):
        raise argparse.ArgumentTypeError(f"{text} must be like level=850")
    return axis, label


def _check_output(output: Path, *sources: str) -> None:
    """Refuse an output that cannot be written, or that would replace a file of the user's."""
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
    """Return whether a file is empty, or was written by this command."""
    with output.open("rb") as file:
        header = file.readline(100_000)
    if header and _is_netcdf(output):
        from spridge_exp.results.netcdf import source_of

        return source_of(output) == _SOURCE
    return not header or bool(_OWN_HEADER.fullmatch(header))
