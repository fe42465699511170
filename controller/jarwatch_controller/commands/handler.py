"""Check and carry out a command. MQTT, the console and NUT all use this code. No I/O."""

import difflib
import hashlib
import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

from pydantic import TypeAdapter, ValidationError

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.logic import CommandRefusedError
from jarwatch_controller.cabinet.result import Now, StepResult
from jarwatch_controller.commands.jar_status import jar_statuses
from jarwatch_runtime.rate_limit import TokenBucket
from jarwatch_schemas.commands import (
    COMMAND_BURST,
    COMMANDS,
    COMMANDS_PER_S,
    MAX_COMMAND_BYTES,
    MAX_COMMAND_FIELDS,
    SITE_COMMAND_BURST,
    SITE_COMMANDS_PER_S,
    BaselineSource,
    Command,
    GetStatus,
    ReplaceJar,
    Reply,
    ReplyCode,
    is_past_day,
)
from jarwatch_schemas.messages import MAX_STRINGS, EventKind, Outputs
from jarwatch_schemas.site.errors import suggest
from jarwatch_schemas.validation import explain

REPLIES_KEPT = 1000
_STATUS_REPLIES_KEPT = 16
_LOAD_COMMANDS = ("shutdown", "cancel_shutdown", "restore")
_BASELINE_BURST = MAX_STRINGS * len(get_args(BaselineSource))
"""A baseline by date is one command for each string and source."""
_OVER_SITE_LIMIT_COST = 9
"""Over the site's limit, a command takes this many extra tokens from its cabinet's limit.

So a cabinet that is not itself flooded still accepts a few commands.
"""
_SAYS_REFUSED = re.compile(r"[\w -]*\brefused\b", re.IGNORECASE)
_REPLIES = TypeAdapter(dict[str, Reply])


class Sender(NamedTuple):
    source: str
    """Where the command came from, for people."""
    user: str | None = None
    """A user who has logged in there."""
    refusal: str | None = None
    """Why that user may not give this command. It is then recorded and not carried out."""


class Answer(NamedTuple):
    reply: Reply
    out: StepResult
    shows: Callable[[Outputs], bool] | None = None
    """Tests whether the edge's outputs confirm the command. None if the edge has no part in it."""
    key: str | None = None
    """What the reply is remembered under. None if the command has no id."""


def site_allowance() -> TokenBucket:
    """The limit that all handlers share. Without it, a flood over many cabinets fills the CPU."""
    return TokenBucket(SITE_COMMANDS_PER_S, SITE_COMMAND_BURST)


