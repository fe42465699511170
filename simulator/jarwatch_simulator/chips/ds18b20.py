"""DS18B20 probes, as the kernel shows them in sysfs."""

from collections.abc import Callable

from jarwatch_edge.hardware.drivers.ds18b20 import crc8, parse_w1_slave


def w1_slave(temperature_c: float) -> str:
    sixteenths = round(16 * min(max(temperature_c, -55), 125))
    scratchpad = sixteenths.to_bytes(2, "little", signed=True) + bytes.fromhex("4b467fff0e10")
    shown = f"{scratchpad.hex(' ')} {crc8(scratchpad):02x}"
    return f"{shown} : crc={shown[-2:]} YES\n{shown} t={sixteenths * 1000 // 16}\n"


class OneWire:
    """Replaces the thread that reads sysfs, which runs on real time."""

    max_age_s = 0.0

    def __init__(self) -> None:
        self.probes: dict[str, Callable[[], float | None]] = {}
        """By serial. None is a probe that has come off the bus."""

    def read_c(self, serial: str) -> float:
        if (temperature_c := self.probes[serial]()) is None:
            raise OSError("it is not on the 1-Wire bus")
        return parse_w1_slave(w1_slave(temperature_c))

    def age_s(self, serial: str) -> float:
        """Each temperature is measured when it is read."""
        return 0.0

    def close(self) -> None:
        """There is no thread to stop."""
