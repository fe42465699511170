"""When a cabinet's next battery test is due.

With only `every_days`, the interval is counted in battery time, so it needs no clock. A weekday or
an hour needs the calendar. The test then starts only inside that window, on a day that is at least
`every_days` after the day of the last test. A window in which the test is refused is skipped.
"""

import math
from datetime import UTC, date, datetime, time, timedelta
from typing import get_args
from zoneinfo import ZoneInfo

from jarwatch_schemas.site.battery_tests import BatteryTests, Weekday

_DAY = timedelta(days=1)


def next_test_at(
    tests: BatteryTests, now: datetime, since_last_s: float, last_at: datetime | None
) -> datetime | None:
    """When the next test may start. A time that is not after `now` means that it is due.

    `since_last_s` is battery time. `last_at` is None if the date of the last test is not known.
    """
    if (every_days := tests.interval_days) is None:
        return None
    if tests.weekday is None and tests.hour is None:
        return now + every_days * _DAY - timedelta(seconds=since_last_s)
    zone = ZoneInfo(tests.time_zone)
    day = now.astimezone(zone).date()
    if last_at is not None:
        if last_at > now:  # The clock was wrong, then or now.
            last_at = now - timedelta(seconds=since_last_s)
        day = max(day, last_at.astimezone(zone).date() + math.ceil(every_days) * _DAY)
    while True:
        opens, closes = _window(day, tests.hour, zone)
        if tests.weekday in (None, get_args(Weekday)[day.weekday()]) and now < closes:
            return opens
        day += _DAY


def _window(day: date, hour: int | None, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """An hour that summer time leaves out becomes the hour after it."""
    opens = datetime.combine(day, time(hour or 0), zone).astimezone(UTC)
    if hour is None:
        return opens, datetime.combine(day + _DAY, time(), zone).astimezone(UTC)
    return opens, opens + timedelta(hours=1)
