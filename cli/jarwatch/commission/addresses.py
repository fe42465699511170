"""The addresses of equipment that `jarwatch init` takes."""

import re

from jarwatch.errors import BadInputError

_ADDRESS = re.compile(
    r"(?:(?P<name>[^@]+)@)?"
    r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*|/\S+))"
    r"(?::(?P<port>\d{1,5}))?",
    re.ASCII,
)


def split_address(flag: str, text: str) -> tuple[str | None, str, int | None]:
    """The parts of `[NAME@]HOST[:PORT]`. The host may be a serial port's path."""
    found = _ADDRESS.fullmatch(text.strip())
    if found is None or not 0 < int(found["port"] or 1) < 2**16:
        raise BadInputError(f"{flag} {text}: this is no address; see jarwatch init --help")
    port = int(found["port"]) if found["port"] else None
    return found["name"], found["ipv6"] or found["host"], port
