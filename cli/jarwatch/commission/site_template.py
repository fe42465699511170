"""The commented site file that `jarwatch init` writes."""

import json
from collections.abc import Iterator
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple

from jarwatch.commission.addresses import split_address
from jarwatch.commission.ups_probe import FoundUps
from jarwatch.errors import BadInputError
from jarwatch_edge.sources.monitor.map import load_map
from jarwatch_schemas.site.loader import parse_site
from jarwatch_schemas.site.monitor import is_map_file
from jarwatch_simulator.reference_wiring import reference_wiring

_SWITCHES = ("mains", "shutdown", "disconnect")
_HEADER_SWITCHES = {
    "mains": {"pin": "gpio.22", "active": "low"},
    "shutdown": {"pin": "gpio.17", "active": "high"},
    "disconnect": {"pin": "gpio.27", "active": "high"},
}
_PROBES_A_LINE = 4
_MAX_RATE_C = 3.0

_HEAD = """\
# The controller and every edge agent use this one file. After a change, run: jarwatch check FILE
# A jar is one battery block, and a string is jars in series. An edge agent measures one cabinet.
site = {site}
data_dir = {data_dir}  # the folder for state and history, relative to this file's folder

[mqtt]
host = {broker}
port = 1883
# If your broker needs a login, give it here. `jarwatch broker` adds its own logins.
# username = "jarwatch"
# password = {{ file = "mqtt.password" }}  # or {{ env = "NAME" }}; do not write the password here

{console}[http]  # the web console
{console}port = 8080

# [nut]  # Network UPS Tools: servers see each cabinet as a UPS with the cabinet's name
# port = 3493

# [influxdb]
# url = "http://127.0.0.1:8086"
# bucket = "jarwatch"
"""

_BATTERY = """
[batteries.jar]
cells = {cells}  # in one jar
capacity_ah = {capacity_ah:g}  # at the 20-hour rate
# From the datasheet, in volts per cell at 25 °C:
# float_v_per_cell = 2.27
# overcharge_v_per_cell = 2.40
"""

_CABINET = """
[cabinets.{key}]
battery = {battery}
strings = {strings}  # jars in each parallel string
charge_mode = "observe"  # jarwatch only measures; the UPS controls its own charger
shutdown_lead_s = 120  # warning time: the seconds that servers need to shut down
"""

_UPS_LOGIN = """\
# Without a login, jarwatch only reads the UPS. With one, it tells this server's clients to stop.
# username = "jarwatch"  # a user with `upsmon primary` in upsd.users
# password = { env = "UPSD_PASSWORD" }
# battery_test = true  # the battery_test command starts the UPS's own test
# cycle_output = true  # once servers have stopped, the UPS switches them off and on again"""

_NOTES = {
    "ambient": "the temperature of the air beside the jars",
    "ntc": "thermistors of 10 kΩ, B 3950, to ground; each has 10 kΩ to the supply measured here",
    "mains": "a contact to ground that is closed while mains is present",
    "shutdown": "signals servers to shut down. Set active to the level that energises the relay",
    "disconnect": "opens the load's contactor. A wrong active level disconnects the load at once",
    "taps": "a divider from each jar's positive post to its group's negative; jar 1 is lowest",
    "voltage": "the voltage of the whole string, on separate sense wires",
    "current": "a shunt in the negative cable; add reversed = true if charging reads negative",
    "probes": 'a temperature probe for each jar, or "none"',
}


class InitOptions(NamedTuple):
    site: str
    cabinet: str
    jars: int
    strings: int
    battery: str | None
    cells: int
    capacity_ah: float
    max_current_a: float | None
    broker: str
    data_dir: str
    hardware: bool
    relays: bool
    ups: FoundUps | None = None
    rated_w: float | None = None
    voltage_problem: str | None = None
    """Why the UPS's voltage is to be ignored."""
    monitor: str | None = None
    """As `MAP@HOST[:PORT]` or `MAP@DEVICE`."""
    ve_direct: str | None = None

    @property
    def has_equipment(self) -> bool:
        return bool(self.ups or self.monitor or self.ve_direct)


def site_text(options: InitOptions) -> str:
    """The text of a site file, already validated. Raises `SiteError` if the options are invalid."""
    strings = dict.fromkeys(ascii_lowercase[: options.strings], options.jars)
    key = _key(options.cabinet)
    text = _HEAD.format(
        site=_toml(options.site),
        broker=_toml(options.broker),
        data_dir=_toml(options.data_dir),
        console="" if options.has_equipment else "# ",
    )
    if options.battery is None:
        text += _BATTERY.format(cells=options.cells, capacity_ah=options.capacity_ah)
    text += _CABINET.format(
        key=key, battery=_toml(options.battery or "jar"), strings=_toml(strings)
    )
    text += "".join(f"{line}\n" for line in _equipment(f"cabinets.{key}", options))
    profile = (
        parse_site(text, source="the site file from these options").cabinet(options.cabinet).profile
    )
    if options.hardware:
        max_a = options.max_current_a or round(_MAX_RATE_C * profile.capacity_ah, 3)
        try:
            wiring = reference_wiring(strings, profile, max_current_a=max_a)
        except ValueError as error:
            raise BadInputError(f"this cabinet is too large for one edge: {error}") from None
        text += "\n".join(_hardware(f"cabinets.{key}.hardware", wiring, options.relays)) + "\n"
        parse_site(text, source="the site file from these options")
    elif options.relays and options.has_equipment:
        text += "\n".join(_relays_alone(f"cabinets.{key}.hardware", options)) + "\n"
    return text


