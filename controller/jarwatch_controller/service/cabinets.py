"""Make the site's cabinets from their saved state, at the start and when the site file changes."""

import json
import logging
import sqlite3
import time
from collections.abc import Iterator, Mapping

from jarwatch_controller.cabinet.cabinet import Cabinet, Memory
from jarwatch_controller.cabinet.catch_up import CatchUp
from jarwatch_controller.cabinet.saved_strings import UNUSED, fit
from jarwatch_controller.commands.handler import CommandHandler, site_allowance
from jarwatch_controller.service.store import Store, read_state, state_path
from jarwatch_controller.view import CabinetView
from jarwatch_schemas.site.model import CabinetSpec, Site

log = logging.getLogger(__name__)

_CATCH_UP, _REPLIES = "catch_up", "replies"


class Cabinets:
    """Owns what runs for each cabinet, and the state of those that the site file no longer has.

    Its mappings stay the same objects, so others may keep them.
    """

    def __init__(self, site: Site, store: Store) -> None:
        """Blocks while it reads the state file."""
        self.running: dict[str, Cabinet] = {}
        self.handlers: dict[str, CommandHandler] = {}
        self.catch_ups: dict[str, CatchUp] = {}
        self.views: dict[str, CabinetView] = {}
        self._store = store
        self._allowance = site_allowance()
        self._saved = store.load()
        """The state of each cabinet that is not running. Of one that is, only its unused part."""
        is_new = not self._saved
        for name in site.cabinets:
            spec = site.cabinet(name)
            try:
                self.start(spec)
            except Exception:
                # Loading also recalculates a discharge, so valid JSON can raise any exception.
                log.exception("%s: the saved state could not be loaded; starting without it", name)
                for unreadable in self._saved.keys() & {name, spec.settings.renamed_from}:
                    store.discard(unreadable)
                    del self._saved[unreadable]
                self.start(spec)
        self.log_absent(site)
        for note in _other_sites(site) if is_new else ():
            log.warning("%s", note)

    def start(self, spec: CabinetSpec) -> None:
        """Start a cabinet, or give a running one new settings. If this raises, nothing changes."""
        name = spec.name
        memories = self._saved | ({name: self._memory(name)} if name in self.running else {})
        saved_name = _saved_name(spec, memories)
        before = self.running.get(name) if saved_name == name else None
        memory, changed, notes = fit(memories.get(saved_name, {}), spec)
        cabinet = Cabinet(spec, time.monotonic(), memory)
        handler = CommandHandler(cabinet, memory.get(_REPLIES), self._allowance)
        # Its copy of the cabinet has the strings as they were, and would bring those back.
        catch_up = CatchUp(cabinet, None if changed else memory.get(_CATCH_UP))
        if before:
            handler.refused = self.handlers[name].refused
            if not changed:
                cabinet.continue_from(before)
                catch_up = self.catch_ups[name]
                catch_up.follow(cabinet)
        if saved_name != name:
            log.info("%s: it was renamed from %s, and keeps its past", name, saved_name)
            self._store.rename(saved_name, name)
            del self._saved[saved_name]
        for note in notes:
            log.warning("%s: %s", name, note)
        self._saved[name] = {UNUSED: memory[UNUSED]} if UNUSED in memory else {}
        self.running[name], self.handlers[name], self.catch_ups[name] = cabinet, handler, catch_up
        self.views.setdefault(name, CabinetView(cabinet)).follow(cabinet)
        if before or changed or saved_name != name:
            self.save(name)
            self._store.save(name, UNUSED, self._saved[name].copy)

    def stop(self, name: str) -> None:
        """Its state stays in the file, and is used again if the cabinet returns."""
        self._saved[name] = self._memory(name)
        self.save(name)
        del self.running[name], self.handlers[name], self.catch_ups[name], self.views[name]

    def save(self, name: str) -> None:
        handler = self.handlers[name]
        self._store.save(name, "cabinet", self.running[name].memory)
        self._store.save(name, _REPLIES, lambda: {_REPLIES: handler.memory()})
        self.save_catch_up(name)

    def save_catch_up(self, name: str) -> None:
        catch_up = self.catch_ups[name]
        catch_up.changed = False
        self._store.save(name, _CATCH_UP, lambda: {_CATCH_UP: catch_up.memory()})

    def log_absent(self, site: Site) -> None:
        for note in _absent_cabinets(site, self._saved):
            log.warning("%s", note)

    def _memory(self, name: str) -> Memory:
        memory = self._saved[name] | self.running[name].memory()
        memory[_REPLIES] = self.handlers[name].memory()
        return memory | ({_CATCH_UP: text} if (text := self.catch_ups[name].memory()) else {})


def review_state(site: Site) -> list[str]:
    """What in the saved state does not match the site file. It blocks, and changes nothing."""
    path = state_path(site)
    try:
        if not path.exists():
            return list(_other_sites(site))
        memories = read_state(path)
    except (OSError, sqlite3.Error) as error:
        return [f"{path} cannot be read, so it was not compared with the site file: {error}."]
    notes = []
    for spec in map(site.cabinet, site.cabinets):
        try:
            memory = memories.pop(_saved_name(spec, memories), {})
            notes += [f"{spec.name}: {note}" for note in fit(memory, spec).notes]
        except (ValueError, LookupError, TypeError, AttributeError):
            notes.append(f"{spec.name}: Its saved state cannot be read.")
    return notes + list(_absent_cabinets(site, memories))


def _saved_name(spec: CabinetSpec, memories: Mapping[str, Memory]) -> str:
    """If both names have a state, one began with a mistake. The other was watched for longer."""
    old = spec.settings.renamed_from
    if old is None or old not in memories:
        return spec.name
    return max((old, spec.name), key=lambda name: _watched_s(memories.get(name, {})))


def _watched_s(memory: Memory) -> float:
    try:
        return float(json.loads(memory["cabinet"])["cursor"]["time_s"])
    except (ValueError, LookupError, TypeError):
        return 0.0


def _absent_cabinets(site: Site, memories: Mapping[str, Memory]) -> Iterator[str]:
    renamed = {cabinet.renamed_from for cabinet in site.cabinets.values()}
    for name in sorted(memories.keys() - site.cabinets.keys() - renamed):
        yield (
            f"What was learnt of cabinet {name} is kept but not used: the site file has no such "
            f'cabinet. If you renamed it, add renamed_from = "{name}" to its new table. '
            "If it is gone, or that name was a mistake, do nothing."
        )


def _other_sites(site: Site) -> Iterator[str]:
    for path in sorted(site.data_dir.glob("state-*.sqlite")):
        if (other := path.stem.removeprefix("state-")) != site.site:
            yield (
                f"{site.data_dir} has no state of site {site.site}, but that of site {other}. If "
                f"you renamed the site, stop the controller and rename each file *-{other}.sqlite "
                f"to *-{site.site}.sqlite."
            )
