"""These functions draw a fitted model on a matplotlib `Axes`, as the figures of a run do.

Each makes a new figure if it is given no `Axes`, and returns the `Axes` that it drew on.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from spridge_exp import inspection
from spridge_exp.estimator.rows import paired_rows, row_index
from spridge_exp.features.pipeline import Predictands
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.report import prediction_plots, residual_plots
from spridge_exp.report.site_plots import Places, coefficient_layer, draw_sites, evenly_chosen
from spridge_exp.report.style import literal
from spridge_exp.results.predictions import predict_rows
from spridge_exp.results.predictor import Predictor
from spridge_exp.results.reading import shown_target
from spridge_exp.results.residuals import TRAINING
from spridge_exp.support.words import listing

__all__ = ["coefficients", "predictions", "residuals"]


def coefficients(
    model: Any, ax: Axes | None = None, *, term: str | None = None, target: Any = None
) -> Axes:
    """Draw the coefficients as a curve with its 95% band, an image, or a map with coastlines.

    Terms, classes, lags and the slices of a volume become panels within the `Axes`. Of many
    slices, 12 evenly spaced ones are drawn.

    Parameters
    ----------
    model : estimator or FieldModel
        A fitted model, or one from `load`.
    ax : matplotlib.axes.Axes, optional
    term : str, optional
        The one term or variable to draw.
    target : str, optional
        The one class or target to draw. By default it is every class, or the middle target.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from spridge_exp import SpatialRidge, plot
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 20))
    >>> model = SpatialRidge().fit(X, X @ np.sin(np.arange(20) / 3) + rng.normal(size=100))
    >>> plot.coefficients(model, Figure().subplots()).get_ylabel()
    'Coefficient'
    """
    found = inspection._Coefficients.of(model, term)
    is_each_class = found.has_classes and target is None
    shown, name = (slice(None), "") if is_each_class else _chosen(found.targets, target)
    views = []
    for title, own in found.terms.items():
        places = Places.of_grid(own.axes, own.cells, found.focus)
        if is_each_class and found.targets:
            places = places.for_each(found.targets.names, len(own.columns))
        values = {
            k: np.atleast_2d(v)[shown, own.columns].ravel() for k, v in found.estimates.items()
        }
        if "distance" in own.axes.numbers.coords:  # The columns of a patch cover one another.
            title += ": the largest of each patch"
        if len(found.terms) > 1:
            slices = [(f"{title}, {part}", *rest) for part, *rest in places.slices]
            places = replace(places, slices=slices)  # type: ignore[arg-type]
        views.append(
            (places, coefficient_layer(", ".join(filter(None, [title, name])), values, places))
        )
    ax = ax or _new_axes((8, 5.5) if len(views) > 1 or places.slices else None)
    draw_sites(ax, *evenly_chosen(views))
    return ax


def predictions(model: Any, X: Any, y: Any, ax: Axes | None = None, *, target: Any = None) -> Axes:
    """Draw the predictions for some data against what was observed.

    Rows with dates are drawn through time with their 95% intervals, and other rows as pairs of
    observed and predicted values. For classes, the probabilities are set against how often they
    came true. Give data that the model was not fitted to, or it will look too good.

    Parameters
    ----------
    model : estimator or FieldModel
        A fitted model, or one from `load`.
    X, y
        The data, as `fit` takes it.
    ax : matplotlib.axes.Axes, optional
    target : str, optional
        The one of several targets to draw. By default it is the middle one.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from spridge_exp import SpatialRidge, plot
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 20))
    >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
    >>> model = SpatialRidge().fit(X[:80], y[:80])
    >>> plot.predictions(model, X[80:], y[80:], Figure().subplots()).get_xlabel()
    'Observed y'
    """
    quantity, wave_height = getattr(y, "name", None), False
    if isinstance(model, Predictor):
        index, X, observed, _ = model.paired_rows(X, y)
        fitted, pipeline = model.fitted_, model.pipeline_
        targets, quantity, wave_height = pipeline.targets, pipeline.quantity, pipeline.wave_height
    else:
        check_is_fitted(model)
        paired_rows(X, y, None)  # which warns if their indexes differ
        fitted, index = Fitted(model), row_index(X)
        index = row_index(y) if index is None else index
        observed = pd.DataFrame(np.ma.asarray(y).reshape(len(y), -1)).to_numpy()
        targets = Predictands(fitted.target_names) if fitted.target_names else None
    columns = predict_rows(fitted, X, wave_height)[0]
    if observed.size != columns["predicted"].size:
        raise ValueError(
            f"y has the shape {observed.shape}, and the predictions {columns['predicted'].shape}."
        )
    shown, name = _chosen(targets, target)
    columns = {k: v[:, shown] if v.ndim == 2 else v for k, v in columns.items()}
    rows = pd.DataFrame(columns | {"observed": observed[:, shown]}, index).dropna(subset="observed")

    ax, label = ax or _new_axes(), literal(name or quantity or "y")
    if fitted.classes is not None:
        prediction_plots.draw_class_calibration(ax, rows, fitted.classes)
    elif isinstance(rows.index, pd.DatetimeIndex) and rows.index.is_unique and len(rows) > 1:
        prediction_plots.draw_series(ax, rows.sort_index())
        ax.set_ylabel(label)
    else:
        prediction_plots.draw_pairs(ax, rows[["observed", "predicted"]].to_numpy(float), 0.7)
        ax.set(xlabel=f"Observed {label}", ylabel=f"Predicted {label}")
    ax.legend(fontsize="small")
    return ax


def residuals(model: Any, X: Any, y: Any, ax: Axes | None = None) -> Axes:
    """Draw the leave-one-out error of each training row in its standard deviations.

    The values are those of `inspection.residuals`, and the legend names the worst outliers.

    Parameters
    ----------
    model : SpatialRidge or AutoRidge
        A fitted model, which may be within a `FieldModel` or come from `load`.
    X, y
        The data that it was fitted to.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from spridge_exp import SpatialRidge, plot
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 20))
    >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
    >>> plot.residuals(SpatialRidge().fit(X, y), X, y, Figure().subplots()).get_ylabel()
    'Studentised error'
    """
    rows = inspection.residuals(model, X, y)
    rows = rows.assign(part=TRAINING, target=rows.get("target", "y"))
    ax = ax or _new_axes()
    residual_plots.draw_residuals(ax, rows, "loo_predicted")
    ax.set_xlabel("Prediction from the other rows")
    ax.legend(fontsize="small")
    return ax


def _chosen(targets: Predictands | None, target: Any) -> tuple[int, str]:
    """Return the position and the name of the target to draw. A single target has no name."""
    names = targets.names if targets else ()
    if target is None:
        shown = shown_target(len(names))
        return shown, names[shown] if names else ""
    if str(target) not in names:
        raise ValueError(f"target={target!r} is none of the model's: {listing(names)}.")
    return names.index(str(target)), str(target)


def _new_axes(size: tuple[float, float] | None = None) -> Axes:
    from matplotlib import pyplot  # It chooses a backend, which a caller's own `Axes` has done.

    return pyplot.subplots(figsize=size, layout="constrained")[1]
