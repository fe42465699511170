"""Mosquitto's access control list (ACL): which account may read and write which topics."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jarwatch.errors import BadInputError
from jarwatch_controller.gateway.feed import subscriptions
from jarwatch_schemas.site.accounts import Account
from jarwatch_schemas.site.broker import Login
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.model import Site
from jarwatch_schemas.topics import CONTROLLER, ROOT, Leaf, topic

_EDGE_ACCESS = {
    Leaf.TELEMETRY: "write",
    Leaf.BACKFILL: "write",
    Leaf.AVAILABILITY: "readwrite",
    Leaf.SETPOINT: "read",
    Leaf.SHUTDOWN: "read",
    Leaf.SWITCH: "read",
    Leaf.STATE: "read",
    Leaf.STORED: "read",
}
_USERNAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,127}")
"""Excludes the characters that are special in Mosquitto's password file or ACL."""


class Grant(NamedTuple):
    """One broker account, and the topics that it may use."""

    origin: str
    """The site and the table of the site file that define it, for messages."""
    username: str
    password: Secret
    rules: list[str]
    """Each is an access mode and a topic filter, in Mosquitto's syntax."""
    shareable: bool = False
    """Whether several sites may define this account, as for one building system."""


def grants_of(sites: Sequence[Site]) -> list[Grant]:
    names = [site.site for site in sites]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise BadInputError(f"two files describe the site {twice}; each site needs its own name")
    grants = [grant for site in sites for grant in _grants(site)]
    holders: dict[str, Grant] = {}
    for grant in grants:
        first = holders.setdefault(grant.username, grant)
        if first is not grant and not (first.shareable and grant.shareable):
            raise BadInputError(
                f"{first.origin} and {grant.origin} share the user name {grant.username}, so "
                "each would get the other's permissions. Give each its own user name."
            )
    return grants


def acl_text(grants: Sequence[Grant]) -> str:
    return "".join(
        f"\n# {grant.origin}\nuser {grant.username}\n"
        + "".join(f"topic {rule}\n" for rule in grant.rules)
        for grant in grants
    )


class Program(NamedTuple):
    """One of jarwatch's own programs. Each needs a login of its own."""

    table: str
    """The table of the site file that holds the login."""
    login: Login | None
    suggested_username: str
    rules: list[str]

    @property
    def suggested_login(self) -> str:
        """The two lines of TOML for that table."""
        username = self.suggested_username
        return f'username = "{username}"\npassword = {{ file = "secrets/mqtt-{username}" }}\n'


def programs_of(site: Site) -> Iterator[Program]:
    """The controller first, then each edge, and the gateway if the site has one."""
    rules = [f"readwrite {ROOT}/{site.site}/#"]
    if discovery := site.home_assistant:
        rules += [f"readwrite {discovery.prefix}/device/+/config"]
        rules += [f"read {discovery.prefix}/status"]
    yield Program("mqtt", site.mqtt, f"{site.site}-controller", rules)
    for name, cabinet in site.cabinets.items():
        table = f'cabinets."{name}".mqtt' if "." in name else f"cabinets.{name}.mqtt"
        rules = [f"{may} {topic(site.site, name, leaf)}" for leaf, may in _EDGE_ACCESS.items()]
        yield Program(table, cabinet.mqtt, f"{site.site}-edge-{name}", rules)
    if site.gateway:
        rules = [f"read {each}" for each in subscriptions(site.site)]
        yield Program("gateway.mqtt", site.gateway.mqtt, f"{site.site}-gateway", rules)


def _grants(site: Site) -> Iterator[Grant]:
    yield from (_own_login(site, program) for program in programs_of(site))
    for name, account in site.accounts.items():
        origin = f"[accounts.{name}] of site {site.site}"
        rules = list(_building_rules(site, account))
        yield Grant(origin, name, account.password, rules, shareable=True)


def _own_login(site: Site, program: Program) -> Grant:
    origin, login = f"[{program.table}] of site {site.site}", program.login
    if not (login and login.username and login.password):
        raise BadInputError(
            f"{origin} needs an account of its own. Add these settings to the site file and run "
            f"this again. The password file is created for you.\n\n[{program.table}]\n"
            + program.suggested_login.rstrip()
        )
    if not _USERNAME.fullmatch(login.username):
        raise BadInputError(
            f"{origin}: username = {login.username!r}: use only letters, digits and _ . @ -"
        )
    return Grant(origin, login.username, login.password, program.rules)


def _building_rules(site: Site, account: Account) -> Iterator[str]:
    yield f"read {topic(site.site, CONTROLLER, Leaf.PRESENCE)}"
    for cabinet in account.cabinets or ["+"]:
        yield f"read {ROOT}/{site.site}/{cabinet}/#"
        for command in account.commands:
            yield f"write {topic(site.site, cabinet, Leaf.COMMAND, command)}"
    if account.home_assistant and site.home_assistant:
        yield f"read {site.home_assistant.prefix}/#"
        yield f"write {site.home_assistant.prefix}/status"
