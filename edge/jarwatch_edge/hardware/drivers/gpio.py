"""The Pi's own header, through libgpiod 2."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jarwatch_runtime.extras import require_extra

if TYPE_CHECKING:
    from gpiod import Chip, LineRequest, LineSettings

_HEADER_LABEL = "pinctrl-"
"""On a Pi 5 with a kernel before 6.6.45, the header is not `gpiochip0`. Its label shows it."""


class Gpio:
    """Lines are claimed on first use, and an output is claimed already at its level."""

    def __init__(self, path: str | None = None, devices: Path = Path("/dev")) -> None:
        require_extra("pi", "a gpio pin")
        import gpiod

        self._gpiod = gpiod
        self._path = path
        self._devices = devices
        self._lines: dict[int, LineRequest] = {}
        self._directions: dict[int, object] = {}

    def read(self, pin: str) -> bool:
        """The level of an input, which is pulled up."""
        line = self._gpiod.line
        settings = self._gpiod.LineSettings(direction=line.Direction.INPUT, bias=line.Bias.PULL_UP)
        with self._claimed(int(pin), settings) as request:
            return request.get_value(int(pin)) is line.Value.ACTIVE

    def write(self, levels: Mapping[str, bool]) -> None:
        line = self._gpiod.line
        for pin, level in levels.items():
            value = line.Value.ACTIVE if level else line.Value.INACTIVE
            settings = self._gpiod.LineSettings(direction=line.Direction.OUTPUT, output_value=value)
            with self._claimed(int(pin), settings) as request:
                request.set_value(int(pin), value)

    def held(self, pins: Collection[str]) -> dict[str, bool]:
        """A Raspberry Pi kernel keeps driving an output after the process that set it has gone."""
        line, levels = self._gpiod.line, {}
        as_is = self._gpiod.LineSettings(direction=line.Direction.AS_IS)
        for pin in pins:
            with self._chip() as chip:
                driven = chip.get_line_info(int(pin)).direction is line.Direction.OUTPUT
            if driven:
                with self._claimed(int(pin), as_is) as request:
                    levels[pin] = request.get_value(int(pin)) is line.Value.ACTIVE
        return levels

    def close(self) -> None:
        while self._lines:
            self._lines.popitem()[1].release()

    @contextmanager
    def _chip(self) -> Iterator[Chip]:
        path = self._path or self._find_header()
        try:
            with self._gpiod.Chip(path) as chip:
                yield chip
        except ValueError as error:
            raise OSError(f"{path} has no such line: {error}") from None

    def _find_header(self) -> str:
        """Raises `OSError` if a chip that cannot be opened may be the header.

        Another chip's line of the same number could switch something on the Pi's own board.
        """
        refusal = None
        for path in map(str, sorted(self._devices.glob("gpiochip*"))):
            try:
                with self._gpiod.Chip(path) as chip:
                    if chip.get_info().label.startswith(_HEADER_LABEL):
                        return path
            except OSError as error:
                refusal = error
        if refusal:
            raise refusal
        return str(self._devices / "gpiochip0")

    @contextmanager
    def _claimed(self, offset: int, settings: LineSettings) -> Iterator[LineRequest]:
        if offset not in self._lines:
            with self._chip() as chip:
                self._lines[offset] = chip.request_lines({offset: settings}, consumer="jarwatch")
            self._directions[offset] = settings.direction
        try:
            # The kernel refuses to set a line that was claimed as it was, output or not.
            if settings.direction not in (
                self._directions[offset],
                self._gpiod.line.Direction.AS_IS,
            ):
                self._lines[offset].reconfigure_lines({offset: settings})
                self._directions[offset] = settings.direction
            yield self._lines[offset]
        except OSError:
            self._lines.pop(offset).release()
            raise
