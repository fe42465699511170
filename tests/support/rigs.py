"""Emulated cabinets whose every jar reads differently, so that a mix-up cannot hide."""

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.rig import Rig
from jarwatch_simulator.terminals import StringTerminals, Terminals
from jarwatch_simulator.wiring import reference_wiring
from tests.support.frames import make_spec


def distinct_terminals(spec):
    cells, strings = spec.profile.cells, {}
    for index, (name, jars) in enumerate(spec.settings.strings.items()):
        places = [(7 * jar + 3 * index) % 41 / 41 for jar in range(jars)]
        strings[name] = StringTerminals(
            jar_v=[cells * (1.9 + 0.45 * place) for place in places],
            jar_c=[15 + 20 * place for place in places],
            current_a=-12.5 + index,
        )
    return Terminals(strings, ambient_c=21.5)


def wiring_for(jars=4, *, strings=None, cells=6, **options):
    profile = Profile(cells=cells, capacity_ah=24)
    return reference_wiring(strings or {"a": jars}, profile, max_current_a=100, **options)


def make_rig(jars=4, *, strings=None, cells=6, hardware=None, **options):
    """A rig and its terminals; on the reference wiring, unless `hardware` is given."""
    strings = strings or {"a": jars}
    hardware = hardware or wiring_for(strings=strings, cells=cells)
    spec = make_spec(profile={"cells": cells}, strings=strings, hardware=hardware)
    terminals = distinct_terminals(spec)
    return Rig(spec, terminals, **options), terminals
