"""Fit a cabinet's saved state to the site file, and erase nothing that was learnt.

What was learnt of a string holds only for its name, its number of jars and its kind of jar. When
one of these changes, it moves to the part `unused`. It returns when the site file fits it again.

This works on the saved JSON, whose field names are fixed. So it keeps every field of a string.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from jarwatch_controller.battery.health import Health
from jarwatch_controller.cabinet.cabinet import Memory
from jarwatch_schemas.site.model import CabinetSpec

UNUSED = "unused"


class _Shape(NamedTuple):
    string: str
    jars: int
    cells: int
    capacity_ah: float

    def __str__(self) -> str:
        jars = f"{self.jars} jars of {2 * self.cells} V and {self.capacity_ah:g} Ah"
        return f"string {self.string} ({jars})"


@dataclass(frozen=True, slots=True)
class _Learnt:
    shape: _Shape
    gauge: dict[str, Any]
    health: dict[str, Any] | None
    mistyped: bool = False
    """It was replaced by older learning that fits again, so it is not worth a note."""


_UNUSED = TypeAdapter(list[_Learnt])


class Fitted(NamedTuple):
    memory: Memory
    changed: bool
    notes: list[str]
    """For people: what does not match, and what was carried over."""


def fit(memory: Memory, spec: CabinetSpec) -> Fitted:
    """Raises if `memory` cannot be read."""
    saved = json.loads(memory["ups"]) if "ups" in memory and not spec.bank else {}
    if not (monitor := saved.get("monitor")) or not monitor["gauge"] or not monitor["health"]:
        return Fitted(memory, False, [])
    profile, renamed = spec.profile, spec.settings.strings_renamed_from
    wanted = [
        _Shape(name, jars, profile.cells, profile.capacity_ah)
        for name, jars in spec.settings.strings.items()
    ]
    in_use = _in_use(monitor)
    unused = {each.shape: each for each in _UNUSED.validate_json(memory.get(UNUSED, b"[]"))}
    known, notes = unused | in_use, []
    chosen: dict[_Shape, _Learnt] = {}
    for shape in wanted:
        before = shape._replace(string=renamed.get(shape.string, shape.string))
        if found := [known[each] for each in (before, shape) if each in known]:
            # If both names have learnt something, the one in use began with the mistake.
            best = min(found, key=lambda each: (each.mistyped, each.shape in in_use))
            chosen[shape] = replace(known.pop(best.shape), mistyped=False)
    returned = [each for each in chosen.values() if each.shape not in in_use]
    for shape, learnt in chosen.items():
        if learnt.shape != shape:
            notes.append(f"What was learnt of {learnt.shape} now belongs to string {shape.string}.")
        elif learnt in returned:
            notes.append(
                f"What was learnt of {shape} is used again. If those jars have been replaced "
                "since, send replace_jar for each."
            )
    for shape in known.keys() & in_use.keys():
        known[shape] = replace(known[shape], mistyped=bool(returned))
    notes += [_advice(each.shape, wanted, spec) for each in known.values() if not each.mistyped]
    if in_use == chosen:
        return Fitted(memory, False, notes)

    monitor["gauge"] |= {"cells": profile.cells, "capacity_ah": profile.capacity_ah}
    monitor["health"]["battery"] = Health(spec).memory().battery
    monitor["gauge"]["strings"] = {
        shape.string: _without_charge(each.gauge) if each in returned else each.gauge
        for shape, each in chosen.items()
    }
    monitor["health"]["strings"] = {s.string: e.health for s, e in chosen.items() if e.health}
    names = {each.shape.string: shape.string for shape, each in chosen.items()}
    _rename_in_progress(monitor, names)
    parts = {"ups": saved, "cabinet": json.loads(memory.get("cabinet", b"{}"))}
    memory = memory | {k: json.dumps(_with_names(v, names)).encode() for k, v in parts.items()}
    return Fitted(memory | {UNUSED: _UNUSED.dump_json(list(known.values()))}, True, notes)


def _in_use(monitor: dict[str, Any]) -> dict[_Shape, _Learnt]:
    gauge, health = monitor["gauge"], monitor["health"]["strings"]
    shapes = [
        _Shape(name, string["jars"], gauge["cells"], gauge["capacity_ah"])
        for name, string in gauge["strings"].items()
    ]
    return {s: _Learnt(s, gauge["strings"][s.string], health.get(s.string)) for s in shapes}


def _without_charge(gauge: dict[str, Any]) -> dict[str, Any]:
    """No charge was counted while it was unused, so the count starts again."""
    counter = gauge["counter"] | {"drawn_ah": None, "locked_ah": 0.0, "full": False}
    return gauge | {"counter": counter, "loaded_v": 0.0, "load": None, "discharge": None}


def _rename_in_progress(monitor: dict[str, Any], names: Mapping[str, str]) -> None:
    """Rename the keys of the faulty sensors, and of a discharge that is being recorded."""
    totals = (monitor["recorder"] or {}).get("totals") or {}
    by_string = [(monitor, "sensor_faults")] + [
        (totals, key)
        for key, value in totals.items()
        if isinstance(value, dict) and value.keys() <= totals["lowest_v"].keys()
    ]
    for owner, key in by_string:
        owner[key] = {names.get(name, name): each for name, each in owner.get(key, {}).items()}


def _with_names(value: Any, names: Mapping[str, str]) -> Any:
    """Rename each `string` field, as in an alarm or in the cause of a shutdown."""
    if isinstance(value, list):
        return [_with_names(each, names) for each in value]
    if not isinstance(value, dict):
        return value
    return {
        key: names.get(each, each)
        if key == "string" and isinstance(each, str)
        else _with_names(each, names)
        for key, each in value.items()
    }


def _advice(unused: _Shape, wanted: list[_Shape], spec: CabinetSpec) -> str:
    kept = f"What was learnt of {unused} is kept but not used"
    if now := next((shape for shape in wanted if shape.string == unused.string), None):
        return (
            f"{kept}: the site file has {now}. If that is a mistake, correct it, and all is used "
            "again. If the battery was changed, do nothing."
        )
    new = wanted[0].string if len(wanted) == 1 else "NEW"
    return (
        f"{kept}: the site file has no such string. If you renamed it, add "
        f'strings_renamed_from = {{ {new} = "{unused.string}" }} to [cabinets.{spec.name}].'
    )
