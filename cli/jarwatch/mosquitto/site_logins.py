"""Add a broker login to a site file for each of jarwatch's programs that has none.

`jarwatch init` writes no logins, so that its file works with a broker that allows anonymous
clients. The broker that `jarwatch broker` configures allows none.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jarwatch.mosquitto.acl import programs_of
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site, parse_site, read_site_text
from jarwatch_schemas.site.model import Site

_MQTT_TABLE = re.compile(r"^\[mqtt\].*\n(?:\w.*\n)*", re.MULTILINE)
"""The heading and the settings directly below it. Comments after those may be another table."""


class SiteWithLogins(NamedTuple):
    site: Site
    new_text: str | None
    """What to write to the site file. None if it needs no change, or cannot be edited."""


def load_with_logins(path: Path) -> SiteWithLogins:
    """The site as it will be once `new_text` is written. This changes no file."""
    site = load_site(path)
    controller, *others = programs_of(site)
    without_login = [program for program in others if program.login is None]
    if site.mqtt.username and not without_login:
        return SiteWithLogins(site, None)
    text = read_site_text(path).rstrip("\n") + "\n"
    if not site.mqtt.username:
        login = controller.suggested_login
        text, found = _MQTT_TABLE.subn(lambda table: table[0] + login, text, count=1)
        text += "" if found else f"\n[mqtt]\n{login}"
    for program in without_login:
        text += f"\n[{program.table}]\n{program.suggested_login}"
    # TOML cannot add to an inline table. `grants_of` then tells the user what to write.
    with suppress(SiteError):
        return SiteWithLogins(parse_site(text, folder=path.absolute().parent), text)
    return SiteWithLogins(site, None)
