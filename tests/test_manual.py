"""The manual says what is so. Its commands need a new environment, so `make manual` runs those."""

import os
import re
import subprocess

import pytest
from manual import PAGES, ROOT, blocks, pages_with, write_files


def name(page):
    return page.name


@pytest.mark.parametrize("page", pages_with("python"), ids=name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    exec("\n".join(blocks(page, "python")), names)
    assert any(
        getattr(value, "__module__", "").startswith("spridge_exp") for value in names.values()
    )


def test_the_tutorial_shows_the_plugin_as_it_is():
    plugin, page = ROOT / "plugins" / "spridge-anisotropic", ROOT / "docs" / "plugins.md"
    assert blocks(page, "python")[0] in next(plugin.glob("src/*/__init__.py")).read_text()
    assert blocks(page, "toml")[0] in (plugin / "pyproject.toml").read_text()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "spridge_exp"
    subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    write_files(folder)
    return folder


@pytest.mark.fresh
@pytest.mark.parametrize("page", pages_with("sh"), ids=name)
def test_commands_run_in_a_fresh_clone(page, clone):
    """The README comes first, and builds the environment that the other pages use."""
    script = "".join(blocks(page, "sh"))
    # The tests run by themselves, and the server has its own test, as it never ends.
    script = re.sub(r"(?m)^(make (test|ui)|python -m spridge_exp ui)\b.*", "", script)
    if page.parent.name == "docs":
        script = f". .venv/bin/activate\n{script}"
    environment = {key: value for key, value in os.environ.items() if "MLFLOW" not in key}
    reports = set(clone.glob("[!.]*/**/report.html"))
    subprocess.run(["bash", "-ex", "-c", script], cwd=clone, env=environment, check=True)
    assert set(clone.glob("[!.]*/**/report.html")) > reports
