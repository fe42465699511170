"""Write events, daily trends or the register as CSV."""

from collections.abc import Sequence
from datetime import timedelta
from typing import TextIO

from jarwatch.errors import CommandError
from jarwatch.life_file import open_life
from jarwatch_controller.csv_export import event_rows, register_rows, trend_rows
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.event_log import EventQuery
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.history.rows import from_ms
from jarwatch_runtime.storage import StorageError
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.tabular.writing import write_csv


def write_events(file: TextIO, site: Site, cabinets: list[str], span_ms: tuple[int, int]) -> int:
    """Like the others, this returns the number of rows under the headings."""
    start, end = map(from_ms, span_ms)
    query = EventQuery(start=start, end=end, cabinets=cabinets, oldest_first=True)
    try:
        return write_csv(file, event_rows(Reader(history_path(site)).every_event(query))) - 1
    except StorageError as error:
        raise CommandError(str(error)) from None


def write_trends(
    file: TextIO, site: Site, cabinets: Sequence[str], span_ms: tuple[int, int]
) -> int:
    """Every day that the span touches."""
    start, end = map(from_ms, span_ms)
    days = start.date(), (end - timedelta(milliseconds=1)).date()
    with open_life(site) as life:
        trends = ((name, life.trends(site, name, *days)) for name in cabinets)
        return write_csv(file, trend_rows(trends)) - 1


def write_register(file: TextIO, site: Site, cabinets: Sequence[str]) -> int:
    with open_life(site) as life:
        lives = (jar for name in cabinets for jar in life.jars(site, name))
        return write_csv(file, register_rows(lives)) - 1
