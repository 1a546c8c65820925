from typing import Literal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import Field

from spridge_exp.data.base import SOURCES
from spridge_exp.fitters.base import FITTERS
from spridge_exp.support.settings import Settings


class Example(Settings):
    config_prefix = "data."

    count: int = Field(3, ge=2)
    share: float = Field(0.5, gt=0, lt=1)
    angle: float | None = Field(None, ge=-90, le=90)
    flag: bool = False
    kind: Literal["a", "b"] = "a"
    path: str | None = Field(None, description="a file; it is read once")
    columns: tuple[str, ...] = Field((), description="names of columns")
    names: dict[str, str] = Field({})


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("count", 1, "data.count=1 must be a whole number of at least 2."),
        ("count", 2.5, "data.count=2.5 must be a whole number of at least 2."),
        ("count", "3", "data.count=3 must be a whole number of at least 2."),
        ("count", None, "data.count=null must be a whole number of at least 2."),
        ("share", 1, "data.share=1 must be a number in (0, 1)."),
        ("share", float("nan"), "data.share=nan must be a number in (0, 1)."),
        ("angle", True, "data.angle=True must be a number from -90 to 90."),
        ("flag", 1, "data.flag=1 must be true or false."),
        ("flag", "no", "data.flag=no must be true or false."),
        ("kind", "c", "data.kind=c must be one of: a, b."),
        ("path", ["x", "y"], "data.path=[x, y] must be a file."),
        ("columns", [["x"]], "data.columns=[[x]] must be names of columns."),
        ("names", "u", "data.names=u must hold named values: data.names.NAME=VALUE."),
    ],
)
def test_a_refusal_is_one_line_with_the_setting_its_value_and_what_is_allowed(key, value, message):
    with pytest.raises(ValueError, match=key) as refused:
        Example(**{key: value})
    assert str(refused.value) == message


def test_values_are_taken_as_they_were_meant():
    example = Example(count=np.int64(4), flag=np.True_, path=2009, columns="age")
    assert (example.count, example.flag, example.path) == (4, True, "2009")
    assert example.columns == ("age",)


def test_a_config_may_hold_the_keys_of_another_option():
    assert Example.from_config({"name": "example", "count": 5, "folds": 3}) == Example(count=5)


scalars = st.none() | st.booleans() | st.integers(-9, 9) | st.floats() | st.text("ab1", max_size=2)
FIELDS = [
    (cls, key)
    for registry in (SOURCES, FITTERS)
    for cls in registry.working().values()
    for key in cls.model_fields
]
REQUIRED = {"path": "a.csv", "target": "y", "field": "a.nc", "series": "b.csv"}


@pytest.mark.parametrize(("cls", "key"), FIELDS)
@given(value=scalars | st.lists(scalars, max_size=4))
def test_any_value_of_any_setting_is_taken_or_refused_in_a_line(cls, key, value):
    try:
        taken = cls.from_config(REQUIRED | {key: value})
    except ValueError as error:
        message = str(error)
    else:
        assert cls.from_config(taken.model_dump(mode="json")).model_dump() == taken.model_dump()
        return
    assert cls.config_prefix + key in message
    assert "\n" not in message
    assert "Input should" not in message
