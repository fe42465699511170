"""Write history as CSV: a row for each string and step, one cabinet after another."""

import asyncio
import csv
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import TextIO

import typer

from jarwatch.errors import CommandError
from jarwatch.export.options import LATEST_MS, iso_time
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import Reader, averaged
from jarwatch_controller.history.rows import Layout, Row, to_ms
from jarwatch_runtime.storage import StorageError
from jarwatch_schemas.site.history import Influx
from jarwatch_schemas.site.model import Site


class ReadingsExport:
    """One export of readings.

    It owns the reader of the local history, fills earlier times from InfluxDB, and remembers
    whether any readings could not be read.
    """

    def __init__(
        self, site: Site, cabinets: Sequence[str], start_ms: int, end_ms: int, step_ms: int
    ) -> None:
        self.source = history_path(site)
        self._site = site
        self._layouts = [Layout(name, site.cabinet(name).settings.strings) for name in cabinets]
        self._start_ms, self._end_ms, self._step_ms = start_ms, end_ms, step_ms
        self._reader = Reader(self.source)
        self._rows = 0
        self._missing: str | None = None

    def write(self, file: TextIO, *, remote: bool) -> None:
        try:
            asyncio.run(self._write(file, self._site.influxdb if remote else None))
        except StorageError as error:
            raise CommandError(str(error)) from None

    def report_gaps(self) -> None:
        """Fail if InfluxDB could not be read, and warn if the export is empty."""
        if self._missing:
            raise CommandError(
                f"{self._missing}. Use --local to export only the controller's own history."
            )
        if not self._rows:
            why = "in that range" if self.source.exists() else f"yet: there is no {self.source}"
            typer.echo(f"jarwatch: no history {why}", err=True)

    async def _write(self, file: TextIO, influx: Influx | None) -> None:
        shapes = [old for now in self._layouts for old in (now, *self._reader.layouts(now.cabinet))]
        jars = max(place.jars for shape in shapes for place in shape.places)
        table = csv.writer(file, lineterminator="\n")
        table.writerow(
            ["time", "cabinet", "string", "mains", "ambient_c", "current_a", "voltage_v"]
            + [f"jar_{jar}_{unit}" for unit in "vc" for jar in range(1, jars + 1)]
        )
        for layout in self._layouts:
            async for row in self._history(layout, influx):
                table.writerows(_cells(layout.cabinet, row, jars))
                self._rows += 1

    async def _history(self, layout: Layout, influx: Influx | None) -> AsyncIterator[Row]:
        """Rows from InfluxDB until the local history is complete, and local rows after that."""
        start_ms = self._start_ms
        if influx and not self._missing and (until_ms := self._local_from_ms(layout)) > start_ms:
            from jarwatch_controller.history.influx import InfluxError, connect
            from jarwatch_controller.history.influx_reader import remote_rows

            span = (start_ms, min(until_ms, self._end_ms), self._step_ms)
            try:
                async with connect(influx) as server:
                    async for row in remote_rows(server, self._site.site, layout, *span):
                        start_ms = to_ms(row.time) + self._step_ms
                        yield row
            except InfluxError as error:
                self._missing = (
                    f"the export may lack readings before {iso_time(span[1])}, because InfluxDB at "
                    f"{influx.url} cannot be read: {str(error)[:300]}"
                )
        samples = self._reader.samples(layout.cabinet, start_ms, self._end_ms)
        for row in averaged(samples, self._step_ms):
            yield row

    def _local_from_ms(self, layout: Layout) -> int:
        """The first whole step from which the local history has every reading."""
        first = next(self._reader.samples(layout.cabinet, 0, LATEST_MS), None)
        since_ms = max(first.time_ms, self._reader.pruned_ms() + 1) if first else LATEST_MS
        return -(-since_ms // self._step_ms) * self._step_ms


def _cells(cabinet: str, row: Row, jars: int) -> Iterator[list[object]]:
    """One CSV row per string.

    Cabinet and string names begin with a letter or a digit, so a spreadsheet never reads one as a
    formula.
    """
    time, mains = iso_time(to_ms(row.time)), None if row.mains is None else int(row.mains)
    for string in row.strings:
        absent = [None] * (jars - len(string.jar_v))
        head = [time, cabinet, string.id, mains, row.ambient_c, string.current_a, string.voltage_v]
        yield [*head, *string.jar_v, *absent, *string.jar_c, *absent]
