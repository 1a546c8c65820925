"""Links that open MLflow's table on the jobs of one sweep, with the columns that compare them.

The UI keeps a shared view as JSON in a tag of the experiment, and a link names that tag.
"""

import json
from collections.abc import Sequence
from urllib.parse import quote

from spridge_exp.tracking.store import JOB_TAG, SWEEP_TAG, Store

_VIEW_TAG = "mlflow.sharedViewState."


def share(store: Store, sweep: str, params: Sequence[str], metrics: Sequence[str]) -> None:
    """The jobs are sorted by the first of the metrics."""
    columns = [f"params.`{name}`" for name in params] + [f"metrics.`{name}`" for name in metrics]
    view: dict[str, object] = {
        "searchFilter": _filter(sweep),
        "selectedColumns": columns,
        "columnOrder": columns,
    }
    if metrics:
        view |= {"orderByKey": f"metrics.`{metrics[0]}`", "orderByAsc": True}
    store.client.set_experiment_tag(store.experiment_id, _VIEW_TAG + sweep, json.dumps(view))


def link(store: Store, sweep: str, port: int) -> str:
    """A sweep without a view, as one that is still running, opens on the usual columns."""
    address = f"{store.link(port)}&searchFilter={quote(_filter(sweep))}"
    has_view = _VIEW_TAG + sweep in store.client.get_experiment(store.experiment_id).tags
    return address + f"&viewStateShareKey={quote(sweep)}" * has_view


def latest_link(store: Store, port: int) -> str:
    """That of the sweep or run that started last, or else of the whole experiment."""
    runs = store.client.search_runs([store.experiment_id], f"tags.{JOB_TAG} != ''", max_results=1)
    sweep = runs[0].data.tags.get(SWEEP_TAG) if runs else None
    return link(store, sweep, port) if sweep else store.link(port)


def _filter(sweep: str) -> str:
    """It leaves out the parent, under which the UI would fold the jobs away."""
    return f"tags.{SWEEP_TAG}='{sweep}' and tags.{JOB_TAG}!=''"
