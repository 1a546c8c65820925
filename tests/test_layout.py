"""The rules of the layout that import-linter cannot state."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = sorted(ROOT.glob("spridge_exp/**/*.py"))
USERS = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("plugins/*/src/*/*.py")]


def private_names(path):
    """The underscore names that a file defines, and those that it takes from other objects."""
    defined, taken = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self" | "cls"), name):
                defined.add(name)
            case ast.Attribute(_, name) | ast.alias(name):
                taken.add(name)
    return [{name for name in names if name.startswith("_")} for names in (defined, taken)]


def test_each_package_has_its_folder_of_tests():
    packages = {path.parent.name for path in ROOT.glob("spridge_exp/*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == packages


def test_no_module_uses_another_packages_underscore_names():
    names = {path: private_names(path) for path in [*SOURCE, *USERS]}
    ours = {name for path in SOURCE for name in names[path][0] if not name.endswith("__")}
    for path, (_, taken) in names.items():
        own = {name for other in names if other.parent == path.parent for name in names[other][0]}
        assert not (taken & ours) - own, path


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Import(aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module, aliases):
                yield from (f"{module}.{alias.name}" for alias in aliases)


def test_only_the_adapters_import_private_names_of_other_libraries():
    private = re.compile(r"(?!spridge_exp)\w+\.(.*\.)?_[^_]")
    users = {path.name for path in SOURCE if any(map(private.match, imported_modules(path)))}
    assert "hydra_adapter.py" in users
    assert users <= {"hydra_adapter.py", "adapter.py"}
