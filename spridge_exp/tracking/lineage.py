"""What a job's run in MLflow came from and what it made: its data sets, and its model."""

import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

from spridge_exp.results.records import Inputs, Outcome

MODEL = "model"
_DIGEST = 32  # MLflow keeps up to 36 characters


def log_datasets(client: Any, run_id: str, inputs: Inputs) -> None:
    """One for each path or glob of the settings. A glob's digest is that of its files' digests."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    datasets = []
    for pattern, files in inputs.items():
        first, *others = digests = [files[name].sha256 for name in sorted(files)]
        digest = hashlib.sha256(" ".join(digests).encode()).hexdigest() if others else first
        dataset = Dataset(
            name=(Path(pattern).name or pattern)[:250],
            digest=digest[:_DIGEST],
            source_type="local",
            source=json.dumps({"uri": pattern}),
            profile=json.dumps({"sha256": digest, "files": len(files)}),
        )
        datasets.append(DatasetInput(dataset, [InputTag("mlflow.data.context", "training")]))
    if datasets:
        client.log_inputs(run_id, datasets)


def log_model(client: Any, experiment: str, run_id: str, file: Path, outcome: Outcome) -> None:
    from mlflow import MlflowException
    from mlflow.entities import LoggedModelOutput

    from spridge_exp.tracking import flavour  # it loads the readers, which a simulation spares

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, MODEL)
        try:
            model_id = client.create_logged_model(experiment, MODEL, run_id).model_id
        except MlflowException as error:
            if error.error_code != "ENDPOINT_NOT_FOUND":
                raise
            flavour.save(file, folder, outcome.versions, run_id, None)
            client.log_artifacts(run_id, str(folder), MODEL)  # where a server of MLflow 2 has it
            return
        client.log_outputs(run_id, [LoggedModelOutput(model_id, step=0)])
        flavour.save(file, folder, outcome.versions, run_id, model_id)
        client.log_model_artifacts(model_id, str(folder))
        client.finalize_logged_model(model_id, "READY")
