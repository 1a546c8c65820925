"""These functions draw a fitted model on a matplotlib `Axes`, as the figures of a run do.

Each makes a new figure if it is given no `Axes`, and returns the `Axes` that it drew on.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spridge_exp import inspection
from spridge_exp.estimator.inputs import paired_rows, shared_index
from spridge_exp.features.transform import ColumnLabels
from spridge_exp.report import prediction_plots
from spridge_exp.report.job_figures import target_place, unwrapped_directions
from spridge_exp.report.site_plots import Places, axis_name, coefficient_layer, draw_sites
from spridge_exp.report.style import label_values, literal
from spridge_exp.results.predictions import predict_rows
from spridge_exp.results.predictor import (
    Predictor,
    as_predictor,
    target_columns,
    terms_on_axes,
    warned_estimates,
)
from spridge_exp.results.reading import shown_target
from spridge_exp.results.residuals import TRAINING
from spridge_exp.support.types import Names
from spridge_exp.support.words import listing

__all__ = ["coefficients", "predictions", "residuals"]


def coefficients(
    model: Any, ax: Axes | None = None, *, term: str | None = None, target: Any = None
) -> Axes:
    """Draw the coefficients as a curve with its 95% band, an image, or a map with coastlines.

    Terms, classes, lags and the slices of a volume become panels within the `Axes`. Of more
    than 12 panels, 12 evenly spaced ones are drawn.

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
    model = as_predictor(model)
    fitted, (terms, _) = model.fitted_, terms_on_axes(model, term)
    labels = model.transform_.column_labels() if model.transform_ else ColumnLabels()
    titles = [f"class {name}" for name in fitted.class_names] if target is None else []
    shown: Any
    shown, name = (slice(None), "") if titles else _chosen(model, target, fitted.class_names)
    focus = target_place(model.pipeline_, labels, 0 if fitted.class_names else shown)
    if not fitted.class_names:
        parts = fitted.parts_of_target(shown)
        shown, titles = list(parts), list(filter(None, parts.values()))
    views = []
    for title, own in terms.items():
        places = Places.of_grid(own.axes, own.cells, focus)
        if places.y is None and labels.names:
            headings = np.array(labels.names)[own.columns]
            places = replace(places, names=(axis_name(headings, places.x), ""))
        if places.is_geographic and model.pipeline_.quantity:
            name = name or f"target {model.pipeline_.quantity}"
        if titles:
            places = places.for_each(titles, len(own.columns))
        if len(terms) > 1 and places.slices:
            places = places.for_each([title], 0)
        if "distance" in own.axes.numbers.coords:  # The columns of a patch cover one another.
            title += ": the largest of each patch"
        estimates = {"coef": fitted.coef, "coef_std": np.nan * fitted.coef}
        if places.y is None:  # Only a curve shows the band, which takes a while.
            estimates = warned_estimates(fitted)
        values = {
            k: np.atleast_2d(v)[shown][..., own.columns].ravel() for k, v in estimates.items()
        }
        views.append((places, coefficient_layer(title, values, places)))
    ax = ax or _new_axes((9.5, 6) if len(views) > 1 or places.slices else None)
    draw_sites(ax, *views)
    if name:
        ax.set_title(", ".join(filter(None, [ax.get_title(), literal(name)])))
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
    model = as_predictor(model)
    fitted, quantity = model.fitted_, model.pipeline_.quantity or getattr(y, "name", None)
    if model.transform_:
        index, X, observed, _ = model.paired_rows(X, y)
    else:
        paired_rows(X, y, None)  # which warns if their indexes differ
        index, observed = shared_index(X, y), target_columns(y)
    columns = predict_rows(fitted, X, model.pipeline_.is_sea_state)[0]
    if observed.size != columns["predicted"].size:
        raise ValueError(
            f"y has the shape {observed.shape}, and the predictions {columns['predicted'].shape}."
        )
    shown, name = _chosen(model, target)
    columns = {k: v[:, shown] if v.ndim == 2 else v for k, v in columns.items()}
    rows = pd.DataFrame(columns | {"observed": observed[:, shown]}, index).dropna(subset="observed")

    known, name = model.pipeline_.predictands.quantity(shown), name or quantity or "y"
    ax, label = ax or _new_axes(), literal(known.described(name))
    if known.title and len(model.pipeline_.predictands.names) > 1:
        ax.set_title(literal(name))
    is_direction = fitted.each[shown].family.is_direction
    rows = unwrapped_directions(rows) if is_direction else rows
    if fitted.classes is not None:
        unknown = set(rows["observed"]) - set(fitted.classes)
        if unknown:
            raise ValueError(f"y holds {unknown.pop()}, which is none of the model's classes.")
        prediction_plots.draw_class_calibration(ax, rows, fitted.classes)
    elif isinstance(rows.index, pd.DatetimeIndex) and rows.index.is_unique and len(rows) > 1:
        prediction_plots.draw_series(ax, rows.sort_index())
        label_values(ax.yaxis, label, is_direction)
    else:
        prediction_plots.draw_pairs(ax, rows[["observed", "predicted"]].to_numpy(float), 0.7)
        label_values(ax.xaxis, f"Observed {label}", is_direction)
        label_values(ax.yaxis, f"Predicted {label}", is_direction)
    return _with_legend(ax)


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
    prediction_plots.draw_residuals(ax, rows, "loo_predicted")
    ax.set_xlabel("Prediction from the other rows")
    return _with_legend(ax)


def _with_legend(ax: Axes) -> Axes:
    """Put the legend below the plot, where it hides no outlier."""
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False, fontsize="small"
    )
    return ax


def _chosen(model: Predictor, target: Any, classes: Names = ()) -> tuple[int, str]:
    """Return the position and the name of the target to draw. A single target has no name."""
    names = model.pipeline_.targets.names if model.pipeline_.targets else classes
    if target is None:
        shown = shown_target(len(names))
        return shown, f"target {names[shown]}" if names else ""
    if str(target) not in names:
        raise ValueError(f"target={target!r} is none of the model's: {listing(names)}.")
    return names.index(str(target)), f"{'class' if classes else 'target'} {target}"


def _new_axes(size: tuple[float, float] | None = None) -> Axes:
    """Return the `Axes` of a new figure, whose size is in inches."""
    from matplotlib import pyplot  # It chooses a backend, which a caller's own `Axes` has done.

    return pyplot.subplots(figsize=size, layout="constrained")[1]
