"""What a run on data from files leaves behind: its pipeline, predictions, maps and plots."""

from pathlib import Path

from spridge_exp import SpatialRidge
from spridge_exp.data.dataset import Dataset
from spridge_exp.data.pipeline import save_pipeline
from spridge_exp.experiment.products.predictions import (
    context_of,
    predict_rows,
    predict_test,
    write_predictions,
)

__all__ = ["predict_test", "write_products"]


def write_products(folder: Path, dataset: Dataset, model: SpatialRidge) -> None:
    """Write model.spridge, predictions.csv, coefficients.nc and figures/ into `folder`."""
    # Imported here, so that the command `predict` starts without matplotlib.
    from spridge_exp.experiment.products import fit_plots, maps, netcdf
    from spridge_exp.experiment.report.style import save

    context = context_of(dataset)
    save_pipeline(folder / "model.spridge", context.pipeline, model)
    table, _ = predict_rows(context.pipeline, model, dataset.X_test, context.test_index)
    table.insert(0, "observed", dataset.y_test)
    write_predictions(folder / "predictions.csv", table)
    netcdf.write_coefficients(folder / "coefficients.nc", context.pipeline, dataset.sites, model)

    figures = maps.draw(context, dataset.sites, model) | fit_plots.draw(context.pipeline, table)
    for name, figure in figures.items():
        save(figure, folder / "figures", name)
