"""The manual says what is so. Its commands need a new environment, so `make manual` runs those."""

import inspect
import os
import re
import subprocess
from collections import defaultdict
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from manual import PAGES, ROOT, WORKED_EXAMPLES, blocks, pages_with, run_steps, write_files

import spridge_exp


def name(page):
    return page.name


@pytest.mark.parametrize(
    "page", [page for page in pages_with("python") if page not in WORKED_EXAMPLES], ids=name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    exec("\n".join(blocks(page, "python")), names)
    assert any(
        getattr(value, "__module__", "").startswith("spridge_exp") for value in names.values()
    )


DECIMAL = re.compile(r"-?\d+\.\d+|\d+(?=%)")


def assert_same_output(shown, printed):
    """Another BLAS may round the other way, so the last digit of a decimal may differ by one."""
    hint = f"The code prints:\n{printed}Run `python tests/manual.py`, and check the page's text."
    assert DECIMAL.sub("#", shown).split() == DECIMAL.sub("#", printed).split(), hint
    for old, new in zip(DECIMAL.findall(shown), DECIMAL.findall(printed), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2])
        assert float(new) == pytest.approx(float(old), abs=1.01 * last_digit), hint


@pytest.mark.parametrize("page", WORKED_EXAMPLES, ids=name)
def test_a_worked_example_shows_what_its_code_gives(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = run_steps(page)
    assert len(steps) == len(blocks(page, "python"))
    for step in steps:
        assert_same_output(step.shown["output"] or "", step.printed)
        assert len(step.figures) == (1 if step.shown["picture"] else 0)
        for figure in step.figures:
            figure.draw_without_rendering()
    pictures = re.findall(r"!\[[^]]*\]\(([^)]*)\)", page.read_text(encoding="utf-8"))
    assert pictures == [step.shown["picture"] for step in steps if step.figures]


@pytest.mark.parametrize("page", WORKED_EXAMPLES, ids=name)
def test_the_text_of_a_worked_example_quotes_its_output(page):
    text = re.sub(r"(?ms)^```\w+\n.*?^```$", "", page.read_text(encoding="utf-8"))
    quoted = set(DECIMAL.findall(text)) - {"95"}  # which is the level of the intervals
    assert quoted
    assert quoted <= set(DECIMAL.findall("".join(blocks(page, "output"))))


MODULES = ["spridge_exp"] + [
    f"spridge_exp.{module}" for module in ("inspection", "plot", "data", "testing")
]
CLASSES = [name for name in spridge_exp.__all__ if inspect.isclass(getattr(spridge_exp, name))]

# These members have no underscore because other packages of ours use them. They are not public.
SETTINGS = "config_prefix defaults follows from_config meanings model_config trial"
INTERNAL = {
    "Dataset": "classes counts labelled origin placed samples training_on",
    "FieldModel": "fitted_ holding paired_rows pipeline_ transform_",
    "Fitter": f"{SETTINGS} takes_any_family takes_many_targets",
    "Parameter": "meaning",
    "Prior": "parameters",
    "Sites": "factors given_adjacency is_separable lattice length_scales",
    "Source": f"{SETTINGS} cross_validation has_groups headline hold_out is_time_series "
    "with_classes",
    "Transform": "column_labels stored_kind with_options",
}


@pytest.fixture(scope="module")
def reference():
    """Return the names in the first column of each table, by the owners that its heading names.

    Each name comes with the text between its brackets, or with None if it has no brackets.
    """
    listed = defaultdict(dict)
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for table in re.findall(r"(?m)(?:^\|.*\n)+", text):
        heading, _, *rows = (line.split("|")[1] for line in table.splitlines())
        for owner in re.findall(r"`(.*?)`", heading):
            for found in re.finditer(r"`([^`(]*)(?:\(([^`]*)\))?`", "".join(rows)):
                listed[owner][found[1]] = found[2]
    return dict(listed)


@pytest.fixture(scope="module")
def instances():
    """Return objects by the name of their class, since some attributes exist only after a fit."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((40, 3)), columns=["a", "b", "c"])
    y = rng.poisson(np.exp(X["a"]))
    objects = [
        spridge_exp.SpatialRidge().fit(X, y),
        spridge_exp.AutoRidge(prior="diagonal").fit(X, y),
        spridge_exp.SpatialLogistic().fit(X, y > 0),
        spridge_exp.SpatialPoisson().fit(X, y),
        spridge_exp.SpatialHurdle().fit(X, y),
        spridge_exp.FieldModel().fit(xr.DataArray(X.to_numpy(), dims=["time", "x"]), y),
        spridge_exp.Adaptive(),
        spridge_exp.RandomWalk(),
    ]
    return {type(each).__name__: each for each in objects}


def members(cls, instances):
    """Return the names without an underscore that our code, and not a library, gives a class."""
    names = set(getattr(instances.get(cls.__name__), "__dict__", ()))
    for base in cls.__mro__:
        if base.__module__.startswith("spridge_exp"):
            names |= {*vars(base), *inspect.get_annotations(base)}
    return {name for name in names if not re.match(r"_|set_\w+_request$", name)}


def arguments_of(function):
    """Return the text between the brackets of a signature, without its types."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))[1:-1].replace("'", '"')


def assert_same_arguments(owner, listed):
    for member, arguments in listed.items():
        if arguments is not None:
            assert arguments == arguments_of(getattr(owner, member)), member


def test_the_reference_has_tables_only_of_public_modules_and_classes(reference):
    assert set(MODULES) <= set(reference) <= {*MODULES, *CLASSES}


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_lists_the_names_of_a_module(module, reference):
    assert set(reference[module]) == set(import_module(module).__all__)
    assert_same_arguments(import_module(module), reference[module])


@pytest.mark.parametrize("class_name", CLASSES)
def test_the_reference_lists_the_members_of_a_class(class_name, reference, instances):
    cls, listed = getattr(spridge_exp, class_name), reference.get(class_name, {})
    unlisted = members(cls, instances)
    for base in cls.__mro__:
        unlisted -= {*reference.get(base.__name__, ()), *INTERNAL.get(base.__name__, "").split()}
    assert not unlisted, "Add these to docs/reference.md, or to INTERNAL if they are not public."

    # The optional methods of a prior exist only on the subclasses that define them.
    heirs = [getattr(spridge_exp, name) for name in CLASSES] if class_name == "Prior" else [cls]
    existing = set().union(*(members(heir, instances) for heir in heirs if issubclass(heir, cls)))
    assert set(listed) <= existing
    assert_same_arguments(cls, listed)


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\| \[[^]]*\]\(docs/([\w-]+\.md)\)", PAGES[0].read_text(encoding="utf-8"))
    assert sorted(linked) == sorted(page.name for page in PAGES[1:])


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
