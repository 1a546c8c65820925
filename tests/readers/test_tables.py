"""A synthetic table gives the same numbers however it was saved."""

import numpy as np
import pytest
from builders import spectra
from hypothesis import given
from hypothesis import strategies as st

from spridge_exp.readers.tables.frames import read_table

TABLE = spectra(12).rename(columns={"octane": "qualité"})


@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    above=st.sampled_from(["", "Run 7\n\n", "# made on a Monday\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_text(tmp_path_factory, marks, encoding, above, ending):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    text = above + TABLE.to_csv(index=False, sep=marks[0], decimal=marks[1], lineterminator="\n")
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    frame = read_table(path)
    assert list(frame) == list(TABLE)
    np.testing.assert_array_equal(frame, TABLE)


def test_a_workbook(tmp_path):
    TABLE.to_excel(tmp_path / "table.xlsx", index=False, startrow=3, startcol=1)
    np.testing.assert_allclose(read_table(tmp_path / "table.xlsx"), TABLE)


def test_a_comma_that_may_mark_thousands_is_asked_about(tmp_path):
    (path := tmp_path / "table.csv").write_text("y;a\n1,234;2\n5,678;3\n")
    with pytest.raises(ValueError, match=r"'1,234' on line 2 may mark.*`decimal=comma"):
        read_table(path)
    assert [read_table(path, decimal=mark)["y"].iloc[0] for mark in ("comma", "point")] == [
        1.234,
        1234,
    ]


def test_missing_codes_are_judged_column_by_column(tmp_path):
    (path := tmp_path / "table.csv").write_text("direction,pressure\n10,1010\n999,999\n350,1003\n")
    frame = read_table(path)
    np.testing.assert_array_equal(frame, [[10, 1010], [np.nan, 999], [350, 1003]])
    assert "Took 999 for missing in 1 cell of direction" in frame.attrs["notes"][0]


def test_a_row_that_has_slid_is_refused(tmp_path):
    (path := tmp_path / "table.csv").write_text("y,a\n1.5,2\n2,5,3\n3.5,4\n")
    with pytest.raises(ValueError, match="Line 3 has 3 cells, but the header names 2"):
        read_table(path)
