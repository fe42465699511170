"""Read a cabinet's channels for commissioning, on this Pi's hardware or on emulated chips."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from jarwatch.errors import BadInputError
from jarwatch_edge.ports import Scan
from jarwatch_edge.sources.i2c.source import Measurement
from jarwatch_edge.wired_board import WiredBoard, hardware_of, open_board
from jarwatch_schemas.site.hardware.channels import RIPPLE, Channel, Kind
from jarwatch_schemas.site.hardware.wiring import ONE_WIRE
from jarwatch_schemas.site.model import CabinetSpec, Site
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant
from jarwatch_simulator.switched_bank.plant import BankPlant
from jarwatch_simulator.terminals import Terminals

EMULATED_NOTICE = "On the emulated bus, with a simulated battery:"
UNITS = {
    Kind.TAP: "V",
    Kind.VOLTAGE: "V",
    Kind.CURRENT: "A",
    Kind.NTC: "°C",
    Kind.NTC_SUPPLY: "V",
    Kind.THERMOMETER: "°C",
    Kind.RIPPLE_VOLTAGE: "V rms",
    Kind.RIPPLE_CURRENT: "A rms",
}
_RESISTOR_TOLERANCE = 0.001
_RIPPLE_V_PER_CELL = 0.001
_CAPTURE_S = 0.5
_MOST_SCANS = 60


class ChannelReader(NamedTuple):
    """A cabinet's settings together with its open board. `open_reader` makes and closes one."""

    spec: CabinetSpec
    board: WiredBoard
    true_values: Terminals | None
    """On the emulated bus, what a perfect multimeter would read."""

    def measure(self) -> Measurement:
        """Scan until the slow channels (ripple and 1-Wire probes) have a value or a failure."""
        sensors = self.board.sensors
        for channel in sensors.channels:
            if channel.kind in RIPPLE:
                sensors.idle(_CAPTURE_S)
        probes = [channel for channel in sensors.channels if channel.chip == ONE_WIRE]
        for _ in range(_MOST_SCANS):
            measured = sensors.measure()
            failed = measured.failures
            if all(measured.values[p.name] is not None or p.input in failed for p in probes):
                break
            sensors.bus.wait(0.5)
        return measured


def choose_cabinet(site: Site, name: str | None) -> CabinetSpec:
    """The named cabinet, or the only one that has wiring."""
    wired = [each for each, cabinet in site.cabinets.items() if cabinet.hardware]
    if name is None and len(wired) > 1:
        raise BadInputError(
            f"several cabinets have hardware; choose one with --cabinet: {', '.join(wired[:30])}"
        )
    spec = site.cabinet(name or next(iter(wired or site.cabinets)))
    hardware_of(spec)
    return spec


def emulate(spec: CabinetSpec) -> tuple[EmulatedHardware, Terminals]:
    """Emulate a charged battery on float. The resistors' 0.1% errors are the same in every run."""
    if spec.bank:
        terminals = BankPlant(spec.bank).terminals
    else:
        plant = Plant(spec.profile, spec.settings.strings, load_w=spec.settings.load_w or 0.0)
        plant.ripple_rms_v = _RIPPLE_V_PER_CELL * spec.series_cells
        plant.step(3600.0)
        terminals = plant.terminals
    return EmulatedHardware(spec, terminals, resistor_tolerance=_RESISTOR_TOLERANCE), terminals


@contextmanager
def open_reader(spec: CabinetSpec, *, emulated: bool) -> Iterator[ChannelReader]:
    rig, true_values = emulate(spec) if emulated else (None, None)
    with closing(rig.board() if rig else open_board(spec)) as board:
        yield ChannelReader(spec, board, true_values)


def reading(channel: Channel, measured: Measurement, scan: Scan) -> float | None:
    """What the edge reports for `channel`; for a tap, that is its jar."""
    string = next((string for string in scan.strings if string.id == channel.string), None)
    if string is None:
        return measured.values[channel.name] if channel.kind is Kind.NTC_SUPPLY else scan.ambient_c
    match channel.kind:
        case Kind.TAP:
            return string.jar_v[channel.jar - 1]
        case Kind.VOLTAGE:
            return string.voltage_v
        case Kind.CURRENT:
            return string.current_a
        case Kind.RIPPLE_VOLTAGE:
            return string.ripple.voltage_rms_v if string.ripple else None
        case Kind.RIPPLE_CURRENT:
            return string.ripple.current_rms_a if string.ripple else None
    return string.jar_c[channel.jar - 1]


def true_value(channel: Channel, true_values: Terminals) -> float | None:
    if channel.string is None:
        return None if channel.kind is Kind.NTC_SUPPLY else true_values.ambient_c
    string = true_values.strings[channel.string]
    return {
        Kind.TAP: string.jar_v[channel.jar - 1],
        Kind.VOLTAGE: sum(string.jar_v),
        Kind.CURRENT: string.current_a,
        Kind.RIPPLE_VOLTAGE: string.ripple_rms_v,
        Kind.RIPPLE_CURRENT: string.ripple_rms_a,
    }.get(channel.kind, string.jar_c[channel.jar - 1])


def format_value(channel: Channel, value: float | None) -> str:
    unit = UNITS[channel.kind]
    return "none" if value is None else f"{value:.{1 if unit == '°C' else 3}f} {unit}"
