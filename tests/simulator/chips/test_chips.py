"""The emulators against Adafruit's drivers, which we did not write, and the datasheets' vectors."""

import adafruit_ina228
import adafruit_tca9548a
import adafruit_tmp117
import pytest
from adafruit_ads1x15.ads1015 import ADS1015
from adafruit_ads1x15.ads1115 import ADS1115
from adafruit_ads1x15.analog_in import AnalogIn
from adafruit_mcp230xx.mcp23017 import MCP23017
from digitalio import Pull

from jarwatch_edge.sources.i2c.conversion import ntc_temperature_c
from jarwatch_schemas.site.hardware.wiring import Ntc
from jarwatch_simulator.chips import EmulatedBus
from jarwatch_simulator.chips.ads1015 import Ads1015
from jarwatch_simulator.chips.ads1115 import Ads1115
from jarwatch_simulator.chips.analog import AnalogInput, steady
from jarwatch_simulator.chips.ina226 import Ina226
from jarwatch_simulator.chips.ina228 import Ina228
from jarwatch_simulator.chips.mcp3424 import Mcp3424
from jarwatch_simulator.chips.mcp23017 import Mcp23017
from jarwatch_simulator.chips.tca9548a import Tca9548a
from jarwatch_simulator.chips.tmp117 import Tmp117


class BlinkaBus:
    """The emulated bus as CircuitPython's `busio.I2C`."""

    def __init__(self, bus):
        self.bus = bus

    def try_lock(self):
        return True

    def unlock(self):
        pass

    def writeto(self, address, buffer, *, start=0, end=None):
        self.bus.write(address, bytes(buffer[start:end]))

    def readfrom_into(self, address, buffer, *, start=0, end=None):
        buffer[start:end] = self.bus.read(address, len(buffer[start:end]))

    def writeto_then_readfrom(
        self, address, out, into, *, out_start=0, out_end=None, in_start=0, in_end=None
    ):
        data, length = bytes(out[out_start:out_end]), len(into[in_start:in_end])
        into[in_start:in_end] = self.bus.write_read(address, data, length)


@pytest.fixture
def bus(monkeypatch):
    bus = EmulatedBus()
    monkeypatch.setattr("time.sleep", bus.wait)
    return bus


def fit(bus, address, chip, behind=None, /, **inputs):
    bus.attach(address, chip, behind)
    for name, value in inputs.items():
        chip.inputs[name] = steady(value)
    return chip


def word(bus, address, register, length=2):
    return bus.write_read(address, bytes([register]), length).hex()


@pytest.mark.parametrize(
    ("emulator", "driver", "step_v"), [(Ads1115, ADS1115, 2e-4), (Ads1015, ADS1015, 2e-3)]
)
def test_adafruit_reads_each_input_of_an_ads(bus, emulator, driver, step_v):
    fit(bus, 0x48, emulator(), A0=0.5, A1=1.25, A2=2.0, A3=3.1)
    adc = driver(BlinkaBus(bus))
    volts = [AnalogIn(adc, pin).voltage for pin in range(4)]
    assert volts == pytest.approx([0.5, 1.25, 2.0, 3.1], abs=step_v)
    adc.gain = 4
    assert AnalogIn(adc, 0, 1).voltage == pytest.approx(-0.75, abs=step_v)
    assert AnalogIn(adc, 3).voltage == pytest.approx(1.024, abs=step_v)


def test_adafruit_reads_an_ina228(bus):
    fit(bus, 0x40, Ina228(), shunt=-0.005, bus=54.3)
    monitor = adafruit_ina228.INA228(BlinkaBus(bus))
    monitor.set_calibration(0.0005, 327.68)
    bus.wait(0.1)
    assert monitor.bus_voltage == pytest.approx(54.3, abs=0.001)
    assert monitor.shunt_voltage == pytest.approx(-0.005, abs=1e-6)
    assert monitor.current == pytest.approx(-10.0, abs=0.01)
    assert monitor.die_temperature == 25
    monitor.reset_accumulators()
    bus.wait(36.0)
    assert monitor.charge == pytest.approx(-360, abs=1)


def test_adafruit_reads_two_chips_of_one_address_through_a_tca9548a(bus):
    mux = fit(bus, 0x70, Tca9548a())
    fit(bus, 0x48, Ads1115(), (mux, 2), A0=1.0)
    fit(bus, 0x48, Ads1115(), (mux, 7), A0=2.0)
    switch = adafruit_tca9548a.TCA9548A(BlinkaBus(bus))
    volts = [AnalogIn(ADS1115(switch[channel]), 0).voltage for channel in (2, 7)]
    assert volts == pytest.approx([1.0, 2.0], abs=0.001)
    with pytest.raises(ValueError, match="No I2C device"):
        ADS1115(switch[3])


def test_adafruit_reads_a_tmp117(bus):
    fit(bus, 0x48, Tmp117()).inputs[""] = steady(-7.25)
    probe = adafruit_tmp117.TMP117(BlinkaBus(bus))
    assert probe.temperature == -7.25
    assert probe.take_single_measurement() == -7.25


