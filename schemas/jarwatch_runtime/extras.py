"""The libraries that only an extra installs, and what to tell a user who lacks one."""

import shlex
import sys
from importlib.metadata import requires
from importlib.util import find_spec

from jarwatch_schemas.site.errors import SiteError

MODULES = {
    "pi": "gpiod",
    "snmp": "pysnmp",
    "bacnet": "bacpypes3",
    "modbus": "pymodbus",
    "serial": "serial",
}
"""For each extra in `pyproject.toml`, the module that it installs."""


def missing_extra(extra: str, needed_by: str) -> str | None:
    """Say how to install an extra, or return None if it is installed. Nothing is imported.

    The command names this Python and the library itself. So it works in any folder, whether
    jarwatch came from a clone, a wheel or pipx.
    """
    if find_spec(MODULES[extra]):
        return None
    command = shlex.join([sys.executable, "-m", "pip", "install", *_requirements(extra)])
    return f"{needed_by} needs jarwatch's {extra} extra, which is not installed. Run: {command}"


def require_extra(extra: str, needed_by: str) -> None:
    """Raise `SiteError` if an extra is not installed."""
    if message := missing_extra(extra, needed_by):
        raise SiteError(message)


def _requirements(extra: str) -> list[str]:
    declared = (line.replace('"', "'").partition(";") for line in requires("jarwatch") or ())
    return [library.strip() for library, _, marker in declared if f"extra == '{extra}'" in marker]