def _equipment(table: str, options: InitOptions) -> Iterator[str]:
    if ups := options.ups:
        if ups.model:
            yield f"description = {_toml(ups.model)}"
        rated_w = options.rated_w or ups.reported_w
        if load_w := ups.battery_load_w(rated_w):
            yield f"load_w = {load_w}  # from the UPS's load; gives a runtime before any outage"
        yield f"\n[{table}.upsd]  # the UPS itself, on its NUT server"
        yield f"ups = {_toml(ups.ups)}\nhost = {_toml(ups.host)}\nport = {ups.port}"
        yield "read = true  # the edge takes mains, load and battery readings from it"
        rating = f"rated_w = {_toml(rated_w)}" if rated_w else "# rated_w = 900"
        yield f"{rating}  # its output at 100% load, in watts and not VA"
        if options.voltage_problem:
            yield f'ignore = ["battery.voltage"]  # it {options.voltage_problem}'
        yield _UPS_LOGIN
    if options.monitor:
        yield f"\n[{table}.monitor]  # the per-jar monitor"
        yield from _monitor(options.monitor)
    if options.ve_direct:
        yield f"\n[{table}.ve_direct.a]  # the Victron shunt in string a"
        yield f"device = {_toml(options.ve_direct)}"
        yield '# aux = "temperature"  # or "midpoint": what its auxiliary input is set to'


def _monitor(address: str) -> Iterator[str]:
    name, place, port = split_address("--monitor", address)
    if name is None:
        raise BadInputError(f"--monitor {address}: put the map first, as in robotina@{address}")
    # The site file may be in another folder, from which a relative path would start.
    name = str(Path(name).absolute()) if is_map_file(name) else name
    yield f"map = {_toml(name)}"
    yield f"{'device' if place.startswith('/') else 'host'} = {_toml(place)}"
    if port:
        yield f"port = {port}"
    if load_map(name).protocol == "snmp":
        yield 'community = { env = "MONITOR_COMMUNITY" }  # set this in the edge\'s environment'


def _hardware(table: str, wiring: dict[str, Any], relays: bool) -> Iterator[str]:
    chips, strings = wiring.pop("chips"), wiring.pop("strings")
    yield "\n# Suggested wiring for this battery. Build it, or change this to match what you built."
    yield f"[{table}]\nbus = 1  # /dev/i2c-1"
    for name, value in wiring.items():
        yield from _setting(name, value, enabled=relays or name not in _SWITCHES)
    yield "\n# An isolated chip has isolated data lines and an isolated supply."
    yield f"[{table}.chips]"
    for name, chip in chips.items():
        yield f"{'' if relays or name != 'relays' else '# '}{name} = {_toml(chip)}"
    for string, wired in strings.items():
        yield f"\n[{table}.strings.{string}]"
        for name, value in wired.items():
            yield from _setting(name, value)
    yield f"\n[{table}.calibration]  # jarwatch calibrate writes here"


def _relays_alone(table: str, options: InitOptions) -> Iterator[str]:
    yield "\n# Suggested pins on a Pi's header. Change them to match what you built."
    yield f"[{table}]"
    for name, switch in _HEADER_SWITCHES.items():
        yield from _setting(name, switch, enabled=name != "mains" or options.ups is None)


def _setting(name: str, value: Any, *, enabled: bool = True) -> Iterator[str]:
    yield f"# {name}: {_NOTES[name]}"
    if not isinstance(value, list):
        yield f"{'' if enabled else '# '}{name} = {_toml(value)}"
        return
    step = 1 if isinstance(value[0], dict) else _PROBES_A_LINE
    yield f"{name} = ["
    for at in range(0, len(value), step):
        yield f"  {_toml(value[at : at + step])[1:-1]},"
    yield "]"


def _key(name: str) -> str:
    return name if name.isascii() and name.replace("-", "_").isidentifier() else _toml(name)


def _toml(value: Any) -> str:
    """A value as inline TOML, with I²C addresses in hexadecimal."""
    if isinstance(value, dict):
        pairs = (f"{k} = {hex(v) if k == 'address' else _toml(v)}" for k, v in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
