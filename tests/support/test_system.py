"""What differs on Windows is tested here on any system, with `ntpath` and Windows' own rules."""

import ntpath
import os
import shlex
import sys
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest
from project import planned

from spridge_exp.support import system


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(system, "os", SimpleNamespace(path=ntpath))


def test_a_path_on_another_drive_stays_absolute(windows):
    results = PureWindowsPath(r"D:\results\run")
    for place in r"D:\work", r"C:\work", r"\\server\share\work":
        stored = system.path_from(results, PureWindowsPath(place))
        assert ntpath.normpath(results / stored) == place
        assert ntpath.isabs(stored) == (not place.startswith("D:"))


@pytest.mark.parametrize(
    ("argument", "typed"),
    [
        (r"C:\data\x.csv", r"C:\data\x.csv"),
        (r"C:\My Project", r'"C:\My Project"'),
        ("C:\\My Project\\", r'"C:\My Project\\"'),
        ("n=50,200", '"n=50,200"'),
        ("title=R&D's", '"title=R&D\'s"'),
        ('title="a b"', '"title=""a b"""'),
    ],
)
def test_windows_gets_double_quotes(windows, argument, typed):
    assert system.quoted(argument) == typed


def test_printed_commands_use_the_systems_quotes(windows, monkeypatch):
    arguments = ["title=My run", "n=50,200", "-m"]
    assert planned(*arguments).command == 'python -m spridge_exp "title=My run" "n=50,200" -m'
    assert system.install_hint("zarr").startswith('pip install ".[zarr]"')
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="darwin"))
    assert shlex.split(planned(*arguments).command)[3:] == arguments


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"\\server\share\x.csv", [r"\\server\share\x.csv"]),
        (r"\\\\server\\share\\x.csv", [r"\\server\share\x.csv"]),
        (r"C:\data\x.csv,\\server\my share\x.csv", [r"C:\data\x.csv", r"\\server\my share\x.csv"]),
    ],
)
def test_a_network_share_keeps_its_backslashes(typed, meant):
    plan = planned("data=table", f"data.path={typed}", "data.target=y", "-m")
    assert [job.config["data"]["path"] for job in plan.jobs] == meant


@pytest.mark.parametrize("is_windows", [True, sys.platform == "win32"])
def test_a_change_shows_though_its_time_was_put_back(tmp_path, request, is_windows):
    if is_windows:
        request.getfixturevalue("windows")
    file = tmp_path / "table.csv"
    file.write_bytes(bytes(200_000))
    before, status = system.change_stamp(file), file.stat()
    while file.stat().st_ctime_ns == status.st_ctime_ns and not is_windows:
        file.chmod(status.st_mode)  # until the file system's clock ticks
    file.write_bytes(bytes(150_000) + b"1" + bytes(49_999))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))
    after = system.change_stamp(file)
    assert after[:2] == before[:2]
    assert after[2] != before[2]
    if is_windows:  # and ctime plays no part in it
        file.write_bytes(bytes(200_000))
        assert system.change_stamp(file)[2] == before[2]
