"""What an integration is, and what it may use of the controller.

An integration connects the controller to something else: NUT, notifications, history, the console.
"""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple, Protocol

from pydantic import JsonValue

from jarwatch_controller.journal import JournalView
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.mqtt.link import Lane
from jarwatch_schemas.commands import Reply
from jarwatch_schemas.messages import Frame
from jarwatch_schemas.site.model import Site

ServerStatus = Literal["logged_in", "signalled", "stopped"]


@dataclass(frozen=True, slots=True)
class Server:
    """A machine that follows a cabinet's shutdown signal."""

    user: str
    address: str
    status: ServerStatus
    since: datetime


class Integration:
    """The base class. Its life is `start`, `run` until cancelled, then `stop`; this may repeat.

    The controller calls the `on_` hooks between its decisions. They must only record what
    happened, and leave slow work to `run`. An exception in a hook, `run` or `stop` is logged and
    raises an alarm. It never stops protection.
    """

    subscriptions: Sequence[str] = ()
    """MQTT topic filters, subscribed to when it starts. Their messages go to `on_message`."""

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        """Called for every live frame, and for every tick or command that published a message."""

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        """A message that the controller does not handle. It may be for another integration."""

    def on_connect(self) -> None:
        """The controller has connected to the broker, or was connected when this one started."""

    def on_site(self) -> None:
        """The site file was reloaded, so the controller's `site` and `views` may have changed.

        A cabinet that was there before keeps its view, but the view's `spec` may be new.
        """

    @property
    def faults(self) -> Mapping[str, str]:
        """The active faults, as alarm code to message. Every cabinet of the site shows them."""
        return {}

    def servers(self, cabinet: str) -> Sequence[Server]:
        """The servers that follow a cabinet through this integration, for the console."""
        return ()

    async def start(self) -> None:
        """Acquire resources, such as a port. Raise `SiteError` if a setting makes that fail."""

    async def run(self) -> None:
        """Work until cancelled. After an exception it is called again, a few seconds later."""
        await asyncio.Event().wait()

    async def stop(self) -> None:
        """Release what `start` acquired. It is also called after a `start` that failed."""


class ControllerStats(NamedTuple):
    """The counts are since the controller started."""

    frames: int
    """Live frames that were processed."""
    connected: bool
    """Whether the controller is connected to the broker now."""
    connections: int
    dropped_messages: int
    """Outgoing messages that were lost because their queue was full."""


class ControllerApi(Protocol):
    """All that an integration may use of the controller."""

    @property
    def site(self) -> Site: ...

    @property
    def views(self) -> Mapping[str, CabinetView]:
        """The cabinets, by name."""

    @property
    def integrations(self) -> list[Integration]:
        """Add to this list before the controller runs."""

    @property
    def journal(self) -> JournalView: ...

    def publish(
        self, topic: str, payload: bytes, *, retain: bool = False, lane: Lane = Lane.LIVE
    ) -> None:
        """Queue an MQTT message. This never blocks."""

    async def command(
        self,
        cabinet: str,
        name: str,
        payload: bytes,
        *,
        source: str,
        user: str | None = None,
        refusal: str | None = None,
    ) -> Reply:
        """Carry out a command as if it had come over MQTT. `source` is kept in its event.

        Give `user` only for a login that was checked: the event has it as verified. With a
        `refusal`, the command is recorded and answered as `forbidden`, and not carried out.
        """

    def record_action(
        self,
        cabinet: str,
        code: str,
        message: str,
        *,
        source: str,
        user: str | None = None,
        result: str = "ok",
        note: str = "",
        arguments: Mapping[str, JsonValue] | None = None,
    ) -> None:
        """Record what a user did outside the cabinet's logic, as a command is recorded.

        Refusals have a rate limit, and those over it are not recorded.
        """

    def set_jar_ages(self, cabinet: str, ages_s: Mapping[tuple[str, int], float]) -> None:
        """Give the time since each jar was fitted, by string and jar, for its design life."""

    def take_missed(self, cabinet: str, frame: Frame, time: datetime) -> Iterator[None]:
        """Learn from a frame that was not received live. It is done in short steps."""

    def problems(self) -> list[str]:
        """Why the controller is not doing its job. The list is empty while it is."""

    def stats(self) -> ControllerStats: ...

    def refused_commands(self, cabinet: str) -> int:
        """How many of a cabinet's commands were not carried out since the controller started."""
