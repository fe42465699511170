"""The drivers that go through the kernel and not the I²C bus: 1-Wire and GPIO."""

import errno
import os
import sys
from contextlib import closing, nullcontext
from types import SimpleNamespace

import pytest
from gpiod.line import Bias, Direction, Value

from jarwatch_edge.hardware.drivers.ds18b20 import Ds18b20s, parse_w1_slave
from jarwatch_edge.hardware.drivers.gpio import Gpio
from jarwatch_schemas.site.errors import SiteError
from jarwatch_simulator.chips.ds18b20 import w1_slave
from tests.support.waiting import wait_until

SERIAL = "28-0000000000aa"


@pytest.mark.parametrize(
    ("scratchpad", "temperature_c"),
    [("72 01 4b 46 7f ff 0e 10 57", 23.125), ("50 05 4b 46 7f ff 0c 10 1c", 85.0)],
)
def test_published_scratchpads_are_decoded(scratchpad, temperature_c):
    assert parse_w1_slave(f"{scratchpad} : crc=xx YES\n") == temperature_c


def test_frost_is_negative():
    assert parse_w1_slave(w1_slave(-10.125)) == -10.125


@pytest.mark.parametrize(
    "text",
    [
        "",
        "garbage",
        "00 00 00 00 00 00 00 00 00 : crc=00 YES\n00 00 00 00 00 00 00 00 00 t=0\n",
        "ff ff ff ff ff ff ff ff ff : crc=c9 NO\n72 01 4b 46 7f ff 0e 10 57 t=23125\n",
    ],
)
def test_a_bad_answer_is_no_temperature(text):
    with pytest.raises(OSError, match="has a wrong checksum"):
        parse_w1_slave(text)


def outcome(probes):
    try:
        return probes.read_c(SERIAL)
    except OSError as error:
        return str(error)


def test_a_probe_is_followed_as_it_comes_and_goes(tmp_path):
    with closing(Ds18b20s([SERIAL], tmp_path, rest_s=0.01)) as probes:
        wait_until(lambda: outcome(probes) == "it is not on the 1-Wire bus")
        (tmp_path / SERIAL).mkdir()
        (tmp_path / SERIAL / "w1_slave").write_text(w1_slave(31.5))
        wait_until(lambda: outcome(probes) == 31.5)
        (trigger := tmp_path / "w1_bus_master1/therm_bulk_read").parent.mkdir()
        trigger.touch()
        wait_until(lambda: trigger.read_text() == "trigger\n")


@pytest.mark.failure(14)
def test_a_hung_probe_never_blocks_and_its_reading_expires(tmp_path):
    (pipe := tmp_path / SERIAL / "w1_slave").parent.mkdir()
    os.mkfifo(pipe)
    clock = SimpleNamespace(now_s=0.0)
    with closing(Ds18b20s([SERIAL], tmp_path, rest_s=0.01, clock=lambda: clock.now_s)) as probes:
        assert outcome(probes) is None
        pipe.write_text(w1_slave(20.0))
        wait_until(lambda: outcome(probes) == 20.0)
        clock.now_s = 60.0
        assert outcome(probes) == "the 1-Wire bus has stopped"


class KernelLines:
    """A GPIO chip that keeps the character device's rules, and its outputs after release."""

    def __init__(self):
        self.levels, self.outputs, self.bias, self.claimed, self.moves = {}, set(), {}, {}, []

    def get_line_info(self, offset):
        if offset > 53:
            raise ValueError("line offset out of range")
        return SimpleNamespace(
            direction=Direction.OUTPUT if offset in self.outputs else Direction.INPUT
        )

    def request_lines(self, config, consumer):
        (offset,) = config
        self.get_line_info(offset)
        if offset in self.claimed:
            raise OSError(errno.EBUSY, "busy")
        self.configure(config)
        return SimpleNamespace(
            get_value=self.levels.get,
            set_value=self.set_value,
            reconfigure_lines=self.configure,
            release=lambda: self.claimed.pop(offset),
        )

    def configure(self, config):
        for offset, settings in config.items():
            self.claimed[offset], self.bias[offset] = settings.direction, settings.bias
            if settings.direction is Direction.OUTPUT:
                self.outputs.add(offset)
                self.set_value(offset, settings.output_value)

    def set_value(self, offset, value):
        if self.claimed[offset] is not Direction.OUTPUT:
            raise OSError(errno.EPERM, "not requested as an output")
        if self.levels.get(offset) is not value:
            self.moves.append((offset, value))
        self.levels[offset] = value


@pytest.fixture
def lines(monkeypatch):
    lines = KernelLines()
    monkeypatch.setattr("gpiod.Chip", lambda path: nullcontext(lines))
    return lines


@pytest.mark.failure(8)
def test_a_restart_finds_a_gpio_output_and_takes_it_over_without_a_glitch(lines):
    with closing(Gpio("chip")) as first:
        assert first.held(["27"]) == {}
        first.write({"27": True})
    with closing(Gpio("chip")) as second:
        assert second.held(["17", "27"]) == {"27": True}
        second.write({"27": True})
        assert lines.moves == [(27, Value.ACTIVE)]
        second.write({"27": False})
    assert lines.levels == {27: Value.INACTIVE}
    assert not lines.claimed


def test_a_gpio_input_is_pulled_up_and_read(lines):
    gpio = Gpio("chip")
    for lines.levels[22], level in ((Value.ACTIVE, True), (Value.INACTIVE, False)):
        assert gpio.read("22") is level
    assert lines.bias[22] is Bias.PULL_UP


@pytest.mark.parametrize(
    ("labels", "header"),
    [
        (["pinctrl-bcm2711", "raspberrypi-exp-gpio"], 0),
        (["gpio-brcmstb@107d508500", None, "pinctrl-rp1"], 2),
        (["another-board", "its-second-chip"], 0),
        (["gpio-brcmstb@107d508500", None], None),
    ],
)
def test_the_header_is_found_by_its_label_and_never_guessed(labels, header, monkeypatch, tmp_path):
    """A chip without a label here cannot be opened."""
    chips = [KernelLines() for _ in labels]

    def open_chip(path):
        if (label := labels[number := int(path[-1])]) is None:
            raise PermissionError
        chips[number].get_info = lambda: SimpleNamespace(label=label)
        return nullcontext(chips[number])

    monkeypatch.setattr("gpiod.Chip", open_chip)
    for number in range(len(labels)):
        (tmp_path / f"gpiochip{number}").touch()
    with pytest.raises(PermissionError) if header is None else nullcontext():
        Gpio(devices=tmp_path).write({"27": True})
    assert [bool(chip.moves) for chip in chips] == [n == header for n in range(len(labels))]


def test_a_line_that_does_not_exist_is_an_os_error(lines):
    with pytest.raises(OSError, match="no such line"):
        Gpio("chip").write({"99": True})


def test_a_missing_gpio_chip_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        Gpio(str(tmp_path / "gpiochip0")).read("22")


def test_without_gpiod_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpiod", None)
    with pytest.raises(SiteError, match="pi extra"):
        Gpio("chip")
