"""The stored keys of plan.json and outcome.json, which must never change."""

import json

import pytest

from spridge_exp.results import records
from spridge_exp.results.records import Content, Outcome, Plan, PlannedJob


def test_each_field_of_an_outcome_is_stored_under_its_key(tmp_path):
    stored = {"error": "e", "parameters": ["p"], "notes": ["n"], "files": ["f"]}
    stored |= {"versions": {"v": "1"}, "started": 1.0, "ended": 2.0, "id": "i"}
    stored |= {"pooled": {"rmse": 3.0}, "test_digest": "t", "time_ordered": True}
    stored |= {"cautions": ["c"]}
    records.write_record(tmp_path, Outcome(**stored))
    assert json.loads((tmp_path / "outcome.json").read_text()) == {"format": 1} | stored
    assert records.read_outcome(tmp_path) == Outcome(**stored)


def test_each_field_of_a_plan_is_stored_under_its_key(tmp_path):
    job = {"number": 0, "name": "n", "folder": "f", "overrides": ["o"]}
    job |= {"swept": {"s": 1}, "config": {"c": 2}, "same_as": 3}
    content = {"sha256": "a", "stamp": "b"}
    stored = {"command": "c", "arguments": ["a"], "title": "t", "label": "l", "is_sweep": True}
    stored |= {"id": "i", "directory": "d"}
    plan = Plan(**stored, jobs=[PlannedJob(**job)], inputs={"*": {"x": Content(**content)}})
    records.write_record(tmp_path, plan)
    stored |= {"format": 1, "jobs": [job], "inputs": {"*": {"x": content}}}
    assert json.loads((tmp_path / "plan.json").read_text()) == stored
    assert records.read_plan(tmp_path) == plan


@pytest.mark.parametrize("text", ['{"format": 1, "eror": null}', '{"error": null}', "[]", "{"])
def test_a_damaged_outcome_is_named(tmp_path, text):
    (tmp_path / "outcome.json").write_text(text)
    with pytest.raises(ValueError, match=r"outcome\.json is damaged"):
        records.read_outcome(tmp_path)
