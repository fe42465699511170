"""The interface between `Cabinet` and the logic of each kind of cabinet."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jarwatch_controller.battery.monitor import Monitor
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_protection.reading import Finding, Reading
from jarwatch_schemas.alarms import Effect
from jarwatch_schemas.commands import Command, ReplyCode
from jarwatch_schemas.messages import Frame, Outputs


class CommandRefusedError(Exception):
    """A command that will not be carried out. Nothing has changed."""

    def __init__(self, code: ReplyCode, message: str) -> None:
        super().__init__(message)
        self.code = code


class Accepted(NamedTuple):
    message: str
    shows: Callable[[Outputs], bool] | None = None
    """Whether an edge's outputs show the command carried out; None if the edge has no part."""


def duration_text(duration_s: float) -> str:
    """For a reply, to the second: "90 s", "15 min" or "1 h 30 min"."""
    if (whole_s := round(duration_s)) < 120:
        return f"{whole_s} s"
    parts = {"h": whole_s // 3600, "min": whole_s // 60 % 60, "s": whole_s % 60}
    return " ".join(f"{number} {unit}" for unit, number in parts.items() if number)


class CabinetLogic(Protocol):
    """Takes a cabinet's decisions. It does no I/O and reads no clock."""

    @property
    def reading(self) -> Reading | None:
        """The latest frame after the plausibility checks."""

    @property
    def monitor(self) -> Monitor | None:
        """The gauge, health and discharge record, for a kind of cabinet that has them."""

    def protect(self, frame: Frame, time_s: float, result: StepResult) -> None:
        """Add the urgent orders for a live frame at battery time `time_s`. Be quick."""

    def observe(self, frame: Frame, time_s: float, result: StepResult) -> list[Finding]:
        """Process the rest of that frame, and return the findings for the alarms."""

    def act(self, effect: Effect, result: StepResult) -> None:
        """Add the orders that are due, given what the alarms allow."""

    def wait(self, dt_s: float) -> None:
        """Let time pass with no frames."""

    def obey(self, command: Command, effect: Effect, *, online: bool) -> Accepted:
        """Accept a command, or raise `CommandRefusedError`. The next `act` carries it out."""

    def describe(self) -> dict[str, Any]:
        """The fields of `State` that this logic supplies."""

    def memory(self) -> bytes:
        """What must survive a restart, as JSON that its constructor takes back."""
