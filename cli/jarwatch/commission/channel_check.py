"""Show what every channel reads now, and find the readings that suggest a wiring mistake."""

from collections.abc import Iterator

from jarwatch.commission.channel_reader import ChannelReader, format_value, reading, true_value
from jarwatch_edge.hardware.fault_messages import describe
from jarwatch_edge.ports import Scan
from jarwatch_edge.sources.i2c.source import Measurement
from jarwatch_edge.wired_board import hardware_of
from jarwatch_protection.frame_check import check_frame
from jarwatch_protection.limits import deadband_a
from jarwatch_schemas.messages import StringFrame
from jarwatch_schemas.site.hardware.channels import RIPPLE, Channel, Kind
from jarwatch_schemas.site.model import CabinetSpec

_WORKING_V_PER_CELL = (1.5, 2.7)
_ON_CHARGE_V_PER_CELL = 2.2
_TWELVE_BIT_SAMPLES = 4
"""A 12-bit converter gives only multiples of 16. A 16-bit one gives four of them by chance in 1 of
65,536 scans.
"""


def rows(reader: ChannelReader, measured: Measurement, scan: Scan) -> list[list[str]]:
    """A table, with its heading first."""
    table = [
        ["channel", "input", "at the input", "reads", *(["true"] if reader.true_values else [])]
    ]
    for channel in reader.board.sensors.channels:
        raw = measured.raw.get(channel.name)
        in_volts = raw is not None and channel.kind is not Kind.THERMOMETER
        row = [
            channel.name,
            ".".join(filter(None, (channel.chip, channel.input))),
            f"{raw:.6f} V" if in_volts else "",
            format_value(channel, reading(channel, measured, scan)),
        ]
        if reader.true_values and (true := true_value(channel, reader.true_values)) is not None:
            row.append(format_value(channel, true))
        table.append(row)
    hardware, held = hardware_of(reader.spec), reader.board.relays.held()
    if hardware.mains:
        state = {True: "present", False: "absent", None: "none"}[scan.mains]
        table.append(["mains", hardware.mains.pin, "", state])
    for name, switch in hardware.outputs.items():
        state = "not driven" if held is None else "energised" if getattr(held, name) else "at rest"
        table.append([name, switch.pin, "", state])
    return table


def problems(reader: ChannelReader, measured: Measurement, scan: Scan) -> Iterator[str]:
    spec, channels = reader.spec, reader.board.sensors.channels
    for name, error in measured.failures.items():
        yield describe(name, hardware_of(spec).chips, error)
    if measured.failures or not hardware_of(spec).strings:
        return  # The other checks need readings of the battery.
    for channel in channels:
        value = reading(channel, measured, scan) if channel.kind in RIPPLE else None
        if measured.values.get(channel.name, value) is None:
            yield f"{channel.name} is out of its input's range; check its wires and its divider"
    for string in scan.strings:
        yield from _miswired(spec, string)
    fitted = {channel.string for channel in channels if channel.kind is Kind.CURRENT}
    for finding in check_frame(spec, scan.as_frame(), 0.0, None).faults:
        if finding.code != "current_sensor" or finding.string in fitted:
            yield finding.message
    yield from _twelve_bit_chips(spec, channels, measured)


def _miswired(spec: CabinetSpec, string: StringFrame) -> Iterator[str]:
    cells, (low_v, high_v) = spec.profile_of(string.id).cells, _WORKING_V_PER_CELL
    for jar, jar_v in enumerate(string.jar_v, 1):
        if jar_v is not None and not low_v <= jar_v / cells <= high_v:
            yield (
                f"{string.id}.jar{jar} reads {jar_v:.2f} V, which is impossible for a working "
                f"jar of {cells} cells; check the order of the sense wires, their fuses, and "
                "top_kohm"
            )
    total_v = string.voltage_v or sum(filter(None, string.jar_v))
    charging = total_v / spec.series_cells > _ON_CHARGE_V_PER_CELL
    if charging and (current_a := string.current_a or 0.0) < -deadband_a(spec):
        yield (
            f"{string.id}.current reads {current_a:.2f} A on a charging battery; change its "
            "reversed setting, or calibrate its zero"
        )


def _twelve_bit_chips(
    spec: CabinetSpec, channels: list[Channel], measured: Measurement
) -> Iterator[str]:
    """Find boards that are sold as an ADS1115 but carry an ADS1015. The registers are the same."""
    for name, chip in hardware_of(spec).chips.items():
        codes = [
            round(raw / channel.range_v * 0x8000)
            for channel in channels
            if chip.type == "ads1115"
            and channel.chip == name
            and (raw := measured.raw.get(channel.name))
        ]
        if len(set(codes)) >= _TWELVE_BIT_SAMPLES and not any(code % 16 for code in codes):
            yield f"{name} gives only 12 bits: it looks like an ads1015, not an ads1115"