class CommandHandler:
    """Owns one cabinet's rate limits, and the replies that make a repeated command id harmless.

    It validates each command, passes it to the cabinet, and records it in an event.
    """

    def __init__(
        self, cabinet: Cabinet, memory: bytes | None = None, shared: TokenBucket | None = None
    ) -> None:
        self.refused = 0
        self._cabinet = cabinet
        self._replies = _REPLIES.validate_json(memory) if memory else {}
        # Separate, so that status polls cannot push out the id of a command that changed something.
        self._status_replies: dict[str, Reply] = {}
        # Several limits, so that a flood of other commands cannot block a shutdown or a restore,
        # and a user who may not give a command cannot block one who may.
        self._allowance = TokenBucket(COMMANDS_PER_S, COMMAND_BURST)
        self._load_allowance = TokenBucket(COMMANDS_PER_S, COMMAND_BURST)
        self._baseline_allowance = TokenBucket(COMMANDS_PER_S, _BASELINE_BURST)
        self._refusal_allowance = TokenBucket(COMMANDS_PER_S, COMMAND_BURST)
        self._site_allowance = shared or site_allowance()

    def take(
        self,
        name: str,
        payload: bytes,
        now: Now,
        *,
        source: str,
        user: str | None = None,
        refusal: str | None = None,
        retained: bool = False,
    ) -> Answer:
        sender = Sender(source, user, refusal)
        name, out = name[:64], StepResult(now, self._cabinet.frame)
        fields = _as_object(payload)
        command_id = _common_field(fields, "id")

        def reply(code: ReplyCode, message: str, **extra: Any) -> Reply:
            ok = code is ReplyCode.OK
            self.refused += not ok
            message = message if ok else _as_refusal(message)
            return Reply(id=command_id, command=name, ok=ok, code=code, message=message, **extra)

        if limit := self._limit_exceeded(self._allowance_of(name, sender), now.monotonic_s):
            return Answer(
                reply(ReplyCode.RATE_LIMITED, f"{limit}. Try again in a few seconds."), out
            )
        shows, command, key = None, None, None
        try:
            asked = _parse(name, payload, fields, sender, retained=retained)
            if first := self._first_reply(name, asked):
                return Answer(first, out)
            _check_dates(asked, now)
            command, key = asked, _key(name, asked)
            message, shows = self._cabinet.obey(command, out, verified=user is not None)
        except CommandRefusedError as error:
            answer = reply(error.code, str(error))
        else:
            status = self._status(command, now) if isinstance(command, GetStatus) else {}
            answer = reply(ReplyCode.OK, message, applied=False if shows else None, **status)
        self.remember(key, answer)
        if COMMANDS.get(name) is not GetStatus:
            _audit(answer, command, fields, sender, out)
        # A status poll or a malformed command changes nothing, so it causes no save.
        out.save &= command is not None and not isinstance(command, GetStatus)
        return Answer(answer, self._cabinet.conclude(out), shows, key)

    def remember(self, key: str | None, reply: Reply) -> None:
        kept, limit = self._replies, REPLIES_KEPT
        if reply.state is not None:
            kept, limit = self._status_replies, _STATUS_REPLIES_KEPT
        if key is not None:
            kept[key] = reply
            if len(kept) > limit:
                del kept[next(iter(kept))]

    def may_refuse(self, now_s: float) -> bool:
        """Whether there is allowance to record the refusal of something that is not a command."""
        return self._refusal_allowance.take(now_s)

    def memory(self) -> bytes:
        return _REPLIES.dump_json(self._replies)

    def _first_reply(self, name: str, command: Command) -> Reply | None:
        if command.id is None or (key := _key(name, command)) is None:
            return None
        # Release 1 kept a reply under the id alone, and did not keep the arguments.
        if (old := self._replies.get(command.id)) and old.command == name:
            return old
        return self._replies.get(key) or self._status_replies.get(key)

    def _status(self, command: GetStatus, now: Now) -> dict[str, Any]:
        jars = jar_statuses(self._cabinet) if command.jars else None
        return {"state": self._cabinet.snapshot(now), "jars": jars}

    def _allowance_of(self, name: str, sender: Sender) -> TokenBucket:
        if sender.refusal:
            return self._refusal_allowance
        if name in _LOAD_COMMANDS:
            return self._load_allowance
        return self._baseline_allowance if name == "set_baseline" else self._allowance

    def _limit_exceeded(self, allowance: TokenBucket, now_s: float) -> str | None:
        if not allowance.take(now_s):
            return f"A cabinet accepts at most {COMMANDS_PER_S:g} commands per second"
        if not (self._site_allowance.take(now_s) or allowance.take(now_s, _OVER_SITE_LIMIT_COST)):
            return f"A site accepts at most {SITE_COMMANDS_PER_S:g} commands per second"
        return None


def refusal(name: str, payload: bytes, code: ReplyCode, reason: str) -> Reply:
    """The reply to a command that is refused before it reaches a handler."""
    return failure(name, payload, code, _as_refusal(reason))


def failure(name: str, payload: bytes, code: ReplyCode, message: str) -> Reply:
    """A reply that is not `ok`, with the command's id if the payload has one."""
    command_id = _common_field(_as_object(payload), "id")
    return Reply(id=command_id, command=name[:64], ok=False, code=code, message=message)


def _as_refusal(reason: str) -> str:
    """Every refusal says that it is one. A reason such as "Test refused: ..." does so already."""
    return reason if _SAYS_REFUSED.match(reason) else f"Command refused. {reason}"


def _as_object(payload: bytes) -> dict[str, Any] | None:
    if len(payload) > MAX_COMMAND_BYTES:
        return None
    try:
        fields = json.loads(payload.strip() or b"{}")
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def _common_field(fields: dict[str, Any] | None, name: str) -> Any:
    """A field that all commands have, read alone. So a malformed command keeps its id and user."""
    try:
        return getattr(Command(**{name: (fields or {})[name]}), name)
    except (KeyError, ValidationError):
        return getattr(Command(), name)


