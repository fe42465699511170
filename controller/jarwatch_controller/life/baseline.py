"""A baseline that is chosen by date: the commands that set it, from the trend. No I/O."""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np

from jarwatch_controller.life.register import Entry
from jarwatch_controller.life.trend import Trend, Values, plain
from jarwatch_schemas.commands import BaselineSource, SetBaseline

MAX_AGE_DAYS = 31
"""A day without a summary uses the latest before it, if that is no older than this."""


def baseline_commands(trend: Trend, jars: Sequence[Entry], day: date) -> Iterator[SetBaseline]:
    """One command for each kind of resistance that any of `jars` had on `day`.

    A jar that was fitted after that day keeps its baseline, because the value was another jar's.
    """
    sources: dict[BaselineSource, Values] = {
        "steps": trend.jars["resistance_mohm"],
        "monitor": trend.jars["monitor_mohm"],
        "link": trend.jars["link_mohm"],
    }
    last = np.datetime64(day)
    near = (trend.days <= last) & (trend.days >= last - np.timedelta64(MAX_AGE_DAYS, "D"))
    for source, mohm in sources.items():
        found = {}
        for entry in jars:
            own = mohm[near & (trend.days >= np.datetime64(entry.first_day)), entry.jar - 1]
            if (known := own[own > 0]).size:
                found[entry.jar] = plain(known[-1])
        if found:
            yield SetBaseline(
                string=trend.string,
                jar=min(found),
                baseline_mohm=[found.get(jar) for jar in range(min(found), max(found) + 1)],
                source=source,
                measured_on=day,
            )
