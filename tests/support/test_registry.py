from importlib.metadata import EntryPoint, EntryPoints

import pytest

from spridge_exp import Fitter, Source
from spridge_exp.support import registry

BUILT_IN = {Fitter: "spridge_exp.fitters.em:EM", Source: "spridge_exp.data.table:Table"}


@pytest.fixture(params=BUILT_IN)
def found(request, monkeypatch):
    """A registry of one good plugin, and of one that is bad in each way."""
    contract = request.param
    targets = [
        ("good", "json:JSONDecoder"),
        ("good", BUILT_IN[contract]),
        ("absent", "no_such_module:Class"),
        ("stranger", "json:JSONDecoder"),
        ("abstract", f"spridge_exp:{contract.__name__}"),
    ]
    group = f"spridge_exp.{contract.__name__.lower()}s"
    points = EntryPoints(EntryPoint(name, value, group) for name, value in targets)
    monkeypatch.setattr(registry, "_installed", lambda: points)
    return registry.Registry("key", contract, lambda cls: cls.trial())


def test_bad_plugins_leave_the_built_in_one_working(found):
    assert list(found.working()) == ["good"]
    assert found["good"].__module__.startswith("spridge_exp.")
    assert len(found.problems) == 4


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent", "failed to load: ModuleNotFoundError"),
        ("stranger", "is not a subclass of"),
        ("abstract", "must define (fit|load)"),
        ("goood", r"key=goood is not one of .* Did you mean good\?"),
    ],
)
def test_a_plugin_that_cannot_be_had_says_why(found, name, message):
    with pytest.raises(ValueError, match=message):
        found[name]
