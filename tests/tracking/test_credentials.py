"""No piece of a password is printed, however the address is written."""

import os
import traceback
from urllib.parse import quote

import pytest
import requests
from sqlalchemy import make_url

from spridge_exp.cli import main
from spridge_exp.tracking.store import location, store_errors

PASSWORDS = [f"zq1{mark}zq2" for mark in (*"/@:#?%&;=\\' é", "", "@zq3/", "?zq3=", "&zq3=", "%2F")]
PASSWORDS += ["zq1[zq2]zq3", "12/zq2", "zq1  zq2"]
URIS = [
    "postgresql://alice:{}@127.0.0.1:1/runs",
    "postgresql://127.0.0.1:1/runs?user=alice&password={}",
    "mysql+pymysql://alice:zq0@127.0.0.1/runs?charset=utf8&passwd={}",
    "postgresql:///runs?sslpassword={}",
    "mssql+pyodbc:///?odbc_connect=UID=alice;PWD={}",
    "http://alice:{}@127.0.0.1:1",
    "https://{}@127.0.0.1:1/mlflow",
    "https://127.0.0.1:1/?access_token={}",
    "alice:{}@127.0.0.1:1",
]


def complain(uri):
    """Fail with all that a library makes of the address. Nothing is sent."""
    if uri.startswith("http"):
        request = requests.Request("GET", uri).prepare()
        raise OSError(f"No answer from {uri} at {request.url} with url: {request.path_url}")
    url = make_url(uri)
    options = [*url.query, *url.query.values()]
    raise OSError(f"No answer from {uri} at {url.host}, {url.database}: {' '.join(options)}")


def failure(monkeypatch, uri):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.raises(ConnectionError) as raised, store_errors():
        complain(uri)
    return "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize("template", URIS)
def test_no_error_shows_a_password(monkeypatch, template):
    for password in (*PASSWORDS, *(quote(each, safe="") for each in PASSWORDS)):
        assert "zq" not in failure(monkeypatch, template.format(password)), password


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("postgresql://alice:zq1/zq2@127.0.0.1:1/runs", "postgresql://127.0.0.1:1/runs"),
        ("postgresql://127.0.0.1/runs?password=zq1", "postgresql://127.0.0.1/runs"),
        ("https://alice:zq1@zq2@127.0.0.1/mlflow", "https://127.0.0.1/mlflow"),
        ("sqlite:////home/a@b/runs.db", "sqlite:////home/a@b/runs.db"),
    ],
)
def test_the_store_and_the_reason_are_still_named(monkeypatch, uri, shown):
    assert f"The MLflow store {shown} failed: OSError: No answer" in failure(monkeypatch, uri)
    assert location() == shown


def test_a_password_that_a_library_would_cut_gets_advice(monkeypatch):
    assert "%40" in failure(monkeypatch, "postgresql://alice:zq1@zq2@127.0.0.1/runs")


def test_the_ui_refuses_a_bad_address_in_a_line(here, capsys):
    os.environ["MLFLOW_TRACKING_URI"] = "postgres://alice:zq1/zq2@127.0.0.1:1/runs"
    assert main(["ui", "--port", "0"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "postgres://127.0.0.1:1/runs" in line
    assert "zq" not in line
