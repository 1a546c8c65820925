"""A user's names appear in figures as they were written, or a warning says why not."""

import pandas as pd
import pytest
from builders import spectra
from matplotlib.text import Text
from project import run_here

from spridge_exp.report import style
from spridge_exp.results.reading import read_coefficients
from spridge_exp.results.records import write_table


def test_the_guard_against_formulas_stays_in_the_files(tmp_path, monkeypatch, drawn_figures):
    monkeypatch.chdir(tmp_path)
    frame = spectra()
    frame.assign(**{"-log p": -frame.octane, "+x": frame.octane}).to_csv("t.csv", index=False)
    run_here("""data=table data.path=t.csv "data.target=['+x','-log p']" hydra.run.dir=run""")
    assert set(pd.read_csv("run/results.csv").target) == {"'+x", "'-log p"}
    texts = [text.get_text() for each in drawn_figures.values() for text in each.findobj(Text)]
    assert any("-log p" in text for text in texts)
    assert not [text for text in texts if "'-" in text or "'+" in text]


def test_guarded_text_is_read_back_as_it_was(tmp_path):
    names = ["=1+1", "-5 cm", "@home", "'=quoted", "'tis", "plain"]
    write_table(tmp_path / "coefficients.csv", ["column"], zip(names, strict=True))
    assert read_coefficients(tmp_path).column.tolist() == names


@pytest.mark.parametrize(
    ("title", "fonts", "warnings"),
    [("µm²", 1, 0), ("\N{SCRIPT SMALL G}", 2, 0), ("\U0010fffd", 1, 1)],
    ids=["the usual font", "one of matplotlib's other fonts", "no font"],
)
def test_a_character_gets_a_font_that_has_it_or_a_warning(tmp_path, capsys, title, fonts, warnings):
    figure, (ax,) = style.subplots((3, 2))
    ax.set(title=title, xlabel=title)
    style.save(figure, tmp_path, "figure")
    assert len(ax.title.get_fontfamily()) == fonts
    assert capsys.readouterr().err.count("No installed font has all the characters") == warnings
