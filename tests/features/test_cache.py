import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from builders import random_wind, waves_of, wind_source

from spridge_exp.data.wind import Wind
from spridge_exp.features import build


@pytest.fixture
def folder(tmp_path):
    wind = random_wind()
    wind_source(tmp_path, wind, waves_of(wind))
    return tmp_path


@pytest.fixture
def builds(monkeypatch):
    calls, real = [], build.write_features

    def counted(*arguments):
        calls.append(arguments)
        time.sleep(0.05)  # so that rivals arrive while it runs
        return real(*arguments)

    monkeypatch.setattr(build, "write_features", counted)
    return calls


def test_jobs_that_start_together_share_one_computation(folder, builds):
    with ThreadPoolExecutor(3) as pool:
        loaded = list(pool.map(lambda _: wind_source(folder).load(0, 0), range(3)))
    assert len(builds) == 1
    for data in loaded[1:]:
        np.testing.assert_array_equal(data.X_train, loaded[0].X_train)
        assert data.notes == loaded[0].notes


@pytest.mark.parametrize(
    "change",
    [
        {"exponent": 2},
        {"max_travel_hours": 12},
        {"max_window_hours": 0},
        {"lat": 44},
        {"test_from": "2020-02-01"},
        {"local_wind": True},
        {"box": [43, 44, -25, -22]},
        {"names": {"u": "v", "v": "u"}},
    ],
    ids=str,
)
def test_a_changed_setting_is_noticed(folder, change):
    before, after = wind_source(folder).load(0, 0), wind_source(folder, **change).load(0, 0)
    assert not np.array_equal(before.X_train, after.X_train)


def test_changed_files_are_noticed_even_with_the_same_size_and_date(folder):
    before, status = wind_source(folder).load(0, 0), (folder / "wind.nc").stat()
    wind = random_wind()
    changed = wind_source(folder, wind.copy(data={"u": 2 * wind.u, "v": 2 * wind.v}))
    os.utime(folder / "wind.nc", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert (folder / "wind.nc").stat().st_size == status.st_size
    np.testing.assert_allclose(changed.load(0, 0).X_train, 4 * before.X_train, rtol=1e-5)
    after = wind_source(folder, None, waves_of(wind) + 1).load(0, 0)
    np.testing.assert_allclose(after.y_train, before.y_train + 1)


@pytest.mark.parametrize("name", ["X.float32", "features.zip"])
def test_a_damaged_entry_is_built_again(folder, builds, name):
    expected = np.array(wind_source(folder).load(0, 0).X_test)
    (path,) = (folder / "cache").glob(f"*/{name}")
    os.truncate(path, path.stat().st_size // 2)
    np.testing.assert_array_equal(wind_source(folder).load(0, 0).X_test, expected)
    assert len(builds) == 2


def test_an_interrupted_build_leaves_no_entry(tmp_path):
    def interrupted(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        build.cached(tmp_path / "entry", interrupted, os.listdir)
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]

    (tmp_path / ".entry.partial" / "left by a killed process").mkdir(parents=True)
    built = build.cached(tmp_path / "entry", lambda folder: (folder / "a").touch(), os.listdir)
    assert built == ["a"]


def test_an_unusable_or_full_cache_is_named(folder):
    with pytest.raises(ValueError, match=r"data.cache=.*waves.csv must be a folder"):
        wind_source(folder, cache=folder / "waves.csv").load(0, 0)
    with pytest.raises(ValueError, match=r"data.cache needs .* GB free"):
        Wind(cache=str(folder / "cache"), synthetic_steps=10**14).load(0, 0)
