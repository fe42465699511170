"""The jars' lives for the console and reports: trends, the register and forecasts."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile

from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_controller.life.recorder import LifeRecorder
from jarwatch_controller.life.register import Entry, JarLife, check
from jarwatch_controller.life.register_table import read_register
from jarwatch_controller.life.trend import Trend
from jarwatch_schemas.commands import SetBaseline
from jarwatch_schemas.site.model import Site


class Life:
    """Runs each call on the life file's thread. A file that cannot be used raises `StorageError`.

    A request that is refused raises `RegisterError`, and changes nothing.
    """

    def __init__(self, controller: ControllerApi, recorder: LifeRecorder) -> None:
        self._controller = controller
        self._recorder = recorder
        self._file, self._submit = recorder.file, recorder.disk.submit

    async def trends(
        self, cabinet: str, first: date | None = None, last: date | None = None
    ) -> list[Trend]:
        """One for each string, from `first` to `last` inclusive."""
        return await self._submit(partial(self._file.trends, self._site, cabinet, first, last))

    async def jars(self, cabinet: str | None = None) -> list[JarLife]:
        """Each position of one cabinet, or of all."""
        site, lives = self._site, []
        for name in [cabinet] if cabinet else site.cabinets:
            lives += await self._submit(partial(self._file.jars, site, name))
        return lives

    async def enter(self, entries: Sequence[Entry]) -> None:
        """Set the fields that each entry was given. Without `removed_on`, it is the fitted jar."""
        for entry in entries:
            check(self._site, entry, datetime.now(UTC).date())
        await self._submit(partial(self._file.enter, entries))
        self._recorder.update_soon({entry.cabinet for entry in entries})

    async def import_register(self, data: bytes, cabinet: str | None = None) -> int:
        """Enter the rows of a CSV file or a spreadsheet, and return how many there were."""
        entries = await self._submit(partial(_read_upload, data, self._site, cabinet))
        await self.enter(entries)
        return len(entries)

    async def baseline_commands(
        self, cabinet: str, day: date, string: str | None = None, jar: int | None = None
    ) -> list[SetBaseline]:
        """The `set_baseline` commands that make `day` the baseline. The caller sends them."""
        chosen = (cabinet, day, string, jar)
        return await self._submit(partial(self._file.baseline_commands, self._site, *chosen))

    @property
    def _site(self) -> Site:
        return self._controller.site


def _read_upload(data: bytes, site: Site, cabinet: str | None) -> list[Entry]:
    with NamedTemporaryFile(prefix="jarwatch-register-") as file:
        file.write(data)
        file.flush()
        return read_register(Path(file.name), site, cabinet, datetime.now(UTC).date())
