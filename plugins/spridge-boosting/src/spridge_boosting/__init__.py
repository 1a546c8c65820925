"""This plugin offers gradient boosting, as a rival that knows nothing of space."""

from pydantic import Field
from sklearn.ensemble import HistGradientBoostingRegressor

from spridge_exp import Fitter, Training


class Boosting(Fitter):
    """This fits scikit-learn's histogram gradient boosting, whose settings these are."""

    uses_prior = False

    max_iter: int = Field(100, ge=1, description="the number of trees")
    learning_rate: float = Field(0.1, gt=0)
    min_samples_leaf: int = Field(20, ge=1, description="lower it for a few dozen rows")

    def fit(self, training: Training) -> HistGradientBoostingRegressor:
        # Early stopping would judge by shuffled rows, which flatters a time series.
        trees = HistGradientBoostingRegressor(early_stopping=False, random_state=training.seed)
        return trees.set_params(**dict(self)).fit(training.X, training.y, training.group_weight)
