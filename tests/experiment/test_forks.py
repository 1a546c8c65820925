import os
from functools import partial

import pytest
from project import wait_until

from spridge_exp.experiment import forks, nursery


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(nursery, "_is_open", True)
    monkeypatch.setattr(forks.threading, "active_count", lambda: 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def test_each_core_gets_a_fork_and_the_rest_is_done_here(tmp_path):
    def sign(name):
        if name != "c":
            wait_until((tmp_path / "c").exists)
        (tmp_path / name).write_text(str(os.getpid()))

    with forks.background() as start:
        for name in "abc":
            start(partial(sign, name))
    a, b, c = (int((tmp_path / name).read_text()) for name in "abc")
    assert c == os.getpid()
    assert len({a, b, c}) == 3


def test_the_error_of_a_fork_is_raised_here(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"), forks.background() as start:
        start((tmp_path / "absent").read_text)
