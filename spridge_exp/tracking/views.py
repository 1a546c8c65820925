"""Links that open MLflow's table on the jobs of one sweep, with the columns that compare them.

The UI keeps a shared view as JSON in a tag of the experiment, and a link names that tag.
"""

import json
from collections.abc import Sequence
from urllib.parse import quote, urlencode

from spridge_exp.tracking.store import JOB_TAG, SWEEP_TAG, Store

_VIEW_TAG = "mlflow.sharedViewState."
_WIDTH = 110  # pixels, so that the scores are in view beside the panel that MLflow opens


def share(store: Store, sweep: str, params: Sequence[str], metrics: Sequence[str]) -> None:
    """The jobs are sorted by the first of the metrics."""
    columns = [f"params.`{name}`" for name in params] + [f"metrics.`{name}`" for name in metrics]
    view = _search(sweep, f"metrics.`{metrics[0]}`") | {"selectedColumns": columns}
    view |= {"columnOrder": columns, "columnWidths": dict.fromkeys(columns, _WIDTH)}
    store.client.set_experiment_tag(store.experiment_id, _VIEW_TAG + sweep, json.dumps(view))


def link(store: Store, sweep: str, port: int) -> str:
    """A sweep without a view, as older releases left them, opens on the usual columns."""
    query: dict[str, object] = {"viewStateShareKey": sweep}  # which any search beside it overrules
    if _VIEW_TAG + sweep not in store.client.get_experiment(store.experiment_id).tags:
        query = _search(sweep, "tags.`mlflow.runName`") | {"orderByAsc": "true"}
    return f"{store.link(port)}&{urlencode(query, quote_via=quote)}"


def latest_link(store: Store, port: int) -> str:
    """That of the sweep or run that started last, or else of the whole experiment."""
    runs = store.client.search_runs([store.experiment_id], f"tags.{JOB_TAG} != ''", max_results=1)
    sweep = runs[0].data.tags.get(SWEEP_TAG) if runs else None
    return link(store, sweep, port) if sweep else store.link(port)


def _search(sweep: str, order: str) -> dict[str, object]:
    """In any order but the date's, the UI does not fetch the parent and fold its jobs away."""
    jobs = f"tags.{SWEEP_TAG}='{sweep}' and tags.{JOB_TAG}!=''"
    return {"searchFilter": jobs, "orderByKey": order, "orderByAsc": True}
