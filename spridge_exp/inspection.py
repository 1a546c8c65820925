"""These functions look into a fitted model, and give labelled results."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spridge_exp.estimator.base import target_names
from spridge_exp.estimator.residuals import residual_columns
from spridge_exp.estimator.rows import row_index

__all__ = ["residuals"]


def residuals(
    model: Any,
    X: Any,
    y: ArrayLike,
    *,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> pd.DataFrame:
    """Predict each training row from the other rows, and say which rows are outliers.

    The predictions are exactly those of fitting again without the row, at the same
    hyperparameters. They cost about as much as one pass of a fit, and X must fit in memory.

    Parameters
    ----------
    model : SpatialRidge or AutoRidge
        A fitted model.
    X, y : array-like
        The rows that it was fitted to.
    groups : array-like of shape (n,), optional
        A label for each row. The rows of a group, such as the replicates of a sample, are left out
        together. By default they are the groups that `fit` was given.
    sample_weight, times : array-like of shape (n,), optional
        Those of the fit. Only a model that was loaded from a file needs to be told them.

    Returns
    -------
    pandas.DataFrame
        It has the index of X or y, and these columns:

        ``loo_predicted``
            The prediction from the other rows. It is NaN for a row without weight, and for one
            that they cannot predict, such as the only row of an unpenalised level.
        ``studentized``
            The error over its standard deviation, with the noise estimated from the other rows.
        ``leverage``
            The weight, from 0 to 1, of the row's own y in its fitted value.
        ``outlier``
            Whether Student's two-sided probability of the error, times n, is under 0.01, or a
            robust fit has set the row aside.

        With several targets, each row of X has a row for each, and a first column ``target``.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialRidge, inspection
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 20))
    >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
    >>> y[7] += 10
    >>> table = inspection.residuals(SpatialRidge().fit(X, y), X, y)
    >>> table.index[table["outlier"]].tolist()
    [7]
    """
    columns = residual_columns(model, X, y, groups=groups, sample_weight=sample_weight, times=times)
    n, count = columns["outlier"].shape
    index = next((each for each in map(row_index, (X, y)) if each is not None), pd.RangeIndex(n))
    names = {"target": np.tile(target_names(model), n)} if count > 1 else {}
    return pd.DataFrame(names | {k: v.ravel() for k, v in columns.items()}, index.repeat(count))
