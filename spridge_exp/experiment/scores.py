# SHIM
# Only tests/fitters/test_fitted.py and benchmarks/waves.py use these. `runner` deletes the file.
from spridge_exp.estimator.families import GAUSSIAN
from spridge_exp.experiment.fitting import result_row
from spridge_exp.results.scores import crps, nrmse, score_target  # noqa


def prediction_scores(mean, std, observed):  # type: ignore[no-untyped-def]
    return score_target({"predicted": mean, "std": std}, observed, GAUSSIAN)


def evaluate(fitted, dataset, predicted, family):  # type: ignore[no-untyped-def]
    scores = score_target(predicted, dataset.y_test, GAUSSIAN)
    return [result_row(fitted, scores | {"nrmse_beta": nrmse(fitted.coef, dataset.truth.coef)})]
