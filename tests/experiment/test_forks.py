import os
from functools import partial

import pytest

from spridge_exp.experiment import forks, nursery


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(nursery, "_is_open", True)
    monkeypatch.setattr(forks.threading, "active_count", lambda: 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def test_tasks_are_shared_between_processes(tmp_path):
    def sign(name):
        (tmp_path / name).write_text(str(os.getpid()))

    forks.share_out([partial(sign, name) for name in "abc"])
    a, b, c = (int((tmp_path / name).read_text()) for name in "abc")
    assert a == c == os.getpid() != b


def test_the_error_of_a_fork_is_raised_here(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        forks.share_out([int, (tmp_path / "absent").read_text])