def _key(name: str, command: Command) -> str | None:
    """Two senders may use the same id. Only the same command from the same user is a repeat.

    A sender that tries again may give a later `expires_at`, or another note.
    """
    if command.id is None:
        return None
    asked = command.model_dump_json(exclude={"expires_at", "note"}, exclude_defaults=True)
    return hashlib.sha256(f"{name} {asked}".encode()).hexdigest()[:24]


def _parse(
    name: str, payload: bytes, fields: dict[str, Any] | None, sender: Sender, *, retained: bool
) -> Command:
    if sender.refusal:
        raise CommandRefusedError(ReplyCode.FORBIDDEN, sender.refusal)
    if retained:
        message = "It was published with the retain flag. Publish it again without that flag."
        raise CommandRefusedError(ReplyCode.RETAINED, message)
    if name not in COMMANDS:
        message = f"There is no such command; {suggest(name, COMMANDS)}"
        raise CommandRefusedError(ReplyCode.UNKNOWN_COMMAND, message)
    if len(payload) > MAX_COMMAND_BYTES:
        message = f"It is too large. Send at most {MAX_COMMAND_BYTES} bytes."
        raise CommandRefusedError(ReplyCode.TOO_LARGE, message)
    if fields is None:
        message = "The payload is not a JSON object. Send a JSON object, or an empty payload."
        raise CommandRefusedError(ReplyCode.INVALID, message)
    if len(fields) > MAX_COMMAND_FIELDS:
        message = f"It has too many fields. Send at most {MAX_COMMAND_FIELDS}."
        raise CommandRefusedError(ReplyCode.TOO_LARGE, message)
    _refuse_misspellings(fields, COMMANDS[name])
    try:
        command = COMMANDS[name].model_validate(fields)
    except ValidationError as error:
        message = f"Correct it and send it again: {explain(error, most=5)}."
        raise CommandRefusedError(ReplyCode.INVALID, message) from None
    return command.model_copy(update={"user": sender.user}) if sender.user else command


def _check_dates(command: Command, now: Now) -> None:
    today = now.wall.date()
    fitted_on = command.fitted_on if isinstance(command, ReplaceJar) else None
    if fitted_on and not is_past_day(fitted_on, today):
        message = f"A jar cannot have been fitted on {fitted_on}. Give a date up to today, {today}."
        raise CommandRefusedError(ReplyCode.INVALID, message)
    if command.expires_at is not None and command.expires_at < now.wall:
        raise CommandRefusedError(
            ReplyCode.EXPIRED,
            f"It expired at {command.expires_at.isoformat()}. "
            "Check the sender's clock, or send it again with a later expires_at.",
        )


def _refuse_misspellings(fields: dict[str, Any], model: type[Command]) -> None:
    """Unknown fields are ignored, but `delay` for `delay_s` would drop the load at once."""
    unset = [field for field in model.model_fields if field not in fields]
    for key in (key[:64] for key in fields if key not in model.model_fields):
        if meant := difflib.get_close_matches(key.lower(), unset, n=1, cutoff=0.8):
            message = f"It has no field {key!r}; did you mean {meant[0]}?"
            raise CommandRefusedError(ReplyCode.INVALID, message)


def _audit(
    reply: Reply,
    command: Command | None,
    fields: dict[str, Any] | None,
    sender: Sender,
    out: StepResult,
) -> None:
    """Add the event that says who asked for what, and what came of it."""
    arguments = (
        command.model_dump(mode="json", exclude={"user"}, exclude_defaults=True) if command else {}
    )
    detail = {"note": _common_field(fields, "note"), "id": reply.id, "arguments": arguments}
    if out.acknowledged:
        detail["alarms"] = [
            alarm.model_dump(include={"code", "string", "jar"}) for alarm in out.acknowledged
        ]
    claimed = _common_field(fields, "user")
    add_command_event(out, reply.command, reply.message, reply.code, sender, detail, claimed)


def add_command_event(
    out: StepResult,
    name: str,
    message: str,
    result: str,
    sender: Sender,
    detail: dict[str, Any],
    claimed_user: str | None = None,
) -> None:
    user, verified = sender.user or claimed_user, sender.user is not None
    by = f" by {user}{'' if verified else ' (claimed)'}" if user else ""
    out.event(
        EventKind.COMMAND,
        name,
        f"{name}{by} from {sender.source}: {message}",
        string=detail["arguments"].get("string"),
        jar=detail["arguments"].get("jar"),
        detail={"source": sender.source, "user": user, "verified": verified, "result": result}
        | detail,
    )
