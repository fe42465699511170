"""The true values that a simulated or recorded battery gives to the emulated chips."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class StringTerminals:
    """The true values at one string. None means a quantity that a log did not record."""

    jar_v: list[float]
    jar_c: list[float | None]
    current_a: float = 0.0
    voltage_v: float | None = None
    """What the string's own channel sees, where that is not simply the sum of the jars."""
    ripple_rms_v: float = 0.0
    ripple_rms_a: float = 0.0
    ripple_hz: float = 100.0

    @property
    def across_v(self) -> float:
        """From one end of the string to the other."""
        return sum(self.jar_v) if self.voltage_v is None else self.voltage_v


@dataclass
class Terminals:
    """A plant or a log writes the values; the emulated relays write the three outputs."""

    strings: dict[str, StringTerminals] = field(default_factory=dict)
    ambient_c: float = 25.0
    mains: bool = True

    shutdown: bool = False
    disconnect: bool = False
    test_load: bool = False
    on_bank_coil: Callable[[str, bool], None] = field(default=lambda relay, energised: None)
    """Called with a bank relay's name and state, whenever that state may have changed."""
