"""A program that uses the offered names can import every type that they take, hold or return."""

import inspect
from importlib import import_module
from typing import get_args, get_type_hints

import pytest
from pydantic import BaseModel

import jarwatch_schemas

PACKAGES = ["jarwatch_schemas", "jarwatch_controller"]


def offered():
    return [getattr(m, name) for m in map(import_module, PACKAGES) for name in m.__all__]


def our_types(annotation):
    if isinstance(annotation, type) and annotation.__module__.startswith("jarwatch"):
        yield annotation
    for argument in get_args(annotation):
        yield from our_types(argument)


def annotations(value):
    if inspect.isclass(value) and issubclass(value, BaseModel):
        return [field.annotation for field in value.model_fields.values()]
    return get_type_hints(value).values()


def missing(values):
    needed = {found for v in values for hint in annotations(v) for found in our_types(hint)}
    return sorted(each.__name__ for each in needed if each not in values)


def test_every_type_that_an_offered_name_needs_is_offered():
    assert missing(offered()) == []


@pytest.mark.parametrize("name", ["Site", "Answers", "Stage", "TapGroup"])
def test_a_missing_type_is_found(name):
    left_out = getattr(jarwatch_schemas, name)
    assert missing([value for value in offered() if value is not left_out]) == [name]
