"""Summarise a cabinet's settings, and note those that are valid but risky."""

from collections.abc import Iterator, Sequence

from jarwatch_edge.sources.monitor import lay_out
from jarwatch_runtime.extras import missing_extra
from jarwatch_schemas.site.charger import MODBUS_MODELS
from jarwatch_schemas.site.hardware import Hardware
from jarwatch_schemas.site.hardware.channels import Channel, Kind
from jarwatch_schemas.site.hardware.wiring import GPIO, ONE_WIRE
from jarwatch_schemas.site.model import CabinetSpec, Site

_TOUCH_SAFE_V = 60.0
_ISOLATOR_WORKING_V = 300.0
"""The working voltage of the ISO1540 and similar parts, as basic insulation (IEC 61010-1)."""
_TAPS_WITHOUT_CALIBRATION = 2
_LAST_PULLED_UP_LINE = 8
_ONE_WIRE_LINE = f"{GPIO}.4"


def summary(spec: CabinetSpec) -> str:
    settings, profile = spec.settings, spec.profile
    strings, jars = len(settings.strings), max(settings.strings.values())
    parts = list(_equipment(spec))
    if hardware := settings.hardware:
        channels = hardware.channels(settings.strings, profile)
        relays = f"{len(hardware.bank_relays)} relays" if spec.bank else ", ".join(hardware.outputs)
        chips = f"{len(channels)} channels on {len(hardware.chips)} chips"
        parts[:0] = [*([chips] if channels else []), f"drives {relays or 'no relay'}"]
    elif not settings.has_own_edge:
        parts.insert(0, "no hardware section, so another device must publish its measurements")
    wiring = "; ".join(parts)
    if settings.bank:
        return f"{spec.name}: {strings} switched batteries for {settings.bank.load_v} V; {wiring}"
    return (
        f"{spec.name}: {strings} × {jars} jars of {profile.nominal_v} V and "
        f"{profile.capacity_ah:g} Ah; charge mode {settings.charge_mode}; {wiring}"
    )


def _equipment(spec: CabinetSpec) -> Iterator[str]:
    settings = spec.settings
    if settings.monitor:
        yield f"reads a monitor: {lay_out(spec).map.description or settings.monitor.map}"
    for shunt in settings.ve_direct.values():
        yield f"reads a Victron shunt at {shunt.device}"
    if upsd := settings.upsd:
        uses = {
            "reads": upsd.read,
            "forces a shutdown on": upsd.username and upsd.force_shutdown,
            "tests": settings.ups_runs_tests,
            "cycles the output of": upsd.cycle_output,
        }
        if does := [use for use, used in uses.items() if used]:
            yield f"{', '.join(does)} the UPS {upsd.address}"


def notes(spec: CabinetSpec) -> Iterator[str]:
    if spec.settings.monitor and not lay_out(spec).map.tested:
        yield "the monitor's map is untried on a device; compare check --live with its own display"
    yield from _if_the_edge_fails(spec)
    if (hardware := spec.settings.hardware) is None:
        return
    channels = hardware.channels(spec.settings.strings, spec.profile)
    if not (spec.settings.monitor or spec.settings.ve_direct):
        yield from _missing_sensors(spec, hardware)
    yield from _accuracy(hardware, channels)
    yield from _isolation(
        hardware, channels, spec.series_cells * spec.profile.max_charge_v_per_cell
    )
    yield from _pins(hardware, channels)
    yield from _unused(hardware, channels)


def missing_extras(site: Site, specs: Sequence[CabinetSpec]) -> Iterator[str]:
    """One note for each. It is no error, because that service may run on another computer."""
    needed_by: dict[str, str] = {}
    for spec in specs:
        hardware = spec.settings.hardware
        if hardware and any(pin.startswith(f"{GPIO}.") for pin in hardware.pins.values()):
            needed_by.setdefault("pi", f"the edge of {spec.name}")
        if spec.settings.monitor:
            needed_by.setdefault(lay_out(spec).map.protocol, f"the edge of {spec.name}")
    if site.gateway and site.gateway.snmp:
        needed_by.setdefault("snmp", "the gateway")
    if site.gateway and site.gateway.bacnet:
        needed_by.setdefault("bacnet", "the gateway")
    for extra, service in needed_by.items():
        if note := missing_extra(extra, f"to run here, {service}"):
            yield note