def test_adafruit_drives_and_reads_an_mcp23017(bus):
    chip = fit(bus, 0x20, Mcp23017())
    expander = MCP23017(BlinkaBus(bus))
    expander.get_pin(1).switch_to_output(value=True)
    expander.get_pin(10).switch_to_output(value=False)
    assert [chip.driven(pin) for pin in ("A0", "A1", "B2")] == [None, True, False]
    contact = expander.get_pin(8)
    contact.switch_to_input(pull=Pull.UP)
    assert contact.value is True
    chip.contacts["B0"] = lambda: False
    assert contact.value is False


def test_the_ads1115_vector_and_an_early_read(bus):
    fit(bus, 0x48, Ads1115(), A0=2.048, A1=1.024)
    assert [word(bus, 0x48, n) for n in range(4)] == ["0000", "8583", "8000", "7fff"]
    bus.write(0x48, b"\x01\xc3\x83")
    assert word(bus, 0x48, 1) == "4383"
    bus.wait(1 / 128)
    assert (word(bus, 0x48, 1), word(bus, 0x48, 0)) == ("c383", "4000")
    bus.write(0x48, b"\x01\xd3\x83")
    assert word(bus, 0x48, 0) == "4000"
    bus.write(0x48, b"\x01\xc3\x83")  # ignored, because it is busy
    bus.wait(1.0)
    assert word(bus, 0x48, 0) == "2000"


def test_a_free_running_ads1115_ends_its_conversion_on_the_old_input(bus):
    fit(bus, 0x48, Ads1115(), A0=2.048, A1=1.024)
    bus.write(0x48, b"\x01\x42\x03")
    bus.wait(10.01)
    bus.write(0x48, b"\x01\x52\x03")
    for expected in ("4000", "2000"):
        bus.wait(1 / 8)
        assert word(bus, 0x48, 0) == expected


def test_a_ten_kilohm_source_reads_four_tenths_of_a_percent_low(bus):
    fit(bus, 0x48, Ads1115()).inputs["A0"] = AnalogInput(steady(1.024).signal, kohm=10)
    bus.write(0x48, b"\x01\xc5\x83")
    bus.wait(0.01)
    assert int(word(bus, 0x48, 0), 16) / 0x4000 == pytest.approx(0.996, abs=0.0005)


def test_the_ina228_vector_and_its_plausible_current_after_a_reset(bus):
    chip = fit(bus, 0x40, Ina228(), shunt=-10 * 0.0005)
    bus.write(0x40, b"\x02\x08\x00")
    bus.wait(0.01)
    assert word(bus, 0x40, 0x07, 3) == "f83000"
    bus.reset(chip)
    bus.wait(0.01)
    assert (word(bus, 0x40, 0x01), word(bus, 0x40, 0x07, 3)) == ("fb68", "fc1800")


def test_an_ina226_reads_no_current_until_it_is_calibrated(bus):
    fit(bus, 0x40, Ina226(), shunt=0.02, bus=11.98)
    bus.wait(0.01)
    assert [word(bus, 0x40, n) for n in (0, 1, 2, 4, 0xFF)] == [
        "4127",
        "1f40",
        "2570",
        "0000",
        "2260",
    ]
    bus.write(0x40, b"\x05\x0a\x00")
    bus.wait(0.01)
    assert (word(bus, 0x40, 4), word(bus, 0x40, 3)) == ("2710", "12b8")


def test_an_mcp3424_answers_with_its_result_and_then_its_configuration(bus):
    fit(bus, 0x68, Mcp3424(), CH1=1.0, CH3=-0.25)
    assert bus.read(0x68, 3).hex() == "000090"
    bus.wait(0.01)
    assert bus.read(0x68, 3).hex() == "03e810"
    bus.write(0x68, b"\x00")
    bus.wait(0.01)
    bus.write(0x68, b"\xcd")
    bus.wait(0.27)
    assert [bus.read(0x68, 4).hex() for _ in range(2)] == ["ff83004d", "ff8300cd"]


def test_a_tmp117_reads_minus_256_until_its_first_conversion(bus):
    fit(bus, 0x48, Tmp117()).inputs[""] = steady(25.0)
    assert word(bus, 0x48, 0) == "8000"
    bus.wait(0.125)
    assert word(bus, 0x48, 0) == "0c80"


@pytest.mark.parametrize(("ohms", "temperature_c"), [(33_621, 0), (10_000, 25), (3_588, 50)])
def test_the_thermistor_vectors(ohms, temperature_c):
    input_v = 3.3 * ohms / (ohms + 10_000)
    read_c = ntc_temperature_c(Ntc(supply="adc.A3"), input_v, 3.3)
    assert read_c == pytest.approx(temperature_c, abs=0.01)


@pytest.mark.parametrize(("clock_hz", "takes_s"), [(100e3, 0.48e-3), (400e3, 0.12e-3)])
def test_a_register_read_takes_its_time_on_the_wire(clock_hz, takes_s):
    bus = EmulatedBus(clock_hz)
    fit(bus, 0x48, Ads1115())
    word(bus, 0x48, 0)
    assert bus.now_s() == pytest.approx(takes_s, rel=0.03)
