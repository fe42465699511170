"""A cabinet's emulated hardware, built from the wiring in its site file."""

from functools import partial
from importlib import import_module
from random import Random
from typing import Any

from jarwatch_edge.wired_board import WiredBoard, hardware_of
from jarwatch_schemas.site.hardware.channels import Channel
from jarwatch_schemas.site.hardware.chips import ChipRole
from jarwatch_schemas.site.hardware.wiring import GPIO, ONE_WIRE, Chip
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_simulator.chips.analog import AnalogInput, Sensor, steady
from jarwatch_simulator.chips.bus import EmulatedBus
from jarwatch_simulator.chips.ds18b20 import OneWire
from jarwatch_simulator.chips.pins import EmulatedHeader, Port
from jarwatch_simulator.input_circuits import InputCircuits
from jarwatch_simulator.terminals import Terminals


def _emulate(chip: Chip, random: Random) -> Any:
    """For an ads1115, class `Ads1115` of module `chips.ads1115`."""
    emulator = getattr(
        import_module(f"jarwatch_simulator.chips.{chip.type}"), chip.type.capitalize()
    )
    measures = chip.part.role in (ChipRole.CONVERTER, ChipRole.THERMOMETER)
    return emulator(random, chip.supply_v) if measures else emulator()


class EmulatedHardware:
    """Owns the emulated bus, chips, GPIO header and 1-Wire probes of one cabinet.

    The chips measure `terminals` as they are at each moment, and the relays write to them.
    Each resistor is off by up to `resistor_tolerance`, where 0.001 is 0.1%.
    """

    def __init__(
        self,
        spec: CabinetSpec,
        terminals: Terminals,
        *,
        seed: int = 0,
        resistor_tolerance: float = 0.0,
        clock_hz: float = 100_000.0,
    ) -> None:
        self._spec = spec
        self._terminals = terminals
        hardware, random = hardware_of(spec), Random(seed)
        self.bus = EmulatedBus(clock_hz)
        self.header = EmulatedHeader()
        self.one_wire = OneWire()
        self.chips = {name: _emulate(chip, random) for name, chip in hardware.chips.items()}
        """The emulators by their names in the site file, for `bus.nack` and `bus.reset`."""
        for name, chip in hardware.chips.items():
            behind = (self.chips[chip.route[0]], chip.route[1]) if chip.route else None
            self.bus.attach(chip.address, self.chips[name], behind)

        circuits = InputCircuits(hardware, terminals, random, resistor_tolerance)
        for channel in hardware.channels(spec.settings.strings, spec.profile):
            if channel.chip == ONE_WIRE:
                self.one_wire.probes[channel.input] = partial(circuits.temperature_c, channel)
            else:
                self._connect(channel, circuits.input_for(channel))
        for relay, switch in hardware.outputs.items():
            port, pin = self._pin(switch.pin)
            port.coils[pin] = partial(self._set_relay, relay, switch.active == "high")
        for relay, written in hardware.bank_relays.items():
            port, pin = self._pin(written)
            port.coils[pin] = partial(self._set_bank_relay, relay, hardware.relays_active == "high")
        if mains := hardware.mains:
            port, pin = self._pin(mains.pin)
            port.contacts[pin] = lambda: terminals.mains == (mains.active == "high")

    def board(self) -> WiredBoard:
        """A new board over the same chips, as after a restart of the edge."""
        return WiredBoard(self._spec, self.bus, header=self.header, thermometers=self.one_wire)

    def _connect(self, channel: Channel, source: AnalogInput) -> None:
        chip: Sensor = self.chips[channel.chip]
        plus, _, minus = channel.input.partition("-")
        if not minus:
            chip.inputs[plus] = source
            return
        bias_v = chip.supply_v / 2
        chip.inputs[minus] = steady(bias_v)
        chip.inputs[plus] = AnalogInput(
            lambda start_s, end_s: bias_v + source.signal(start_s, end_s)
        )

    def _pin(self, written: str) -> tuple[Port, str]:
        name, _, pin = written.partition(".")
        return self.header if name == GPIO else self.chips[name], pin

    def _set_bank_relay(self, relay: str, active_level: bool, level: bool | None) -> None:
        self._terminals.on_bank_coil(relay, level == active_level)

    def _set_relay(self, relay: str, active_level: bool, level: bool | None) -> None:
        setattr(self._terminals, relay, level == active_level)
