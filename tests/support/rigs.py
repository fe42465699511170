"""Emulated cabinets whose every jar reads differently, so that a mix-up cannot hide."""

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.reference_wiring import reference_wiring
from jarwatch_simulator.terminals import StringTerminals, Terminals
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
    return EmulatedHardware(spec, terminals, **options), terminals


def mixed_wiring():
    """Two jars on every part that the reference wiring does not use."""
    return {
        "chips": {
            "adc": {"type": "mcp3424", "address": 0x68},
            "meter": {"type": "ina226", "address": 0x40},
            "fast": {"type": "ads1015", "address": 0x48},
            "tmp": {"type": "tmp117", "address": 0x49},
        },
        "strings": {
            "a": {
                "taps": {"inputs": ["adc.CH1", "adc.CH2"], "top_kohm": 180, "bottom_kohm": 10},
                "voltage": {"input": "meter.bus"},
                "current": {"input": "meter.shunt", "shunt_mohm": 0.75, "max_a": 100},
                "probes": ["tmp", "28-0000000000aa"],
                "ripple_voltage": {"input": "fast.A0", "mv_per_v": 1000},
            }
        },
        "mains": {"pin": "gpio.22", "active": "high"},
        "disconnect": {"pin": "gpio.27", "active": "low"},
        "heartbeat": "gpio.23",
    }


def assert_true_or_null(scan, terminals, tolerance_v=0.01):
    """Every reading is its own channel's, or missing. Returns how many are missing."""
    pairs = [(scan.ambient_c, terminals.ambient_c, 0.2)]
    for frame in scan.strings:
        true = terminals.strings[frame.id]
        pairs += [(*pair, tolerance_v) for pair in zip(frame.jar_v, true.jar_v, strict=True)]
        pairs += [(*pair, 0.2) for pair in zip(frame.jar_c, true.jar_c, strict=True)]
        pairs += [(frame.voltage_v, sum(true.jar_v), 0.05), (frame.current_a, true.current_a, 0.02)]
    for read, true, tolerance in pairs:
        assert read is None or abs(read - true) <= tolerance, (read, true)
    return sum(read is None for read, _, _ in pairs)
