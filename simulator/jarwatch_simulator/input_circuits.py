"""The dividers, shunts and thermistors between a battery's terminals and the chips' inputs.

They are built from the parts that the site file lists, never from the edge's scale factors, so a
mistake in those shows as a wrong reading.
"""

import math
from random import Random

from jarwatch_schemas.site.hardware.channels import Channel, Divider, Kind
from jarwatch_schemas.site.hardware.wiring import Current, Ntc, Wiring
from jarwatch_simulator.chips.analog import AnalogInput, steady
from jarwatch_simulator.terminals import StringTerminals, Terminals

_KELVIN = 273.15
_WHOLE_STRING = slice(None)


def _ripple(string: StringTerminals, rms: float, start_s: float, end_s: float) -> float:
    """The mean of a sine wave from one time to another."""
    if not (rms and string.ripple_hz):
        return 0.0
    omega = 2 * math.pi * string.ripple_hz
    swept = math.cos(omega * start_s) - math.cos(omega * end_s)
    return math.sqrt(2) * rms * swept / (omega * (end_s - start_s))


class InputCircuits:
    """Makes the signal that each chip input sees, with each resistor's random error."""

    def __init__(
        self, wiring: Wiring, terminals: Terminals, random: Random, resistor_tolerance: float
    ) -> None:
        self._wiring = wiring
        self._terminals = terminals
        self._random = random
        self._tolerance = resistor_tolerance

    def input_for(self, channel: Channel) -> AnalogInput:
        """What the input of `channel` sees; for one between two pins, their difference."""
        name, ntc = channel.string or "", self._wiring.ntc
        wired = self._wiring.strings.get(name)
        if channel.kind is Kind.TAP:
            return self._divided(name, slice(channel.first_jar - 1, channel.jar), channel.divider)
        if channel.kind is Kind.VOLTAGE:
            return self._divided(name, _WHOLE_STRING, channel.divider)
        if channel.kind is Kind.CURRENT and wired and wired.current:
            return self._current(name, wired.current)
        if channel.kind is Kind.RIPPLE_VOLTAGE and wired and wired.ripple_voltage:
            return self._coupled(channel, "ripple_rms_v", wired.ripple_voltage.mv_per_v)
        if channel.kind is Kind.RIPPLE_CURRENT and wired and wired.ripple_current:
            return self._coupled(channel, "ripple_rms_a", wired.ripple_current.mv_per_a)
        if channel.kind is Kind.NTC and ntc:
            return self._thermistor(channel, ntc)
        if channel.kind is Kind.NTC_SUPPLY and ntc:
            return steady(self._ntc_supply_v(ntc))
        return self._thermometer(channel)

    def temperature_c(self, channel: Channel) -> float | None:
        if channel.string is None:
            return self._terminals.ambient_c
        return self._terminals.strings[channel.string].jar_c[channel.jar - 1]

    def _actual(self, nominal: float) -> float:
        return nominal * (1 + self._random.uniform(-1, 1) * self._tolerance)

    def _divided(self, name: str, jars: slice, divider: Divider | None) -> AnalogInput:
        share, kohm = 1.0, 0.0
        if divider:
            top_kohm, bottom_kohm = map(self._actual, divider)
            share = bottom_kohm / (top_kohm + bottom_kohm)
            kohm = top_kohm * share

        def volts(start_s: float, end_s: float) -> float:
            string = self._terminals.strings[name]
            jar_v = string.jar_v[jars]
            rms_v = string.ripple_rms_v * len(jar_v) / len(string.jar_v)
            own_v = string.voltage_v if jars is _WHOLE_STRING else None
            steady_v = sum(jar_v) if own_v is None else own_v
            return share * (steady_v + _ripple(string, rms_v, start_s, end_s))

        return AnalogInput(volts, kohm)

    def _current(self, name: str, sensor: Current) -> AnalogInput:
        v_per_a = self._actual(sensor.shunt_mohm or sensor.hall_mv_per_a or 0.0) / 1000
        if sensor.reversed:
            v_per_a = -v_per_a

        def volts(start_s: float, end_s: float) -> float:
            string = self._terminals.strings[name]
            ripple_a = _ripple(string, string.ripple_rms_a, start_s, end_s)
            return sensor.zero_v + v_per_a * (string.current_a + ripple_a)

        return AnalogInput(volts)

    def _coupled(self, channel: Channel, quantity: str, gain_mv: float) -> AnalogInput:
        gain = self._actual(gain_mv) / 1000
        bias_v = 0.0 if "-" in channel.input else self._wiring.chips[channel.chip].supply_v / 2

        def volts(start_s: float, end_s: float) -> float:
            string = self._terminals.strings[channel.string or ""]
            return bias_v + gain * _ripple(string, getattr(string, quantity), start_s, end_s)

        return AnalogInput(volts)

    def _ntc_supply_v(self, ntc: Ntc) -> float:
        # 1.5% below nominal, so that a driver that does not measure the supply reads wrongly.
        return 0.985 * self._wiring.chips[ntc.supply.partition(".")[0]].supply_v

    def _thermistor(self, channel: Channel, ntc: Ntc) -> AnalogInput:
        supply_v, fixed_kohm = self._ntc_supply_v(ntc), self._actual(ntc.fixed_kohm)

        def volts(start_s: float, end_s: float) -> float:
            temperature_c = self.temperature_c(channel)
            if temperature_c is None or not temperature_c > -200:
                return supply_v  # an open probe
            exponent = ntc.beta_k * (1 / (temperature_c + _KELVIN) - 1 / (25 + _KELVIN))
            kohm = ntc.r25_kohm * math.exp(exponent)
            return supply_v * kohm / (kohm + fixed_kohm)

        return AnalogInput(volts)

    def _thermometer(self, channel: Channel) -> AnalogInput:
        def degrees(start_s: float, end_s: float) -> float:
            temperature_c = self.temperature_c(channel)
            return -256.0 if temperature_c is None else temperature_c

        return AnalogInput(degrees)
