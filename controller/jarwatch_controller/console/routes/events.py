"""Events: the latest few, and the whole log with filters."""

from collections.abc import Iterable
from functools import partial

from aiohttp import web

from jarwatch_controller.console.context import (
    MAX_DOWNLOADED,
    Context,
    from_query,
    reply,
    too_many_rows,
)
from jarwatch_controller.csv_export import event_rows
from jarwatch_controller.history import CabinetEvent, EventQuery
from jarwatch_controller.history.event_log import MAX_PAGE

_EVENTS_SHOWN = 100
_DISCHARGES_SHOWN = 50


class EventRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._history = context.history

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/events", self._latest, name="slow.events"),
            web.get("/api/cabinets/{cabinet}/journal", self._journal, name="slow.journal"),
            web.get("/api/event-log", self._page, name="slow.event_log"),
            web.get("/api/event-log.csv", self._download, name="slow.event_log_csv"),
        ]

    async def _latest(self, request: web.Request) -> web.Response:
        return reply({"events": _listed(await self._history.events(None, _EVENTS_SHOWN))})

    async def _journal(self, request: web.Request) -> web.Response:
        name = self._context.cabinet_of(request).name
        discharges = (await self._history.discharges(name))[:_DISCHARGES_SHOWN]
        return reply(
            {
                "events": _listed(await self._history.events(name, _EVENTS_SHOWN)),
                "discharges": [d.model_dump(exclude={"jars", "curves"}) for d in discharges],
            }
        )

    async def _page(self, request: web.Request) -> web.Response:
        page = await self._history.event_page(from_query(EventQuery, request))
        cabinets = list(self._context.controller.views)
        return reply({"events": _listed(page.events), "next": page.next, "cabinets": cabinets})

    async def _download(self, request: web.Request) -> web.Response:
        """Every event that the filters match. A file that lacked some would look complete."""
        query = from_query(EventQuery, request)
        events: list[CabinetEvent] = []
        after = None
        while True:
            asked = query.model_copy(update={"limit": MAX_PAGE, "after": after})
            found, after = await self._history.event_page(asked)
            events += found
            if after is None:
                return await self._context.download("events", partial(event_rows, events))
            if len(events) >= MAX_DOWNLOADED:
                raise too_many_rows()


def _listed(found: Iterable[CabinetEvent]) -> list[dict[str, object]]:
    return [{"cabinet": name, **event.model_dump()} for name, event in found]
