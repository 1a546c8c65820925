"""Files past the stated limits are refused in words, and stray cells cost nothing."""

import gzip
import subprocess
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
from builders import spectra

from spridge_exp.readers.files import open_files
from spridge_exp.readers.selection import TableFormat
from spridge_exp.readers.tables.cells import read_cells
from spridge_exp.readers.tables.frames import read_table


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_an_archive_may_expand_only_so_far(tmp_path, limits):
    limits.expanded_bytes, zeros = 1e6, bytes(600_000)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(zeros * 2))
    bombs = [
        tmp_path / "bomb.gz",
        zipped(tmp_path / "bomb.zip", {"a": zeros, "b": zeros}),
        zipped(tmp_path / "nested.zip", dict.fromkeys("ab", gzip.compress(zeros))),
        zipped(tmp_path / "bomb.xlsx", {"xl/workbook.xml": zeros * 2}),
    ]
    for bomb in bombs:
        with pytest.raises(ValueError, match=f"{bomb.name} expands to more than"):
            open_files(bomb)
    honest = zipped(tmp_path / "honest.zip", {"a.csv": spectra(6000).to_csv(index=False)})
    (file,) = open_files(honest)
    assert file.path.stat().st_size > limits.expanded_bytes


def test_archives_may_nest_only_so_deep(tmp_path):
    content = spectra().to_csv(index=False).encode()
    for depth in range(1, 7):
        content = gzip.compress(content)
        (tmp_path / f"{depth}.gz").write_bytes(content)
    assert read_table(tmp_path / "5.gz").shape == (40, 13)
    with pytest.raises(ValueError, match="nests more archives than the limit of 5"):
        read_table(tmp_path / "6.gz")


@pytest.mark.parametrize("kind", ["csv", "blanks", "xlsx", "parquet"])
def test_a_table_may_have_only_so_many_cells(tmp_path, limits, kind):
    path, frame = tmp_path / f"table.{kind}", spectra()
    if kind in ("csv", "blanks"):
        frame.to_csv(path, index=False, sep="," if kind == "csv" else " ")
    else:
        (frame.to_excel if kind == "xlsx" else frame.to_parquet)(path, index=False)
    limits.table_cells = 41 * 13
    assert read_table(path).shape == (40, 13)
    limits.table_cells = 500
    with pytest.raises(ValueError, match="over 500 cells, the limit"):
        read_table(path)


def test_a_far_stray_cell_adds_one_column_to_a_sheet(tmp_path):
    spectra().to_excel(tmp_path / "table.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    book.active["XFD3"] = "x"
    book.save(tmp_path / "table.xlsx")
    (file,) = open_files(tmp_path / "table.xlsx")
    assert read_cells(file, TableFormat(), []).text.shape == (41, 101)
    found = read_table(file.path).iloc[:, :13].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, spectra())


def test_one_very_long_line_is_named(tmp_path):
    lines = spectra(200).to_csv(index=False).splitlines()
    lines[7] += "," * 100_000
    (tmp_path / "table.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match="Line 8 has 100,013 cells, and the others have far fewer"):
        read_table(tmp_path / "table.csv")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_limit_on_the_address_space_counts_as_one_on_memory():
    program = """
import resource, psutil
from spridge_exp.support import memory
limit = psutil.Process().memory_info().vms + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(memory.available())
"""
    assert 2e8 < float(subprocess.check_output([sys.executable, "-c", program])) <= 3e8
