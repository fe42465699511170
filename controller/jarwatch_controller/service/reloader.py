"""Read the site file again on request, while the controller goes on protecting."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.service.controller import Controller
from jarwatch_controller.time_slices import paced
from jarwatch_schemas.sanitize import one_line
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import CabinetSpec, Site

log = logging.getLogger(__name__)

NEEDS_RESTART = ("site", "data_dir", "mqtt", "influxdb")
_LONGEST_MESSAGE = 400
_SITE_FILE = "the site file"


class Reload(NamedTuple):
    site_file: Path
    asked: asyncio.Event
    """Set this to have the file read again."""


class OptionalIntegration:
    """Owns an integration that runs only if the site file asks for it."""

    def __init__(
        self, name: str, settings: Callable[[Site], object], build: Callable[[], Integration]
    ) -> None:
        """`settings` gives what it is built from, or something false if it is not wanted."""
        self.name = name
        self._settings = settings
        self._build = build
        self._running: Integration | None = None
        self._built_from: object = None

    def add_to(self, controller: Controller) -> None:
        """Call this before the controller runs."""
        self._built_from = self._settings(controller.site)
        if self._built_from:
            self._running = self._build()
            controller.integrations.append(self._running)

    async def follow(self, controller: Controller) -> None:
        """Replace it if its settings have changed. If the new one fails, the old one goes on."""
        if (settings := self._settings(controller.site)) == self._built_from:
            return
        old, new = self._running, self._build() if settings else None
        if old:
            await controller.stop_integration(old)  # The new one may need its port.
        try:
            if new:
                await controller.start_integration(new)
        except Exception:
            if old:
                await controller.start_integration(old)
            raise
        self._running, self._built_from = new, settings


class Reloader(Integration):
    """Owns the alarm `reload_failed`, which stays until a reload succeeds."""

    def __init__(
        self, controller: Controller, reload: Reload, optional: Sequence[OptionalIntegration]
    ) -> None:
        self._controller = controller
        self._reload = reload
        self._optional = optional
        self._fault: str | None = None

    @property
    def faults(self) -> Mapping[str, str]:
        return {"reload_failed": self._fault} if self._fault else {}

    async def run(self) -> None:
        while True:
            await self._reload.asked.wait()
            self._reload.asked.clear()
            if fault := await self._try():
                log.error("%s", fault)
            else:
                log.info("reloaded %s", self._reload.site_file)
            self._fault = fault and " ".join(one_line(fault).split())[:_LONGEST_MESSAGE]

    async def _try(self) -> str | None:
        try:
            site = await asyncio.to_thread(load_site, self._reload.site_file)
            self._check_restart(site)
        except SiteError as error:
            return f"Reload refused, and the old settings stay in use: {error}"
        problems = await _change_site(self._controller, site)
        for each in self._optional:
            try:
                await each.follow(self._controller)
            except SiteError as error:
                problems.append(f"{each.name} keeps its old settings: {error}")
        return f"Reloaded, but not in full. {'; '.join(problems)}" if problems else None

    def _check_restart(self, site: Site) -> None:
        old = self._controller.site
        if changed := [key for key in NEEDS_RESTART if getattr(site, key) != getattr(old, key)]:
            raise SiteError(f"a change of {' and '.join(changed)} needs a restart")


async def _change_site(controller: Controller, site: Site) -> list[str]:
    """Run on a new site file. A cabinet whose settings are the same is not touched.

    Returns a message for each cabinet that could not be started. One that was running then keeps
    its old settings.
    """
    known = {name: cabinet.spec for name, cabinet in controller.cabinets.items()}
    problems, reshaped = [], []
    async for name in paced(site.cabinets):
        spec, before = site.cabinet(name), known.get(name)
        if before is None or _layout(before) != _layout(spec):
            reshaped.append(spec)
        elif spec != before and (problem := controller.start_cabinet(spec)):
            problems.append(problem)
    # No pause from here on: integrations must hear of new strings before they see a frame.
    for name in known.keys() - site.cabinets.keys():
        controller.remove_cabinet(name, source=_SITE_FILE)
    problems += filter(None, [controller.start_cabinet(spec) for spec in reshaped])
    controller.use_site(site)
    async for name, cabinet in paced(controller.cabinets.items()):
        if cabinet.spec is not known.get(name):
            what = "has new settings" if name in known else "was added"
            controller.record_action(name, "reload", f"The cabinet {what}", source=_SITE_FILE)
    return problems


def _layout(spec: CabinetSpec) -> tuple[object, ...]:
    return list(spec.settings.strings.items()), spec.settings.renamed_from
