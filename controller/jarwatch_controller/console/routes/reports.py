"""The pages under `/reports`. Each opens from a link with a pass, and prints."""

import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial

from aiohttp import web

from jarwatch_controller.console.access import Access
from jarwatch_controller.console.context import Context, http_error
from jarwatch_controller.history.discharge_report import DischargeReport
from jarwatch_controller.history.event_log import MAX_PAGE, EventQuery
from jarwatch_controller.report import render_report
from jarwatch_controller.report.battery import MAX_CHARTED
from jarwatch_controller.report.capacity_sheet import render_capacity_sheet
from jarwatch_controller.report.formatting import moment
from jarwatch_controller.report.inspection import Inspected, render_inspection
from jarwatch_controller.time_slices import paced
from jarwatch_controller.view import CabinetView
from jarwatch_schemas.messages import Status

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
_PATHS = {
    "report": "/reports/{cabinet}",
    "inspection": "/reports/{cabinet}/inspection",
    "capacity_test": "/reports/{cabinet}/capacity-test",
}


def report_links(access: Access, cabinet: CabinetView) -> dict[str, str | None]:
    """A switched bank has only the inspection report."""
    return {
        kind: access.link(path.format(cabinet=cabinet.name), time.time())
        if cabinet.has_health_report or kind == "inspection"
        else None
        for kind, path in _PATHS.items()
    }


class ReportRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._history = context.history
        self._simulated = context.demo is not None

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/reports", self._site_inspection, name="slow.report.site"),
            web.get(_PATHS["report"], self._battery, name="slow.report.battery"),
            web.get(_PATHS["inspection"], self._inspection, name="slow.report.inspection"),
            web.get(_PATHS["capacity_test"], self._capacity_test, name="slow.report.capacity"),
        ]

    async def _battery(self, request: web.Request) -> web.Response:
        """One discharge as it was judged when it ended, or else the battery as it is now."""
        cabinet = self._with_health(request)
        render = partial(render_report, simulated=self._simulated)
        if wanted := request.query.get("discharge"):
            found = await self._discharge_report(cabinet, wanted)
            spec, then = found.spec(cabinet.spec), "The end of this discharge"
            return await self._page(
                partial(render, spec, [found.discharge], found.health, as_of=then)
            )
        latest = (await self._history.discharges(cabinet.name))[:MAX_CHARTED]
        discharges = [await self._history.discharge(cabinet.name, each.id) for each in latest]
        shown = list(filter(None, [*discharges, cabinet.discharge_in_progress()]))
        health = cabinet.health_report()
        return await self._page(
            partial(render, cabinet.spec, shown, health, as_of=moment(datetime.now(UTC)))
        )

    async def _capacity_test(self, request: web.Request) -> web.Response:
        cabinet = self._with_health(request)
        found = await self._discharge_report(cabinet, request.query.get("discharge", ""))
        register = await self._context.life.jars(cabinet.name)
        replaced_at = await self._replacement_times(cabinet, found.discharge.started_at)
        render = partial(render_capacity_sheet, replaced_at=replaced_at, simulated=self._simulated)
        return await self._page(
            partial(render, found.spec(cabinet.spec), found.discharge, register)
        )

    async def _inspection(self, request: web.Request) -> web.Response:
        return await self._inspect([self._context.cabinet_of(request)], whole_site=False)

    async def _site_inspection(self, request: web.Request) -> web.Response:
        return await self._inspect(list(self._context.controller.views.values()), whole_site=True)

    async def _inspect(self, cabinets: Sequence[CabinetView], *, whole_site: bool) -> web.Response:
        inspected = []
        async for cabinet in paced(cabinets):
            discharges = await self._history.discharges(cabinet.name)
            jars = await self._context.life.jars(cabinet.name)
            reading = cabinet.reading if cabinet.status is Status.ONLINE else None
            state, health = cabinet.snapshot(), cabinet.health_report()
            inspected.append(Inspected(cabinet.spec, state, reading, health, jars, discharges))
        render = partial(render_inspection, whole_site=whole_site, simulated=self._simulated)
        site = self._context.controller.site.site
        return await self._page(partial(render, site, inspected, datetime.now(UTC)))

    def _with_health(self, request: web.Request) -> CabinetView:
        cabinet = self._context.cabinet_of(request)
        if not cabinet.has_health_report:
            raise http_error(web.HTTPNotFound, "A switched bank has no battery report")
        return cabinet

    async def _discharge_report(self, cabinet: CabinetView, discharge: str) -> DischargeReport:
        if (found := await self._history.discharge_report(cabinet.name, discharge)) is None:
            raise http_error(web.HTTPNotFound, "There is no such discharge")
        return found

    async def _replacement_times(
        self, cabinet: CabinetView, on: datetime | None
    ) -> dict[tuple[str, int], datetime]:
        """When each jar was replaced on that day. The register has only the date."""
        if on is None:
            return {}
        start = on.replace(hour=0, minute=0, second=0, microsecond=0)
        query = EventQuery(
            start=start,
            end=start + timedelta(days=1),
            cabinets=[cabinet.name],
            codes=["replace_jar"],
            limit=MAX_PAGE,
        )
        only_string = next(iter(cabinet.spec.settings.strings))
        return {
            (event.string or only_string, event.jar): event.time
            for _, event in (await self._history.event_page(query)).events
            if event.jar and event.detail.get("result") == "ok"
        }

    async def _page(self, render: Callable[[], str]) -> web.Response:
        return web.Response(
            text=await self._context.worker.submit(render),
            content_type="text/html",
            headers={"Content-Security-Policy": _POLICY},
        )
