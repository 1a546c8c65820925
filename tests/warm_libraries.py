"""What `warm` loads ahead."""

import gc
import os
from importlib import import_module

from spridge_exp.tracking.store import _ENVIRONMENT

os.environ.update(_ENVIRONMENT)  # as the command does before it imports MLflow
for name in ("cli.run", "experiment.job", "experiment.ledger", "data.table", "report.job_figures"):
    import_module(f"spridge_exp.{name}")
for name in ("mlflow.store.tracking.sqlalchemy_store", "mlflow.pyfunc"):
    import_module(name)
import_module("spridge_exp.report.page").warm_up()
gc.freeze()
