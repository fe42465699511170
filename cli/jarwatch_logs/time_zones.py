"""From local time to UTC, without gaining or losing the hour of a daylight-saving change."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from jarwatch_logs.column_parsers import Floats
from jarwatch_logs.options import LogError

_HOUR_S = 3600.0
_QUARTER_S = 900.0
"""Every zone changes its offset on a quarter of an hour."""
_SUNDAY = 6
_CHANGE_MONTHS = (3, 4, 9, 10, 11)


def to_utc(
    local_s: Floats, offsets_s: Floats, zone: str | None, notes: list[str]
) -> tuple[Floats, bool]:
    """The times, and whether their zone is known; if not, they stay as written.

    `offsets_s` holds each row's own offset from UTC, and NaN where it gives none.
    """
    timed = ~np.isnan(local_s)
    bare = np.flatnonzero(timed & np.isnan(offsets_s))
    utc_s = local_s - np.nan_to_num(offsets_s)
    if len(bare) == 0:
        return utc_s, True
    if local_s[bare[0]] > local_s[bare[-1]]:
        bare = bare[::-1]
    if zone:
        utc_s[bare] -= _zone_offsets_s(local_s[bare], _zone(zone))
    elif np.any(np.nan_to_num(offsets_s)):
        raise LogError("some times name their zone and others do not; give those one by --timezone")
    else:
        notes.append("Times name no zone and are shown as written (--timezone).")
        utc_s[bare] -= _clock_changes_s(local_s[bare], notes)
    return utc_s, bool(zone)


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise LogError(
            f"--timezone {name} is unknown; write it like Europe/Berlin or UTC"
        ) from None


def _zone_offsets_s(local_s: Floats, zone: ZoneInfo) -> Floats:
    quarters, quarter_of_row = np.unique(local_s // _QUARTER_S, return_inverse=True)
    walls = [datetime.fromtimestamp(each * _QUARTER_S, UTC) for each in quarters]
    first_s, second_s = (
        np.array(
            [wall.timestamp() - wall.replace(tzinfo=zone, fold=fold).timestamp() for wall in walls]
        )[quarter_of_row]
        for fold in (0, 1)
    )
    # In the hour that happens twice, a row belongs to the second time once the clock has gone back.
    twice = np.flatnonzero(first_s > second_s)
    for rows in np.split(twice, np.flatnonzero(np.diff(local_s[twice]) > 2 * _HOUR_S) + 1):
        if len(back := np.flatnonzero(np.diff(local_s[rows]) < -60)):
            first_s[rows[back[0] + 1 :]] = second_s[rows[back[0] + 1 :]]
    return np.asarray(first_s)


def _clock_changes_s(local_s: Floats, notes: list[str]) -> Floats:
    """Find steps of one hour, early on a Sunday in spring or autumn, in rows otherwise regular."""
    steps_s = np.diff(local_s)
    changes_s = np.zeros(len(local_s))
    for at in np.flatnonzero(np.abs(np.abs(steps_s) - _HOUR_S) <= _QUARTER_S).tolist():
        around_s = np.delete(steps_s[max(at - 5, 0) : at + 6], min(at, 5))
        if not len(around_s) or around_s.min() < -60 or around_s.max() > _QUARTER_S:
            continue
        change_s = np.copysign(_HOUR_S, steps_s[at])
        wall = datetime.fromtimestamp(local_s[at], UTC)
        season = wall.weekday() == _SUNDAY and wall.month in _CHANGE_MONTHS and wall.hour < 4
        on_the_hour = local_s[at] // _HOUR_S < (local_s[at + 1] - change_s) // _HOUR_S
        if season and on_the_hour and 0 <= steps_s[at] - change_s <= 1.5 * around_s.max():
            changes_s[at + 1] = change_s
            notes.append(
                f"The clock goes {'forward' if change_s > 0 else 'back'} an hour after "
                f"{wall:%Y-%m-%d %H:%M}, which is taken as daylight saving; later times are "
                "shown without it (--timezone)."
            )
    return np.cumsum(changes_s)