def _if_the_edge_fails(spec: CabinetSpec) -> Iterator[str]:
    settings = spec.settings
    if not (spec.drives_charger and settings.has_own_edge):
        return
    if not (settings.hardware and settings.hardware.heartbeat):
        yield (
            "no heartbeat pin: if the edge fails during a charge, only the charger's own "
            "timeout can return it to float"
        )
    if settings.charger and settings.charger.model in MODBUS_MODELS:
        yield (
            "if the edge fails during a charge, a DRS keeps that voltage for up to 45 days; "
            "choose an overcharge_v_per_cell that is safe until a person arrives"
        )


def _missing_sensors(spec: CabinetSpec, hardware: Hardware) -> Iterator[str]:
    reads_ups = spec.settings.upsd and spec.settings.upsd.read
    for name, string in hardware.strings.items():
        if not string.voltage and not spec.bank:
            yield f"string {name} has no voltage input, so nothing can confirm its jars' readings"
        if not string.current:
            lacks = "estimated from the UPS's load" if reads_ups else "unknown"
            yield f"string {name} has no current sensor, so charge and runtime will be {lacks}"
        if not string.probes and not hardware.ambient:
            yield f"string {name} has no temperature probe, so 25 °C is assumed"


def _accuracy(hardware: Hardware, channels: list[Channel]) -> Iterator[str]:
    rough = [
        channel.name
        for channel in channels
        if channel.kind is Kind.TAP
        and channel.jar - channel.first_jar >= _TAPS_WITHOUT_CALIBRATION
        and channel.name not in hardware.calibration
    ]
    if rough:
        more = f" and {len(rough) - 1} more are" if len(rough) > 1 else " is"
        yield (
            f"{rough[0]}{more} high in a group of taps, where 0.1% resistors can cause an "
            "error of over 0.5%; run jarwatch calibrate"
        )


def _isolation(hardware: Hardware, channels: list[Channel], string_v: float) -> Iterator[str]:
    on_battery = {channel.chip for channel in channels if channel.kind in (Kind.TAP, Kind.VOLTAGE)}
    tied = sorted(name for name in on_battery if not hardware.chips[name].isolated)
    if tied and string_v > _TOUCH_SAFE_V:
        yield f"{tied[0]} connects the Pi's ground to a battery of up to {string_v:g} V; isolate it"
    if string_v > _ISOLATOR_WORKING_V:
        yield (
            f"at up to {string_v:g} V, I²C isolators such as the ISO1540 do not protect "
            "people from shock; use parts with reinforced insulation rated for this working "
            "voltage"
        )
    for name, string in hardware.strings.items():
        if string.current and string.current.shunt_mohm:
            chip_name, _, pin = string.current.input.partition(".")
            if hardware.chips[chip_name].part.inputs[pin].common_mode_v is None:
                yield (
                    f"the shunt of string {name} takes an input of {chip_name} below ground "
                    "in one direction of current; bias both inputs, or use an ina228"
                )


def _pins(hardware: Hardware, channels: list[Channel]) -> Iterator[str]:
    for name, switch in hardware.outputs.items():
        port, _, line = switch.pin.partition(".")
        if port == GPIO and (int(line) <= _LAST_PULLED_UP_LINE) == (switch.active == "high"):
            yield (
                f"a booting Pi pulls {switch.pin} {switch.active}, which may energise the {name} "
                "relay; use another pin, or fit a resistor that pulls it the other way"
            )
    if _ONE_WIRE_LINE in hardware.pins.values() and any(c.chip == ONE_WIRE for c in channels):
        yield f"{_ONE_WIRE_LINE} is the usual 1-Wire pin; make sure that the probes use another"


def _unused(hardware: Hardware, channels: list[Channel]) -> Iterator[str]:
    used = {channel.chip for channel in channels}
    used |= {pin.partition(".")[0] for pin in hardware.pins.values()}
    used |= {chip.route[0] for chip in hardware.chips.values() if chip.route}
    for name in hardware.chips:
        if name not in used:
            yield f"chip {name} is listed, but nothing uses it"
