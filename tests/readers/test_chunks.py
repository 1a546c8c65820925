from collections import Counter
from itertools import product

import numpy as np
import pytest
from builders import random_wind

from spridge_exp.features import grids
from spridge_exp.readers.grids import fields


@pytest.mark.parametrize("chunk", [(20, 3, 4), (50, 1, 1), (1, 9, 12), (7, 9, 12)])
def test_a_pass_unpacks_no_chunk_twice(tmp_path, monkeypatch, limits, chunk):
    wind = random_wind(100, lat=np.arange(48.0, 39, -1), lon=np.arange(-30.0, -18))
    for name, part in ("a.nc", slice(50)), ("b.nc", slice(50, None)):
        wind.isel(time=part).to_netcdf(
            tmp_path / name, encoding={key: {"zlib": True, "chunksizes": chunk} for key in "uv"}
        )
    unpacked, read = Counter(), fields.Piece.read

    def counted(piece, *index):
        spans = [range(min(i) // c, max(i) // c + 1) for i, c in zip(index, chunk, strict=True)]
        unpacked.update((piece.source.file.name, piece.source.name, *at) for at in product(*spans))
        return read(piece, *index)

    monkeypatch.setattr(fields.Piece, "read", counted)
    limits.grid_block_values = 150
    grid = grids.GridFiles.find(tmp_path / "*.nc", "wind").open()
    times, cells = np.arange(0, 100, 2), np.array([0, 5, 11, 50, 53, 107])
    periods = grid.blocks(times, cells)
    found = np.hstack([grid.read(times[span], cells) for span in periods])
    expected = wind.to_dataarray().to_numpy()[:, times, ::-1].reshape(2, 50, -1)[..., cells]
    np.testing.assert_allclose(found, expected, 1e-6)
    assert len(periods) > 1
    assert set(unpacked.values()) == {1}
