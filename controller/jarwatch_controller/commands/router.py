"""Take each command to its cabinet's handler, and send the reply back."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now, StepResult
from jarwatch_controller.commands.handler import Answer, CommandHandler, Sender, failure, refusal
from jarwatch_runtime.rate_limit import QuietLog, TokenBucket
from jarwatch_schemas.commands import COMMANDS, MAX_COMMAND_BYTES, Reply, ReplyCode
from jarwatch_schemas.messages import Outputs
from jarwatch_schemas.site.errors import suggest

log = logging.getLogger(__name__)

CONFIRM_WITHIN_S = 2.5
"""How long a reply waits for the edge to confirm the command."""
_MAX_OPEN_COMMANDS = 5000
_SOFTWARE_ERROR = (
    "Command failed: the controller had a software error. The command may still take effect. "
    "Check the cabinet's state and the controller's log."
)

_Awaited = dict[asyncio.Future[None], Callable[[Outputs], bool]]
"""For each reply that waits, the test of whether the edge's outputs confirm its command."""


class JobQueue(Protocol):
    """What the router needs of `service.scheduler`."""

    def after_frames(self, name: str, kind: str, job: Callable[[], None]) -> bool: ...

    def finish(self, name: str) -> None: ...


class Storage(Protocol):
    """What the router needs of `service.store`."""

    def save(self, cabinet: str, owner: str, parts: Callable[[], Mapping[str, bytes]]) -> None: ...


class CommandRouter:
    """Owns the commands that are in progress.

    It queues an MQTT command behind its cabinet's frames. Before it replies, it waits a short time
    for the edge to confirm the command and for the state to be saved.
    """

    def __init__(
        self,
        cabinets: Mapping[str, Cabinet],
        handlers: Mapping[str, CommandHandler],
        scheduler: JobQueue,
        store: Storage,
        *,
        saved: Callable[[], Awaitable[None]],
        now: Callable[[], Now],
        deliver: Callable[[Cabinet, StepResult], None],
        reply: Callable[[str, Reply], None],
        on_failure: Callable[[str], object],
    ) -> None:
        """`on_failure` is called with the cabinet's name while an exception is being handled."""
        self._on_failure = on_failure
        self._cabinets = cabinets
        self._handlers = handlers
        self._scheduler = scheduler
        self._store = store
        self._saved = saved
        self._now = now
        self._deliver = deliver
        self._reply = reply
        self._awaited = defaultdict[str, _Awaited](dict)
        self._replying = set[asyncio.Task[None]]()
        self._refusals = TokenBucket(50, 200)
        self._unknown_cabinets = TokenBucket(5, 20)
        self._quiet = QuietLog(log)

    async def command(self, cabinet: str, name: str, payload: bytes, sender: Sender) -> Reply:
        if cabinet not in self._handlers:
            return self._unknown_cabinet(cabinet, name, payload)
        self._scheduler.finish(cabinet)
        return await self._complete(cabinet, self._begin(cabinet, name, payload, sender))

    def on_message(self, cabinet: str, name: str, payload: bytes, retained: bool) -> None:
        """Queue a command behind its cabinet's frames, so that it cannot hold up another's."""
        # Keep only as much of a large payload as the handler needs to refuse it.
        payload = payload[: MAX_COMMAND_BYTES + 1]
        if cabinet not in self._handlers:
            self._quiet.warn("ignoring a command for %r: the site has no such cabinet", cabinet)
            if len(cabinet) <= 64 and self._unknown_cabinets.take(time.monotonic()):
                self._reply(cabinet, self._unknown_cabinet(cabinet, name, payload))
            return

        def job() -> None:
            self._answer(cabinet, self._begin(cabinet, name, payload, Sender("MQTT"), retained))

        if not self._scheduler.after_frames(cabinet, name if name in COMMANDS else "unknown", job):
            self._handlers[cabinet].refused += 1
            # A reply to every message of a flood would double the traffic.
            if self._refusals.take(time.monotonic()):
                message = "Too many commands are waiting. Try again in a few seconds."
                self._reply(cabinet, refusal(name, payload, ReplyCode.RATE_LIMITED, message))

    def on_outputs(self, cabinet: str, outputs: Outputs) -> None:
        for shown, shows in self._awaited[cabinet].items():
            if shows(outputs) and not shown.done():
                shown.set_result(None)

    def cancel_pending(self) -> None:
        for task in self._replying:
            task.cancel()

    def _begin(
        self, cabinet: str, name: str, payload: bytes, sender: Sender, retained: bool = False
    ) -> Answer:
        handler = self._handlers[cabinet]
        try:
            answer = handler.take(name, payload, self._now(), **sender._asdict(), retained=retained)
            self._deliver(self._cabinets[cabinet], answer.out)
        except Exception:
            self._on_failure(cabinet)
            handler.refused += 1
            reply = failure(name, payload, ReplyCode.SOFTWARE_ERROR, _SOFTWARE_ERROR)
            return Answer(reply, StepResult(self._now(), None))
        if answer.out.save and answer.key is not None:
            self._save_replies(cabinet)
        return answer

    def _answer(self, cabinet: str, answer: Answer) -> None:
        async def reply_when_done() -> None:
            self._reply(cabinet, await self._complete(cabinet, answer))

        if answer.reply.code is ReplyCode.RATE_LIMITED:
            if self._refusals.take(time.monotonic()):
                self._reply(cabinet, answer.reply)
        elif len(self._replying) < _MAX_OPEN_COMMANDS:
            self._replying.add(task := asyncio.create_task(reply_when_done()))
            task.add_done_callback(self._replying.discard)
        else:
            self._reply(cabinet, answer.reply)

    async def _complete(self, cabinet: str, answer: Answer) -> Reply:
        """Wait a moment for the edge and the disk, so that the reply can be relied on."""
        reply, frame = answer.reply, answer.out.frame
        if answer.shows and frame and frame.outputs:
            shown = asyncio.get_running_loop().create_future()
            self._awaited[cabinet][shown] = answer.shows
            try:
                await asyncio.wait([shown], timeout=CONFIRM_WITHIN_S)
            finally:
                del self._awaited[cabinet][shown]
            if shown.done() and cabinet in self._handlers:
                reply = reply.model_copy(update={"applied": True})
                self._handlers[cabinet].remember(answer.key, reply)
                self._save_replies(cabinet)
        if reply.state is None:
            await self._saved()
        return reply

    def _save_replies(self, cabinet: str) -> None:
        handler = self._handlers[cabinet]
        self._store.save(cabinet, "replies", lambda: {"replies": handler.memory()})

    def _unknown_cabinet(self, cabinet: str, name: str, payload: bytes) -> Reply:
        message = f"The site has no such cabinet; {suggest(cabinet[:64], self._cabinets)}"
        return refusal(name, payload, ReplyCode.UNKNOWN_CABINET, message)
