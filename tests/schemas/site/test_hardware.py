import pytest
import tomlkit

from jarwatch_schemas.site.errors import FieldError, SiteError
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.loader import parse_site
from tests.support.rigs import wiring_for

GONE = object()
ADC = {"type": "ads1115", "address": 0x4B}
HALL = {"input": "aux.A0", "hall_mv_per_a": 10, "max_a": 100}
SLOW = {"input": "meter1.bus", "mv_per_v": 100}
SIXTEEN = ["taps1", "taps2", "taps3", "taps4"]
HIGH_SIDE = {"strings.a.current.side": "high"}


def load(changes, jars=4):
    """The reference wiring, changed at these dotted paths."""
    hardware = wiring_for(jars)
    for path, value in changes.items():
        *parents, key = [int(step) if step.isdigit() else step for step in path.split(".")]
        table = hardware
        for parent in parents:
            table = table[parent]
        if value is GONE:
            del table[key]
        else:
            table[key] = value
    cabinet = {"battery": "jar", "strings": {"a": jars}, "hardware": hardware}
    batteries = {"jar": {"cells": 6, "capacity_ah": 24}}
    site = {"site": "hq", "batteries": batteries, "cabinets": {"ups1": cabinet}}
    return parse_site(tomlkit.dumps(site))


@pytest.mark.parametrize(
    ("jars", "changes", "message"),
    [
        (4, {"chips.taps1.type": "ads115"}, "chips.taps1.type.*did you mean ads1115"),
        (4, {"chips.taps1.address": 48}, "0x30.*0x48 to 0x4b; write it with its 0x"),
        (4, {"chips.probes1.address": 0x48}, "probes1.address.*taps1 has this address too"),
        (40, {"chips.meter1.address": 0x48}, "has this address too"),
        (40, {"chips.taps5.behind": "mux1.0"}, "taps5.address.*taps1 has this address too"),
        (40, {"chips.taps5.behind": "mux1.8"}, "write mux1.0 to mux1.7"),
        (40, {"chips.taps5.behind": "relays.1"}, "relays is not a bus switch"),
        (40, {"chips.mux1.behind": "mux1.7"}, "must be on the main bus"),
        (4, {"chips.gpio": ADC}, "not gpio or none"),
        (4, {"strings.a.taps.0.inputs.1": "taps1.A0"}, "taps1.A0.*already used by"),
        (4, {"strings.a.taps.0.inputs.1": "taps1.A4"}, "no such input; choose from taps1.A0"),
        (4, {"strings.a.taps.0.inputs.1": "tap1.A1"}, "did you mean taps1"),
        (1, {"strings.a.taps.0.inputs": "taps1.A0-A1"}, "between two pins"),
        (4, {"strings.a.taps.0.top_kohm": 82}, "would see 3.91 V and can take 3.3 V; raise top"),
        (4, {"strings.a.taps.0.top_kohm": [82, 180]}, "one for each of the 4 inputs"),
        (1, {"strings.a.taps.0.top_kohm": 82_000}, "steps of .* mV; check that the divider is in"),
        (4, {"chips.taps1.type": "ads1015"}, "finer converter"),
        (5, {"strings.a.taps.1": GONE}, "has 4 inputs, and the string has 5 jars"),
        (8, {"strings.a.taps.1.first_jar": 4}, "first_jar = 4: must be 5"),
        (8, {"chips.taps2.isolated": False}, "jar 5 of string a, which the Pi would short"),
        (10, {"chips.taps1.isolated": False}, "would tie the Pi to a 150 V battery"),
        (16, {"strings.a.taps.0.inputs": SIXTEEN}, "16 taps on one ground are too many"),
        (6, {"strings.a.voltage.input": "taps2.A3"}, "taps2 has it at the negative of jar 5"),
        (6, {"strings.a.voltage": {"input": "meter1.bus"}}, "can take 85 V; add a divider"),
        (4, {"strings.a.voltage.top_kohm": 10}, "needs both top_kohm and bottom_kohm"),
        (
            4,
            {"chips.meter1.type": "ina226", "strings.a.voltage": GONE, **HIGH_SIDE},
            "60 V, past its common-mode limit of 36 V",
        ),
        (10, HIGH_SIDE, "needs its ground at the positive of string a"),
        (4, {"strings.a.current.shunt_mohm": 75}, "so that 100 A can be read"),
        (4, {"strings.a.current.shunt_mohm": 0.00075}, "check that the sensor's value is in mΩ"),
        (4, {"strings.a.current.hall_mv_per_a": 4}, "exactly one of shunt_mohm and hall"),
        (4, {"chips.aux": ADC, "strings.a.current": HALL}, "would miss current one way"),
        (4, {"chips.aux": ADC, "strings.a.current": HALL | {"zero_v": 2.5}}, "would see 3.5 V"),
        (4, {"strings.a.probes.3": GONE}, "lists 3 probes for 4 jars"),
        (4, {"strings.a.probes.0": "28-123"}, "12 lower-case hex digits"),
        (2, {"strings.a.probes": ["28-00000000000a"] * 2}, "already used"),
        (4, {"ntc": GONE}, "needs its supply measured"),
        (4, {"chips.probes1.isolated": True}, "is isolated from probes2"),
        (4, {"ntc.fixed_kohm": 10_000}, "within a factor of 5"),
        (4, {"strings.a.voltage": GONE, "strings.a.ripple_voltage": SLOW}, "too slow for ripple"),
        (4, {"strings.a": GONE}, "strings.a: is required"),
        (4, {"disconnect.active": GONE}, "disconnect.active: is required"),
        (4, {"disconnect.pin": "relays.A0"}, "already used by shutdown.pin"),
        (4, {"heartbeat": "relays.C1"}, "write relays.A0 to relays.B7"),
        (4, {"mains.pin": "relays.B7"}, "not reliable as an input"),
        (4, {"shutdown.pin": "gpio.3"}, "carries I²C bus 1"),
        (4, {"shutdown.pin": "gpio.017"}, "BCM number"),
        (4, {"calibration": {"a.jar5": {"gain": 1.0}}}, "no such channel"),
        (4, {"calibration": {"a.jar1": {"gain": 10}}}, "gain = 10"),
    ],
)  # fmt: skip
def test_a_miswiring_is_refused_with_its_fix(jars, changes, message):
    with pytest.raises(SiteError, match=f"cabinets.ups1.hardware.*{message}"):
        load(changes, jars)


@pytest.mark.parametrize(
    ("jars", "changes"),
    [
        (4, HIGH_SIDE),
        (10, {"strings.a.voltage": GONE, **HIGH_SIDE}),
        (4, {"strings.a.taps": {"inputs": "taps1", "top_kohm": 360, "bottom_kohm": 10}}),
        (4, {"chips.taps1.type": "ADS1115"}),
    ],
)
def test_other_valid_wirings_are_accepted(jars, changes):
    spec = load(changes, jars).cabinet("ups1")
    channels = spec.settings.hardware.channels(spec.settings.strings, spec.profile)
    assert [c.name for c in channels[:jars]] == [f"a.jar{n}" for n in range(1, jars + 1)]


def test_a_charger_on_the_same_bus_may_not_share_an_address():
    hardware = Hardware(**wiring_for())
    hardware.check_address_free(2, 0x40, "the charger")
    with pytest.raises(FieldError, match="the charger has this address too"):
        hardware.check_address_free(1, 0x40, "the charger")
