"""What the three estimators share: all but their likelihood."""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from spridge_exp.estimator import persistence
from spridge_exp.estimator.heartbeat import Heartbeat
from spridge_exp.estimator.labels import column_labels, in_fitted_order
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.problem import Resolved, resolve
from spridge_exp.estimator.solution import Solution
from spridge_exp.estimator.summary import flags, summarise
from spridge_exp.estimator.terms import Term, term_params, with_params
from spridge_exp.inference.posterior import Dense, Wide, coef_variances, uncertainty
from spridge_exp.inference.reduction import Flat
from spridge_exp.inference.statistics import check_finite, is_lazy, row_blocks
from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import prefixed, under
from spridge_exp.support import storage


class FitWarning(ConvergenceWarning):
    """A fit did not converge, an estimate lies on a bound, or the model left something open."""


class SpatialModel(BaseEstimator):
    """A linear predictor with a Gaussian prior, and the Gaussian posterior of a fit."""

    _SECTIONS: ClassVar[tuple[str, ...]]  # of a model file, that the class can read

    prior: str | Prior
    terms: Sequence[Term] | None
    coef_: np.ndarray
    intercept_: Any
    _flat: Flat
    _rows: Any  # how many the fit had, by their weights
    _posterior: Any  # a `Posterior`, or what stands in for one
    _calibration: Any = None
    _preprocessing: Preprocessing | None = None  # of a model that a run saved

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also keys such as prior__range and terms__pressure__prior__range."""
        return super().get_params(deep) | prefixed("terms__", term_params(deep and self.terms))

    def set_params(self, **params: Any) -> Self:
        """Change some of `get_params`."""
        super().set_params(**{k: v for k, v in params.items() if not k.startswith("terms__")})
        if nested := under("terms__", params):
            self.terms = with_params(self.terms, nested, self.prior)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_posterior")

    def _checked(self, X: Any, reset: bool) -> Any:
        if is_lazy(X) and len(X.shape) != 2:
            raise ValueError(f"X must have shape (n, d), not {X.shape}. Stack its spatial axes.")
        if reset:
            self._labels = column_labels(X)
        elif not (hasattr(self, "feature_names_in_") and _has_names(X)):  # or scikit-learn checks
            X = in_fitted_order(X, self._labels)
            if not hasattr(self, "feature_names_in_") and _is_plain(X, self.n_features_in_):
                return X  # the checks would take longer than a small prediction
        return validate_data(
            self, X, reset=reset, skip_check_array=is_lazy(X), ensure_all_finite=False
        )

    def _require_target(self, y: Any) -> None:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")

    def _prepare(self, n: int, d: int) -> tuple[Resolved, Heartbeat]:
        for name in ("_posterior", "_flat", "_calibration", "_preprocessing"):
            self.__dict__.pop(name, None)
        self.n_features_in_ = d
        # As they are now, for `save`, whatever is set later.
        self._given = {k: clone(getattr(self, k), safe=False) for k in ("prior", "sites", "terms")}
        return resolve(self, n, d), Heartbeat(self)

    def _adopt(self, solution: Solution, attributes: dict[str, Any], depth: int = 4) -> None:
        """`depth` counts the calls from `_warn` up to the user's, at which a warning points."""
        doubts = attributes.pop("_doubts")
        self.__dict__.update(attributes, _flat=solution.flat, _posterior=solution.posterior)
        self._warn([*flags(self), *doubts], depth)

    def _warn(self, messages: list[str], depth: int) -> None:
        if messages:
            warnings.warn(" ".join(messages), FitWarning, stacklevel=depth)

    @property
    def _noise(self) -> Any:
        """Of the Gaussian problem that the posterior is of."""
        return getattr(self, "noise_variance_", 1.0)

    def _linear(self, X: Any, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of the linear predictor of each row, and on request its variance."""
        check_is_fitted(self)
        means, variances = [], []
        for block in self._blocks(X):
            means.append(block @ self.coef_.T + self.intercept_)
            variances.append(self._uncertainty(block) if with_variance else np.zeros(0))
        return np.concatenate(means), np.concatenate(variances)

    def _blocks(self, X: Any) -> Iterator[np.ndarray]:
        for rows, block in row_blocks(self._checked(X, reset=False)):
            block = np.asarray(block, dtype=float)
            check_finite("X", block, rows.start)
            yield self._preprocessing.apply(block) if self._preprocessing else block

    def _uncertainty(self, X: np.ndarray | None) -> np.ndarray:
        """The posterior variance of the linear predictor of some rows, or of the coefficients."""
        parts = self._flat, self._posterior.spread, self._noise
        return coef_variances(*parts) if X is None else uncertainty(*parts, X)

    @property
    def coef_std_(self) -> np.ndarray:
        """The posterior standard deviation of each coefficient, computed on first use."""
        check_is_fitted(self)
        return np.sqrt(self._uncertainty(None).T)

    @property
    def param_std_(self) -> dict[str, float]:
        """Standard errors of the estimated hyperparameters, computed on first use."""
        check_is_fitted(self)
        return dict(self._posterior.standard_errors)

    def sample_coef(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Posterior draws of `coef_`, along a new first axis."""
        check_is_fitted(self)
        rng = np.random.default_rng(random_state)
        return draw(self.coef_, self._flat, self._posterior.spread, self._noise, rng, size)

    def summary(self) -> str:
        """The fit in a few lines: estimates with standard errors, and anything to beware of."""
        check_is_fitted(self)
        return summarise(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model atomically, in a versioned format without pickle."""
        check_is_fitted(self)
        storage.write_archive(path, persistence.to_sections(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote. Its predictions are identical."""
        sections = storage.read_archive(path)
        with storage.reading(path):
            if (section := persistence.kind_of(sections)) in cls._SECTIONS:
                return persistence.from_record(section, sections[section], cls())
        raise ValueError(f"{path} holds {persistence.KINDS[section]}.")


def draw(
    coef: np.ndarray,
    flat: Flat,
    spread: Dense | Wide,
    noise: float,
    rng: np.random.Generator,
    size: int,
) -> np.ndarray:
    moves = np.zeros((size, len(coef)))
    moves[:, flat.penalized] = own = spread.draw(rng, size)
    free = rng.normal(0, noise**0.5, (size, len(flat.whitener))) @ flat.whitener
    moves[:, flat.columns] = free - own @ flat.slopes[:, :-1].T
    return coef + moves


def _is_plain(X: Any, columns: int) -> bool:
    return type(X) is np.ndarray and X.dtype == float and X.size > 0 and X.shape[1:] == (columns,)


def _has_names(X: Any) -> bool:
    return all(isinstance(name, str) for name in getattr(X, "columns", [None]))
