"""The register: which jar is fitted in each position, and which were there before it. No I/O."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from jarwatch_controller.life.forecast import Forecast
from jarwatch_schemas.commands import Label, ReplaceJar, is_past_day
from jarwatch_schemas.messages import Message, Text
from jarwatch_schemas.site.errors import suggest
from jarwatch_schemas.site.model import Site

_ENTERED = {"model", "serial", "fitted_on", "note"}
"""What people may write. Commands set the other fields."""
_BLANKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f\u200b\ufeff]+")
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)


class RegisterError(ValueError):
    """A request that is refused. Nothing has changed, and the text says what to do."""


class Position(NamedTuple):
    cabinet: str
    string: str
    jar: int

    def __str__(self) -> str:
        return f"jar {self.jar} of string {self.string} of {self.cabinet}"


def _single_spaced(text: str) -> str:
    """Text is stored in the form that a table keeps, so that an export imports unchanged."""
    return _BLANKS.sub(" ", text).strip()


_Label = Annotated[Label, AfterValidator(_single_spaced)]
_Note = Annotated[Text, AfterValidator(_single_spaced)]


class Entry(Message):
    """One jar, from when it was fitted until it was removed."""

    cabinet: str
    string: str
    jar: int = Field(ge=1)
    model: _Label = ""
    serial: _Label = ""
    fitted_on: date | None = None
    removed_on: date | None = None
    note: _Note = ""
    baseline_on: date | None = None
    """The day that was chosen for its baseline. Without one, that is its first measurement."""
    measured_since: date | None = None
    """The day of the `replace_jar` that brought it. Until then, the trend is the old jar's."""

    @property
    def position(self) -> Position:
        return Position(self.cabinet, self.string, self.jar)

    @property
    def first_day(self) -> date:
        """The first day of the trend that belongs to this jar."""
        return max(self.fitted_on or date.min, self.measured_since or date.min)


class JarLife(Message):
    """All that the register and the forecast say about one position."""

    cabinet: str
    string: str
    jar: int
    fitted: Entry
    earlier: list[Entry]
    """The jars that it replaced, oldest first."""
    forecast: Forecast


def fitted(position: Position, entries: Sequence[Entry]) -> Entry:
    """The jar that is now in a position with these entries. It is blank if none was entered."""
    present = [entry for entry in entries if entry.removed_on is None]
    return present[-1] if present else Entry(**position._asdict())


def earlier(entries: Sequence[Entry]) -> list[Entry]:
    removed = [entry for entry in entries if entry.removed_on]
    return sorted(removed, key=lambda entry: entry.removed_on or date.min)


def check(site: Site, entry: Entry, today: date) -> None:
    """Refuse a position that the site does not have, and a serial or date that cannot be true."""
    check_position(site, *entry.position)
    if _ROUNDED_NUMBER.fullmatch(entry.serial):
        raise RegisterError(
            f"a spreadsheet has rounded the serial to {entry.serial}; format that column as "
            "text, and enter it again"
        )
    for day in filter(None, (entry.fitted_on, entry.removed_on)):
        if not is_past_day(day, today):
            raise RegisterError(f"{entry.position} has the date {day}; give one up to today")
    if entry.fitted_on and entry.removed_on and entry.removed_on < entry.fitted_on:
        raise RegisterError(f"{entry.position} was removed before it was fitted; check the dates")


def check_position(site: Site, cabinet: str, string: str | None, jar: int | None) -> None:
    if cabinet not in site.cabinets:
        hint = suggest(cabinet, site.cabinets)
        raise RegisterError(f"there is no cabinet {cabinet[:64]!r}; {hint}")
    strings = site.cabinets[cabinet].strings
    if string is not None and string not in strings:
        raise RegisterError(f"{cabinet} has no string {string[:64]!r}; {suggest(string, strings)}")
    if jar is not None and not 1 <= jar <= (jars := max(strings.values())):
        raise RegisterError(f"{cabinet} has no jar {jar}; its strings have jars 1 to {jars}")


def entered(entries: Sequence[Entry], new: Entry) -> list[Entry]:
    """A position's entries after `new`. Only the fields that were given to `new` are changed."""
    given = {name: getattr(new, name) for name in new.model_fields_set & _ENTERED}
    if new.removed_on is None:
        old = fitted(new.position, entries)
        _refuse_another_jar(old, new, entries)
    else:
        same_day = (entry for entry in entries if entry.removed_on == new.removed_on)
        blank = Entry(**new.position._asdict(), removed_on=new.removed_on)
        old = next((entry for entry in same_day if not _serials_differ(entry, new)), blank)
    return _with(entries, old, old.model_copy(update=given))


def replaced(
    position: Position, entries: Sequence[Entry], command: ReplaceJar, day: date
) -> list[Entry]:
    """A position's entries after a `replace_jar` that was carried out on `day`."""
    old, fitted_on = fitted(position, entries), command.fitted_on or day
    new = Entry(
        **position._asdict(),
        model=command.model,
        serial=command.serial,
        fitted_on=fitted_on,
        note=command.note,
        measured_since=day,
    )
    is_recent = old.fitted_on and old.fitted_on >= fitted_on and not old.measured_since
    if is_recent and not _serials_differ(old, new):
        # The new jar was entered before the command came.
        known = {name: value for name in _ENTERED if (value := getattr(old, name))}
        blank = Entry(**position._asdict(), removed_on=fitted_on)
        return [*_with(entries, old, blank), new.model_copy(update=known)]
    removed_on = max(fitted_on, old.fitted_on or date.min)
    return [*_with(entries, old, old.model_copy(update={"removed_on": removed_on})), new]


def rebased(position: Position, entries: Sequence[Entry], day: date) -> list[Entry]:
    """A position's entries after `set_baseline`."""
    old = fitted(position, entries)
    return _with(entries, old, old.model_copy(update={"baseline_on": day}))


def _refuse_another_jar(old: Entry, new: Entry, entries: Sequence[Entry]) -> None:
    """An entry corrects the jar that is fitted. It must not overwrite it with a different one."""
    if new.serial == old.serial:
        return
    for gone in earlier(entries):
        if new.serial and new.serial == gone.serial:
            raise RegisterError(
                f"{new.position}: serial {new.serial} was removed on {gone.removed_on}. Give the "
                "serial of the jar that is fitted now"
            )
    is_later = old.fitted_on and new.fitted_on and new.fitted_on > old.fitted_on
    if is_later and _serials_differ(old, new):
        raise RegisterError(
            f"{new.position} is serial {old.serial}, fitted on {old.fitted_on}. If it was "
            "replaced, send replace_jar first. To correct it, change the serial and the date "
            "one after the other"
        )


def _serials_differ(one: Entry, other: Entry) -> bool:
    return bool(one.serial and other.serial and one.serial != other.serial)


def _with(entries: Sequence[Entry], old: Entry, new: Entry) -> list[Entry]:
    if any(entry is old for entry in entries):
        return [new if entry is old else entry for entry in entries]
    return [*entries, new]
