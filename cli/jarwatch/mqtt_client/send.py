"""Send one command to a cabinet, and wait for its reply."""

from contextlib import suppress
from uuid import uuid4

from pydantic import ValidationError

from jarwatch.errors import BadInputError, CommandError
from jarwatch.mqtt_client.connection import exchange, login_as
from jarwatch_runtime.mqtt.link import Outgoing
from jarwatch_schemas.commands import Command, Reply, ReplyCode
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import Leaf, topic

_BAD_INPUT_CODES = frozenset(
    {ReplyCode.INVALID, ReplyCode.TOO_LARGE, ReplyCode.UNKNOWN_CABINET, ReplyCode.UNKNOWN_COMMAND}
)


def new_id() -> str:
    return f"cli-{uuid4().hex[:12]}"


async def send_command(
    site: Site, cabinet: str, name: str, command: Command, *, timeout_s: float, username: str | None
) -> Reply:
    """A command without an id gets a new one. With an id, the user can safely send it again."""
    replies: list[Reply] = []
    retry = ""
    if command.id:
        retry = f" To try again without the risk that the command runs twice, add id={command.id}"
    else:
        command = command.model_copy(update={"id": new_id()})

    def on_message(_: str, payload: bytes, retained: bool) -> None:
        with suppress(ValidationError):
            if (reply := Reply.model_validate_json(payload)).id == command.id and not retained:
                replies.append(reply)

    payload = command.model_dump_json(exclude_unset=True).encode()
    await exchange(
        site,
        [topic(site.site, cabinet, Leaf.REPLY)],
        on_message,
        lambda: bool(replies),
        timeout_s=timeout_s,
        login=login_as(username),
        send=Outgoing(topic(site.site, cabinet, Leaf.COMMAND, name), payload),
    )
    if not replies:
        raise CommandError(
            f"no reply within {timeout_s:g} s. Check that the controller is running, and that "
            f"this broker account may send {name}.{retry}"
        )
    if replies[0].command != name:
        raise BadInputError(
            f"{name} refused: id {command.id} was used for {replies[0].command}. Give another id, "
            "or leave it out."
        )
    return replies[0]


def check_accepted(reply: Reply) -> None:
    if not reply.ok:
        error = BadInputError if reply.code in _BAD_INPUT_CODES else CommandError
        raise error(f"{reply.message} ({reply.code})")
