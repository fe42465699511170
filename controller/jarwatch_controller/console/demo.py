"""What the console needs of a simulation. A real site has none, and serves none of this."""

from typing import Literal, NamedTuple, Protocol, Self

from pydantic import model_validator

from jarwatch_schemas.messages import Id, Message


class Narration(NamedTuple):
    caption: str
    speed: float
    """Battery seconds to a second of the wall clock."""
    battery_time_s: float


class DemoAction(Message):
    """A change to the simulated equipment, from one of the demo's buttons."""

    action: Literal["fail_mains", "restore_mains", "weaken_jar", "overheat_jar", "mend_jar"]
    cabinet: Id | None = None
    """For mains, every cabinet if left out."""
    string: Id | None = None
    jar: int | None = None

    @model_validator(mode="after")
    def _has_its_subject(self) -> Self:
        if self.action.endswith("_jar") and None in (self.cabinet, self.string, self.jar):
            raise ValueError("an action on a jar needs cabinet, string and jar")
        if self.action.endswith("_mains") and (self.string, self.jar) != (None, None):
            raise ValueError("an action on the mains takes no string or jar")
        return self


class Demo(Protocol):
    @property
    def narration(self) -> Narration: ...

    async def perform(self, stunt: DemoAction) -> None:
        """Make the change. Its cabinet and jar have been checked to exist."""
