"""Check that the target suits `model.family`, and count its classes from 0."""

from dataclasses import replace

import numpy as np

from spridge_exp.data.base import Dataset

GAUSSIAN, BINARY = "gaussian", "binary"


def for_family(dataset: Dataset, family: str) -> Dataset:
    if family == GAUSSIAN:
        return dataset
    # They load scikit-learn, which the command line starts without.
    from spridge_exp.estimator.logistic import check_classes
    from spridge_exp.estimator.poisson import check_counts

    name, parts = f"The target {dataset.quantity}", (dataset.y_train, dataset.y_test)
    values = np.unique(np.concatenate([y[~np.isnan(y)] for y in parts]))
    if family != BINARY:
        check_counts(values, name)
        if (fractions := values % 1 != 0).any():
            raise ValueError(
                f"{name} holds {values[fractions][0]:g}, and a count is a whole number."
            )
        return dataset
    if not dataset.classes:
        is_whole = not (values % 1).any()
        labels = [int(value) if is_whole else f"{value:g}" for value in values.tolist()]
        train, test = (np.where(np.isnan(y), np.nan, np.searchsorted(values, y)) for y in parts)
        dataset = replace(
            dataset, y_train=train, y_test=test, classes=tuple(labels), statistics=None
        )
    check_classes(list(dataset.classes), name)
    columns = np.atleast_2d(dataset.y_train.T)
    for target, y in zip(dataset.targets or [dataset.quantity], columns, strict=True):
        seen = dataset.labelled(np.unique(y[~np.isnan(y)])).tolist()
        check_classes(seen, f"In the training rows, the target {target}")
    return dataset
