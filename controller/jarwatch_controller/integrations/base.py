"""How history, NUT, the console and the like hear from the controller."""

import asyncio
from collections.abc import Mapping, Sequence

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.outbox import Outbox


class Integration:
    """The hooks run on the control path, so they only take note; `run` does the work.

    An outlet that raises is reported and, if it was `run`, started again. Control goes on.
    """

    subscriptions: Sequence[str] = ()
    """MQTT filters, whose messages go to `on_message`."""

    def on_result(self, cabinet: Cabinet, out: Outbox) -> None:
        """The result of every live frame, and of every tick or command that had one."""

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        """A message that the controller does not handle itself. It may be for another outlet."""

    def on_connect(self) -> None:
        """The broker has been reached, at first or again."""

    @property
    def faults(self) -> Mapping[str, str]:
        """Alarm code to message. Every cabinet of the site shows these."""
        return {}

    async def start(self) -> None:
        """Take what must not be missing, such as a port. A `SiteError` stops the controller."""

    async def run(self) -> None:
        await asyncio.Event().wait()
