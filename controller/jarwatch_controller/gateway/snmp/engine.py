"""What the agent and the trap senders share of pysnmp: an engine with a lasting identity."""

import secrets
import socket
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from pysnmp.carrier.asyncio.dgram import udp
from pysnmp.entity import config
from pysnmp.entity.engine import SnmpEngine
from pysnmp.proto import rfc1902

from jarwatch_controller.gateway.snmp.values import Gauge, Ticks, Value
from jarwatch_runtime.storage import StorageError, open_database
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.gateway import SnmpUser

_ID_PREFIX = bytes.fromhex("80004fb805")
"""In the form of RFC 3411: pysnmp's enterprise number, and then octets of our own choice."""
_MIGRATIONS = ["CREATE TABLE snmp_engine (id BLOB NOT NULL, boots INTEGER NOT NULL)"]
_AUTH = {
    "sha1": config.USM_AUTH_HMAC96_SHA,
    "sha256": config.USM_AUTH_HMAC192_SHA256,
    "sha512": config.USM_AUTH_HMAC384_SHA512,
}
_MIN_PASSWORD = 8
_MAX_TEXT_BYTES = 255


class Identity(NamedTuple):
    """SNMPv3 keys are tied to the id. The count of starts prevents a replay of old messages."""

    id: bytes
    boots: int


def next_identity(path: Path) -> Identity:
    """Count this start. The first one also chooses the id."""
    try:
        with closing(open_database(path, _MIGRATIONS).connection) as database, database:
            if not database.execute("UPDATE snmp_engine SET boots = boots + 1").rowcount:
                new_id = _ID_PREFIX + secrets.token_bytes(12)
                database.execute("INSERT INTO snmp_engine VALUES (?, 1)", [new_id])
            return Identity(*database.execute("SELECT id, boots FROM snmp_engine").fetchone())
    except (StorageError, sqlite3.Error) as error:
        raise SiteError(f"gateway.snmp: cannot keep the engine id in data_dir: {error}") from None


@contextmanager
def running_engine(
    identity: Identity,
    users: Mapping[str, SnmpUser],
    bound: socket.socket,
    transport: udp.UdpTransport,
) -> Iterator[SnmpEngine]:
    # Given an id, pysnmp would count the boots in the temporary folder, which does not last.
    engine = SnmpEngine()
    own_id, boots = engine.get_mib_builder().import_symbols(
        "__SNMP-FRAMEWORK-MIB", "snmpEngineID", "snmpEngineBoots"
    )
    engine.snmpEngineID = own_id.syntax = own_id.syntax.clone(identity.id)
    boots.syntax = boots.syntax.clone(identity.boots)
    with bound:
        for name, user in users.items():
            _add_user(engine, name, user)
        config.add_transport(engine, udp.DOMAIN_NAME, transport.open_server_mode(sock=bound))
        try:
            yield engine
        finally:
            engine.close_dispatcher()


def _add_user(engine: SnmpEngine, name: str, user: SnmpUser) -> None:
    auth, privacy = user.auth_password.read().encode(), user.privacy_password.read().encode()
    if min(len(auth), len(privacy)) < _MIN_PASSWORD:
        raise SiteError(
            f"gateway.snmp.users.{name}: each password needs at least {_MIN_PASSWORD} characters"
        )
    config.add_v3_user(engine, name, _AUTH[user.auth], auth, config.USM_PRIV_CFB128_AES, privacy)


def encoded(value: Value) -> Any:
    match value:
        case Gauge():
            return rfc1902.Gauge32(value)
        case Ticks():
            return rfc1902.TimeTicks(value)
        case int():
            return rfc1902.Integer32(value)
        case str():
            whole_characters = value.encode()[:_MAX_TEXT_BYTES].decode(errors="ignore")
            return rfc1902.OctetString(whole_characters.encode())
    return rfc1902.ObjectIdentifier(value)
