"""Turn words into a command, send it, and wait for its reply."""

from collections.abc import Sequence
from contextlib import suppress
from typing import get_args, get_origin
from uuid import uuid4

from pydantic import ValidationError

from jarwatch.errors import BadInputError, CommandError
from jarwatch.mqtt_client.connection import exchange, login_as
from jarwatch_schemas.commands import COMMANDS, Command, Reply, ReplyCode
from jarwatch_schemas.link import Outgoing
from jarwatch_schemas.site.base import suggest
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import Leaf, topic

_BAD_INPUT_CODES = frozenset(
    {ReplyCode.INVALID, ReplyCode.TOO_LARGE, ReplyCode.UNKNOWN_CABINET, ReplyCode.UNKNOWN_COMMAND}
)


def parse_command(name: str, words: Sequence[str]) -> Command:
    """Refuse unknown keys, which the controller would ignore: `delay=600` is not "at once"."""
    if (model := COMMANDS.get(name)) is None:
        raise BadInputError(f"there is no command {name!r}; {suggest(name, COMMANDS)}")
    fields: dict[str, str | list[str]] = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            raise BadInputError(f"write each argument as key=value, not {word!r}")
        if key not in model.model_fields:
            raise BadInputError(f"{name} takes no {key!r}; {suggest(key, model.model_fields)}")
        if key in fields:
            raise BadInputError(f"{key} is given twice")
        is_list = any(get_origin(t) is list for t in get_args(model.model_fields[key].annotation))
        fields[key] = text.strip("[]").replace(",", " ").split() if is_list else text
    try:
        return model.model_validate({"id": f"send-{uuid4().hex[:12]}"} | fields)
    except ValidationError as error:
        problems = (f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors())
        raise BadInputError(f"{name}: {'; '.join(problems)}") from None


async def send_command(
    site: Site, cabinet: str, name: str, command: Command, *, timeout_s: float, username: str | None
) -> Reply:
    replies: list[Reply] = []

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
            f"no reply within {timeout_s:g} s: the controller is not running, or the broker does "
            f"not let this account send {name}. To retry without acting twice, add id={command.id}"
        )
    if replies[0].command != name:
        raise BadInputError(f"id {command.id} was used for {replies[0].command}; nothing was done")
    return replies[0]


def check_accepted(reply: Reply) -> None:
    if not reply.ok:
        error = BadInputError if reply.code in _BAD_INPUT_CODES else CommandError
        raise error(f"{reply.command} was refused ({reply.code}): {reply.message}")
