import sqlite3
from contextlib import closing

import pytest
from pydantic import ValidationError

from jarwatch_controller.history import EventQuery
from jarwatch_controller.history.database import MIGRATIONS
from jarwatch_controller.history.reader import Reader
from jarwatch_runtime.storage import open_database
from jarwatch_schemas.messages import Event
from tests.support.history import at


def event(second, kind, code, **fields):
    return Event(kind=kind, code=code, message=f"At {second}", time=at(second), **fields).encode()


ROWS = [
    ("ups1", event(1, "power", "battery")),
    ("ups2", event(2, "alarm_raised", "jar_hot", severity="critical", string="a", jar=7)),
    ("ups1", event(4, "command", "acknowledge", detail={"user": "ana", "note": "Fan 100% dead"})),
    ("ups1", event(5, "command", "status")),
    ("ups1", b"damaged"),
    ("ups3", event(3.5, "alarm_raised", "stale", severity="warning")),
]


def add(path, rows):
    with closing(sqlite3.connect(path)) as database, database:
        database.executemany("INSERT INTO events VALUES (NULL, ?, ?)", rows)


@pytest.fixture(params=["release 1", "migrated"])
def path(request, tmp_path):
    path = tmp_path / "history.sqlite"
    open_database(path, MIGRATIONS[:1]).connection.close()
    add(path, ROWS)
    if request.param == "migrated":
        open_database(path, MIGRATIONS).connection.close()
    return path


@pytest.mark.failure(54)
def test_each_filter_selects_its_events_in_order_of_time(path):
    for asked, seconds in [
        ({}, [4, 3.5, 2, 1]),
        ({"oldest_first": "true"}, [1, 2, 3.5, 4]),
        ({"start": at(2), "end": at(4)}, [3.5, 2]),
        ({"start": at(3.501).isoformat()}, [4]),
        ({"cabinets": "ups1,ups3"}, [4, 3.5, 1]),
        ({"kinds": "alarm_raised", "cabinets": ["ups2"]}, [2]),
        ({"codes": "stale,battery"}, [3.5, 1]),
        ({"severity": "warning"}, [3.5, 2]),
        ({"string": "a", "jar": "7"}, [2]),
        ({"user": "ana"}, [4]),
        ({"text": "fan 100%"}, [4]),
        ({"text": "at 3"}, [3.5]),
        ({"text": "' OR 1 --"}, []),
    ]:
        page = Reader(path).event_page(EventQuery.model_validate(asked))
        assert [found.event.time for found in page.events] == list(map(at, seconds)), asked
        assert page.next is None


@pytest.mark.parametrize("oldest_first", [False, True])
def test_pages_skip_and_repeat_nothing_when_times_are_equal_and_events_arrive(path, oldest_first):
    add(path, [("many", event(10 + n // 4, "stage", str(n))) for n in range(9)])
    query, codes = EventQuery(cabinets=["many"], limit=3, oldest_first=oldest_first), []
    for _ in range(3):
        page = Reader(path).event_page(query)
        codes += [int(found.event.code) for found in page.events]
        query = query.model_copy(update={"after": page.next})
        add(path, [("many", event(0 if oldest_first else 99, "stage", "new"))])
    assert (codes, page.next) == (sorted(range(9), reverse=not oldest_first), None)


def test_every_event_goes_through_all_pages(path):
    add(path, [("many", event(n, "stage", "float")) for n in range(1001)])
    assert len(list(Reader(path).every_event(EventQuery(cabinets=["many"])))) == 1001


@pytest.mark.parametrize("asked", [{"after": "1"}, {"limit": 0}, {"kinds": "x"}, {"end": "today"}])
def test_a_wrong_query_is_refused(asked):
    with pytest.raises(ValidationError):
        EventQuery.model_validate(asked)
