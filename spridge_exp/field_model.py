"""`FieldModel` fits labelled arrays in memory, with the features that runs make from files."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, clone, is_classifier

from spridge_exp.estimator.calibration import TooFewRows
from spridge_exp.estimator.common import Estimator
from spridge_exp.estimator.directions import DirectionModel, with_calibration
from spridge_exp.estimator.fitting import naming_target
from spridge_exp.estimator.hurdle import SpatialHurdle
from spridge_exp.estimator.poisson import SpatialPoisson
from spridge_exp.estimator.problem import AUTO_BLOCKS
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.estimator.terms import DEFAULT_PRIOR
from spridge_exp.features.axes import NamedAxes
from spridge_exp.features.build import (
    Features,
    compute_features,
    join_features,
    mean_target,
)
from spridge_exp.features.cells import FieldCells, field_settings, term_name
from spridge_exp.features.grids import GridArrays, ReadOptions
from spridge_exp.features.pipeline import Pipeline, Predictands
from spridge_exp.features.plan import MIN_TRAINING_ROWS, Recipe
from spridge_exp.features.swell import SwellTransform
from spridge_exp.features.targets import Observations, labelled_target, shared_axis, with_meanings
from spridge_exp.features.timeline import Stamp
from spridge_exp.fitters.fitted import Fitted, SeparateModels
from spridge_exp.readers.grids.datasets import numeric_variables
from spridge_exp.readers.grids.in_memory import time_axis, undecoded
from spridge_exp.readers.quantities import ANY_TARGET, ANY_WAVES, Quantity
from spridge_exp.readers.series import check_target
from spridge_exp.readers.time.calendars import COUNTED
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.results.predictor import Predictor, in_python_words, python_errors
from spridge_exp.support.words import distinct, listing


@dataclass(eq=False, repr=False, kw_only=True)
class _Features(BaseEstimator):
    """Features say how the columns of a `FieldModel` are made."""

    _wanted: ClassVar[Quantity] = ANY_TARGET  # what y is read as
    _prior: ClassVar[str] = DEFAULT_PRIOR  # for an estimator that has the default one

    stamp: Stamp | None = None
    series_stamp: Stamp | None = None
    statistic: str = "mean"

    def _recipes(self, X: xr.Dataset, series: TimeSeries) -> dict[str, Recipe]:
        """Return the recipe of each term by its name, which is "" if there is a single one."""
        raise NotImplementedError

    def _compute(self, X: xr.Dataset, series: TimeSeries, folder: str) -> Features:
        """Return the columns, which are kept in `folder`. Every row trains."""
        recipes = self._recipes(X, mean_target(series))
        for stamp in self.stamp, self.series_stamp:
            if stamp not in (None, *get_args(Stamp)):
                raise ValueError(f"A stamp must be {listing(get_args(Stamp))}, and not {stamp!r}.")
        each = {}
        for name, recipe in recipes.items():
            recipe = replace(recipe, series_stamp=self.series_stamp, has_test=False)
            each[name] = compute_features(recipe, Path(tempfile.mkdtemp(dir=folder)))
        return join_features(each)


@dataclass(eq=False, repr=False)
class Fields(_Features):
    """Each cell of each variable is a column, as it is for ``data=field``.

    Parameters
    ----------
    lags : list of int, optional
        Steps back along the axis of time. Each cell then gives a column for each lag, and the
        prior is the estimator's on "place" times a Matérn prior on "lag". A time is used only if
        no step is missing between it and its longest lag.
    seasonal : int, default=0
        The number of harmonics of the year to add as unpenalised columns.
    trend : bool, default=False
        Whether to add a straight trend in time as an unpenalised column.
    stamp, series_stamp : {"instant", "start", "middle", "end"}, optional
        Where the times of X, and those of y, lie in the periods that their values stand for. They
        are needed only where an error asks for them.
    statistic : {"mean", "max"}, default="mean"
        What stands for the values of y within one period of X, such as a day. A direction always
        takes its mean on the circle.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from spridge_exp import FieldModel, Fields
    >>> rng = np.random.default_rng(0)
    >>> X = xr.DataArray(rng.normal(size=(200, 6)), {"time": range(200), "x": range(6)})
    >>> y = X.sum("x").shift(time=1) + rng.normal(size=200)
    >>> model = FieldModel(features=Fields(lags=[0, 1, 2])).fit(X, y)
    >>> list(model.estimator_.prior_params_)
    ['variance', 'place.range', 'place.smoothness', 'lag.range', 'lag.smoothness']
    """

    lags: Any = None
    seasonal: int = 0
    trend: bool = False

    def _recipes(self, X: xr.Dataset, series: TimeSeries) -> dict[str, Recipe]:
        time = time_axis(X)
        variables = [name for name in numeric_variables([X], rank=1) if time in X[name].dims]
        terms = list(map(term_name, variables)) if len(variables) > 1 else [""]
        if not variables or len(set(terms)) < len(terms) or (len(terms) > 1 and "" in terms):
            raise ValueError(
                "X needs variables of numbers that vary in time and have distinct names of "
                f"letters or digits, and has {listing(X)}."
            )
        recipes, options = {}, ReadOptions(stamp=self.stamp)
        each = field_settings(len(terms), self.lags, self.seasonal, self.trend)
        for term, variable, settings in zip(terms, variables, each, strict=True):
            axes = NamedAxes.of(X[variable], time)
            arrays = GridArrays((), "field", variable, options, data=X, is_map=axes.is_map)
            settings = settings | {"own_axes": axes if axes.is_map else None}
            recipes[term] = Recipe(arrays, series, None, FieldCells, settings)
        return recipes


@dataclass(eq=False, repr=False)
class SwellFeatures(_Features):
    """The columns are the swell and the local sea that wind raises, as they are for ``data=swell``.

    X is then a Dataset of wind. A column of y is a wave height unless it is named as another part
    of a sea state: "period", "peak_period" or "direction", or as a producer names those. An
    estimator that has the default prior, "matern", gets the prior "swell" instead. Give `Matern()`
    to keep that one.

    Parameters
    ----------
    lat, lon : float
        The place of the waves, in degrees north and east.
    land_mask : bool, default=True
        Whether to leave out the wind over land. A lake needs False.
    direction : {"from", "to"}, optional
        For a wind that is a speed and a direction, this overrules what its attributes say.
    stamp, series_stamp, statistic
        These mean what they do for `Fields`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import xarray as xr
    >>> from spridge_exp import FieldModel, SwellFeatures
    >>> rng, times = np.random.default_rng(0), pd.date_range("2020", periods=200)
    >>> axes = {"time": times, "lat": [43, 45, 47], "lon": [-26, -23, -20]}
    >>> u, v = (xr.DataArray(rng.normal(5, 3, (200, 3, 3)), axes) for _ in "uv")
    >>> wind = xr.Dataset({"u10": u, "v10": v})
    >>> heights = (u**2).mean(["lat", "lon"]).to_series() / 20
    >>> model = FieldModel(features=SwellFeatures(lat=45, lon=-20)).fit(wind, heights)
    >>> model.predict(wind).predicted.attrs["units"]
    'm'
    """

    _wanted: ClassVar = ANY_WAVES
    _prior: ClassVar = "swell"

    lat: float
    lon: float
    land_mask: bool = True
    direction: str | None = None

    def _recipes(self, X: xr.Dataset, series: TimeSeries) -> dict[str, Recipe]:
        target = check_target(self.lat, self.lon)
        options = ReadOptions(direction=self.direction, stamp=self.stamp)
        arrays = GridArrays((), "wind", None, options, data=X, is_map=True)
        if not target or series.timing.calendar == COUNTED:
            raise ValueError("SwellFeatures needs lat and lon, and wind and waves with dates.")
        return {"": Recipe(arrays, series, target, SwellTransform, {"land_mask": self.land_mask})}


@dataclass(eq=False, repr=False)
class FieldModel(Predictor):
    """Regress a series, several series or a grid on labelled fields, paired by time.

    The sites come from the coordinates of X, and each variable of a Dataset is a term. Cells that
    are masked in the training data are left out.

    Parameters
    ----------
    estimator : estimator, optional
        The model to fit to the columns, without sites, terms or unpenalised columns. By default it
        is a `SpatialRidge` with calibrated intervals, as in a run.
    features : Fields or SwellFeatures, optional
        How the columns are made. By default each cell is one.

    Attributes
    ----------
    estimator_ : estimator
        The fitted model. It is a list if the estimator takes one of several targets at a time.
    notes_ : list of str
        How the rows were paired, and what was left out.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from spridge_exp import FieldModel
    >>> rng, times = np.random.default_rng(0), xr.date_range("2020", periods=200)
    >>> axes = {"time": times, "lat": [40, 42, 44], "lon": [-10, -8]}
    >>> X = xr.DataArray(rng.normal(size=(200, 3, 2)), axes, name="pressure")
    >>> y = X.sum(["lat", "lon"]) + rng.normal(size=200)
    >>> list(FieldModel().fit(X[:150], y).predict(X[150:]))
    ['predicted', 'std', 'lower', 'upper', 'novelty']
    """

    estimator: Any = None
    features: Fields | SwellFeatures | None = None

    def fit(self, X: xr.DataArray | xr.Dataset, y: Any) -> Self:
        """Pair the times of X and y, make the columns, and fit the estimator to them.

        Parameters
        ----------
        X : xarray.DataArray or xarray.Dataset
            The fields. They have an axis of dates or of whole numbers, and any others. Dask arrays
            are read in blocks.
        y : pandas.Series, pandas.DataFrame or xarray.DataArray
            The targets, with the same kind of times. NaN marks a gap. An array without times needs
            a row for each time of X.

        Returns
        -------
        self
        """
        self.__dict__.pop("fitted_", None)
        features = self.features or Fields()
        if not isinstance(features, _Features):
            raise TypeError(
                f"features must be Fields() or SwellFeatures(lat, lon), not {features!r}."
            )
        # The columns are kept on disk, and Windows cannot remove them while they are mapped.
        with python_errors(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            y, classes = labelled_target(y, X), None
            fields = undecoded(X, "X", shared_axis(X, y))
            if self.estimator is not None and is_classifier(self.estimator):
                classes = np.array(sorted(set(y.to_numpy()[y.notnull().to_numpy()].tolist())))
            observed = Observations.read(y, X, classes, features._wanted)
            series = observed.series.with_statistic(features.statistic)
            if classes is not None and len(classes) > 2 and len(observed.cells) > 1:
                raise ValueError("With more than two classes in all, y must be a single target.")
            rows = features._compute(fields, series, folder)
            Y = rows.paired(series)
            kept = _learnable(Y, observed)
            Y = Y[:, kept]
            target = Predictands.on_grid(observed.axes, observed.cells[kept], observed.attributes)
            # New data without dates can only be known by the name that X has for its times.
            name = fields.attrs["time_name"] if rows.calendar == COUNTED else observed.time_name
            target = with_meanings(replace(target, time_name=name), series, rows.recipe)
            model = self._fit_rows(
                self._on_columns(rows, features._prior), rows, Y, target, classes
            )

        pipeline = Pipeline(
            rows.transform,
            label=listing(grid.variable or "wind" for grid in rows.transform.grids()),
            quantity=series.name,
            targets=target if kept.sum() > 1 else None,
            nonnegative=(np.nanmin(Y, axis=0) >= 0).tolist(),
            target=None if kept.sum() > 1 else target,
        )
        self.holding(pipeline, rows.transform, Fitted(model, rows.X.shape[1]))
        self.notes_ = list(map(in_python_words, distinct(observed.notes + rows.notes)))
        self._series_stamp = features.series_stamp
        return self

    def _on_columns(self, rows: Features, default_prior: str) -> Any:
        """Return a new estimator that knows the sites and the terms of the columns."""
        model = SpatialRidge() if self.estimator is None else clone(self.estimator)
        given, sites = model.get_params(deep=False), rows.transform.sites()
        layout = {
            "sites": sites,
            "terms": list(rows.transform.terms()) or None,
            "unpenalized": list(range(len(sites), rows.X.shape[1])) or None,
        }
        for name in sorted(layout.keys() & given):
            if given[name] is not None:
                raise ValueError(
                    f"FieldModel makes the {name} from X. Leave the estimator's unset."
                )
            model.set_params(**{name: layout[name]})
        if given.get("prior", "") in (DEFAULT_PRIOR, None) and default_prior != DEFAULT_PRIOR:
            model.set_params(prior=default_prior)
        return model

    def _fit_rows(
        self, model: Any, rows: Features, Y: np.ndarray, targets: Predictands, classes: Any
    ) -> Any:
        """Return the model of all targets, or one for each if the estimator takes only one."""
        given = model.get_params(deep=False)
        weight = rows.transform.weights(rows.seconds)
        # Another library would compute in the single precision that the columns are kept in.
        X = rows.X if isinstance(model, Estimator) else np.array(rows.X, float)

        def fit(y: Any, at: Any = slice(None), **changed: Any) -> Any:
            known = {"sample_weight": weight[at]} if (weight != 1).any() else {}
            if given.get("noise") == "ar1":  # which takes the place of the weights
                known = {"times": rows.seconds[at]}
            return clone(model).set_params(**changed).fit(X[at], y, **known)

        def calibrated(fitted: Any, y: np.ndarray, at: Any = slice(None)) -> Any:
            known = weight[at], rows.seconds[at], given.get("calibration") or AUTO_BLOCKS, None
            try:
                return with_calibration(fitted, X[at], y, *known) or fitted
            except TooFewRows as error:
                if given.get("calibration"):
                    raise
                rows.notes.append(f"The intervals are not calibrated: {error}")
                return fitted

        if isinstance(model, SpatialRidge) and targets.may_share_a_model:
            fitted = fit(pd.DataFrame(Y, columns=list(targets.names)))
            return calibrated(fitted, Y) if self.estimator is None else fitted
        models = []
        for target, y in enumerate(Y.T):
            at = ~np.isnan(y) if np.isnan(y).any() else slice(None)  # a slice does not copy X
            is_direction = targets.quantity(target).is_direction
            if is_direction and isinstance(model, SpatialHurdle | SpatialPoisson):
                raise ValueError(f"{targets.names[target]} is a direction, and no amount or count.")
            with naming_target(targets.names if len(Y.T) > 1 else (), target):
                if is_direction:  # The angle is always calibrated, and its components never are.
                    plain = {"calibration": None} if isinstance(model, SpatialRidge) else {}
                    fitted = DirectionModel.fitted(y[at], partial(fit, at=at, **plain))
                else:
                    fitted = fit(_as_labels(y[at], classes), at)
            is_calibrated = is_direction or self.estimator is None
            models.append(calibrated(fitted, y[at], at) if is_calibrated else fitted)
        return models[0] if len(models) == 1 else SeparateModels(models)


def _learnable(Y: np.ndarray, observed: Observations) -> np.ndarray:
    """Return which targets have enough values. Only a grid may lose any, with a note."""
    kept, axes = np.sum(~np.isnan(Y), axis=0) >= MIN_TRAINING_ROWS, observed.axes
    lost = np.setdiff1d(np.arange(axes.size), observed.cells[kept])
    if not kept.any() or (len(lost) and len(axes.dims) < 2):
        raise ValueError(
            f"y has fewer than {MIN_TRAINING_ROWS} values at the times of X for "
            f"{listing(axes.names(lost), 5)}. Leave that out."
        )
    if len(lost):
        observed.notes.append(f"Left out {len(lost):,} cells of y that have too few values.")
    return kept


def _as_labels(y: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    """Return a target that counts its classes from 0 under their labels, and any other as it is."""
    if classes is None:
        return y
    if (y % 1).any():
        raise ValueError("y has several classes within one step of X. Give it one for each time.")
    return classes[y.astype(int)]
