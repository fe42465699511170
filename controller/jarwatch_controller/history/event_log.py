"""Questions to the event log, and the SQL that answers them.

An event is stored as its JSON, and the SQL reads the fields from that. So a file of release 1
answers the same questions before it is migrated. The migration only adds indexes.
"""

from typing import Annotated, Any, NamedTuple

from pydantic import AwareDatetime, BaseModel, BeforeValidator, Field

from jarwatch_controller.history.rows import to_ms
from jarwatch_schemas.messages import MAX_JARS, Event, EventKind, Id, Severity, Text

MAX_PAGE = 1000


def _field(path: str) -> str:
    """SQL for one field of an event. It is null in a damaged row."""
    text = "CAST(body AS TEXT)"
    return f"(CASE WHEN json_valid({text}) THEN json_extract({text}, '$.{path}') END)"


# These two are in the indexes of stored files: to change one, add a migration in `database`.
EVENT_ID = _field("id")
EVENT_MS = f"CAST(round((julianday({_field('time')}) - 2440587.5) * 86400000) AS INTEGER)"


def _split(given: Any) -> Any:
    return [part for part in given.split(",") if part] if isinstance(given, str) else given


_SEVERAL = Field(max_length=10_000), BeforeValidator(_split)


class EventQuery(BaseModel):
    """Every filter that is given must hold. A list may also be written as `a,b`."""

    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    """Events before this time."""
    cabinets: Annotated[list[Id], *_SEVERAL] = []
    kinds: Annotated[list[EventKind], *_SEVERAL] = []
    codes: Annotated[list[Id], *_SEVERAL] = []
    severity: Severity = Severity.INFO
    """The least severity."""
    string: Id | None = None
    jar: int | None = Field(None, ge=1, le=MAX_JARS)
    user: Id | None = None
    text: Text = ""
    """A part of the message or of the note. The case of the letters A to Z does not matter."""
    oldest_first: bool = False
    limit: int = Field(100, ge=1, le=MAX_PAGE)
    after: str | None = Field(None, pattern=r"^-?[0-9]{1,18}:[0-9]{1,18}$")
    """The `next` of the page before. New events do not shift the pages."""


class CabinetEvent(NamedTuple):
    cabinet: str
    event: Event


class EventPage(NamedTuple):
    events: list[CabinetEvent]
    next: str | None
    """None on the last page."""


def select_page(query: EventQuery) -> tuple[str, list[object]]:
    """SQL and its arguments. It gives one row more than the page, to show that another follows.

    Each row is a cabinet, an event's JSON, and the value of `after` that continues from it.
    """
    # Release 1 stored an event for each `status` command.
    conditions = [f"NOT ({_field('kind')} = 'command' AND {_field('code')} = 'status')"]
    arguments: list[object] = []

    def require(condition: str, *values: object) -> None:
        conditions.append(condition)
        arguments.extend(values)

    severities = [each for each in Severity if each.rank >= query.severity.rank]
    for column, allowed in (
        ("cabinet", query.cabinets),
        (_field("kind"), query.kinds),
        (_field("code"), query.codes),
        (_field("severity"), severities if query.severity.rank else []),
        (_field("string"), [query.string] if query.string else []),
        (_field("jar"), [query.jar] if query.jar else []),
        (_field("detail.user"), [query.user] if query.user else []),
    ):
        if allowed:
            require(f"{column} IN ({', '.join('?' * len(allowed))})", *allowed)
    if query.start:
        require(f"{EVENT_MS} >= ?", to_ms(query.start))
    if query.end:
        require(f"{EVENT_MS} < ?", to_ms(query.end))
    if query.text:
        words = f"{_field('message')} || ' ' || coalesce({_field('detail.note')}, '')"
        require(f"instr(lower({words}), lower(?))", query.text)
    beyond, order = (">", "ASC") if query.oldest_first else ("<", "DESC")
    if query.after:
        time_ms, row = map(int, query.after.split(":"))
        later = f"{EVENT_MS} {beyond}= ? AND ({EVENT_MS} != ? OR id {beyond} ?)"
        require(later, time_ms, time_ms, row)
    return (
        f"SELECT cabinet, body, {EVENT_MS} || ':' || id FROM events "
        f"WHERE {' AND '.join(conditions)} ORDER BY {EVENT_MS} {order}, id {order} LIMIT ?",
        [*arguments, query.limit + 1],
    )
