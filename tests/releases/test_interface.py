"""Today's code offers all that release 1 did. Never edit the record to pass these tests."""

import json
from enum import StrEnum
from typing import Literal, NamedTuple

import pytest
from pydantic import Field, create_model

from tests.releases.compatibility import breaks
from tests.releases.describe import describe, fields, members
from tests.releases.source import RECORDS

RECORD = json.loads((RECORDS / "interface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return describe({name: f["names"] for name, f in RECORD["python"].items() if "names" in f})


@pytest.mark.parametrize("section", RECORD)
def test_today_offers_all_that_release_1_did(today, section):
    found = breaks(RECORD[section], today[section])
    assert not found, "\n".join(found)


@pytest.mark.parametrize("section", RECORD)
def test_the_loss_of_any_section_is_noticed(section):
    assert len(breaks(RECORD[section], {})) == len(RECORD[section]) > 0


@pytest.mark.parametrize(
    ("changed", "problem"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a, b=1, d=0, *, c=2, e=0: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda x, b=1, *, c=2: 0, "lost the argument a"),
        (lambda a, /, b=1, *, c=2: 0, "lost the argument a"),
        (lambda a, b=1: 0, "lost the argument c"),
        (lambda b=1, a=0, *, c=2: 0, "in this order"),
        (lambda a, *, b=1, c=2: 0, "in this order"),
        (lambda a, b, *, c=2: 0, "now requires b"),
        (lambda a, b=5, *, c=2: 0, "the default of b"),
        (lambda a, b=1, *, c=2, d: 0, "new required argument d"),
        (7, "cannot be called"),
    ],
)
def test_a_changed_function_is_judged(changed, problem):
    found = breaks(dict(members("f", lambda a, b=1, *, c=2: 0)), dict(members("f", changed)))
    assert problem in "\n".join(found) if problem else not found


def _class_breaks(old, new):
    old.__module__ = new.__module__ = "jarwatch_example"
    return breaks(dict(members("C", old)), dict(members("C", new)))


def test_a_changed_class_is_judged():
    assert _class_breaks(type("A", (), {"run": lambda self: 0}), type("B", (), {})) == [
        "C.run: is gone"
    ]
    assert _class_breaks(StrEnum("A", {"ON": "on"}), StrEnum("B", {"ON": "yes"})) == [
        "C.ON: value was 'on' and is 'yes'"
    ]
    assert not _class_breaks(StrEnum("A", ["ON"]), StrEnum("B", ["OFF", "ON"]))

    class Short(NamedTuple):
        a: int

    class Long(NamedTuple):
        a: int
        b: int = 0

    assert _class_breaks(Short, Long) == ["C: order was ['a'] and is ['a', 'b']"]


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"new": (int, 0)}, None),
        ({"delay_s": (float | None, Field(2.0, ge=0))}, None),
        ({"mode": (Literal["a", "b", "c"], "a")}, None),
        ({"new": (int, ...)}, "m.new: is new and required"),
        ({"delay_s": (float, Field(3.0, ge=1))}, "m.delay_s: default was 2.0 and is 3.0"),
        ({"delay_s": (float, Field(2.0, ge=2))}, "m.delay_s: minimum was 1 and is 2"),
        ({"delay_s": (float, Field(2.0, ge=1, le=9))}, "m.delay_s: maximum was None and is 9"),
        ({"mode": (Literal["a"], "a")}, "m.mode: choices lost ['b']"),
    ],
)
def test_a_changed_setting_or_message_field_is_judged(change, problem):
    old = {"delay_s": (float, Field(2.0, ge=1)), "mode": (Literal["a", "b"], "a")}
    schemas = (create_model("M", **given).model_json_schema() for given in (old, old | change))
    found = breaks(*(dict(fields("m", schema, {})) for schema in schemas))
    assert found == ([problem] if problem else [])
