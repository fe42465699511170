"""Fetch a monitor's values over SNMP v2c or v3, with GET requests only. No MIB file is needed."""

import asyncio
import logging
import re
from collections.abc import Iterable, Sequence
from ipaddress import IPv6Address
from typing import Any

from pysnmp.error import PySnmpError
from pysnmp.hlapi.v3arch import asyncio as snmp
from pysnmp.proto import errind

from jarwatch_edge.sources.monitor.layout import Fetched, Layout, Place
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.monitor import Monitor

log = logging.getLogger(__name__)

_AUTH = {
    "md5": snmp.USM_AUTH_HMAC96_MD5,
    "sha": snmp.USM_AUTH_HMAC96_SHA,
    "sha224": snmp.USM_AUTH_HMAC128_SHA224,
    "sha256": snmp.USM_AUTH_HMAC192_SHA256,
    "sha384": snmp.USM_AUTH_HMAC256_SHA384,
    "sha512": snmp.USM_AUTH_HMAC384_SHA512,
}
_PRIVACY = {
    "des": snmp.USM_PRIV_CBC56_DES,
    "aes": snmp.USM_PRIV_CFB128_AES,
    # There are two ways to make the longer keys. These are the ones of Net-SNMP.
    "aes192": snmp.USM_PRIV_CFB192_AES_BLUMENTHAL,
    "aes256": snmp.USM_PRIV_CFB256_AES_BLUMENTHAL,
}
_SHORTEST_PASSWORD = 8
"""RFC 3414, section 11.2."""
_RETRIES = 1
_TOO_BIG = 1
_INTEGERS = (snmp.Integer32, snmp.Gauge32, snmp.Counter32, snmp.Counter64, snmp.TimeTicks)
_INTEGER_TAGS = {kind.tagSet for kind in _INTEGERS}
_NUMBER_IN_TEXT = re.compile(rb"\s*([-+]?[0-9]{1,12}(?:\.[0-9]{1,12})?)\s*(?:[^-+.,0-9\s][^0-9]*)?")
"""A decimal number, and perhaps its unit."""


class SnmpReader:
    """Implements `Reader`. Owns pysnmp's engine, and the event loop that it needs."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._settings = settings = layout.settings
        self._address = str(settings.host), settings.port or 161
        self._login = _login(settings)
        self._context = snmp.ContextData(contextName=(settings.context or "").encode())
        self._max_oids = layout.map.max_oids
        self._objects: dict[str, Any] = {}
        """By OID. pysnmp takes longer to make one than to send it."""
        self._runner: asyncio.Runner | None = None
        self._engine: Any = None
        self._target: Any = None
        self.place = "{}:{}".format(*self._address)

    def fetch(self) -> Fetched:
        self._runner = self._runner or asyncio.Runner(loop_factory=_quiet_loop)
        try:
            return self._runner.run(self._fetch())
        except (OSError, PySnmpError) as error:
            # A new engine forgets the agent's id and clock, which change when it is reset.
            self.close()
            return Fetched({}, str(error) or "it gives no valid answer")

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close_dispatcher()
        if self._runner is not None:
            self._runner.close()
        self._engine = self._runner = None

    async def _fetch(self) -> Fetched:
        if self._engine is None:
            self._target = await self._find_target()
            self._engine = snmp.SnmpEngine()
        layout = self._layout
        oids = await self._oids()
        answers = await self._get(oids.values())
        raw, problem = {}, None
        for place, oid in oids.items():
            is_text = layout.values[place.name].type == "text"
            if (number := _number(answers[oid], is_text=is_text)) is not None:
                raw[place] = number
            elif problem is None:
                problem = f"OID {oid} ({place}) {_why_no_number(answers[oid], is_text=is_text)}"
        return Fetched(raw, problem)

    async def _oids(self) -> dict[Place, str]:
        """A table that has a row 0 keeps everything one row earlier.

        That is asked each time, because the tables of a monitor that is starting may be empty.
        """
        layout = self._layout
        oids = {place: layout.oid(place) for place in layout.places}
        if layout.map.rows_may_start_at_0:
            rows_0 = {place: oid for place in oids if (oid := layout.oid_of_row_0(place))}
            answers = await self._get(rows_0.values())
            for table in ([p for p in rows_0 if p.jar], [p for p in rows_0 if not p.jar]):
                if any(_exists(answers[rows_0[place]]) for place in table):
                    oids |= {place: layout.oid(place, first_row=0) for place in table}
        return oids

    async def _find_target(self) -> Any:
        try:
            IPv6Address(self._address[0])
        except ValueError:
            kind = snmp.UdpTransportTarget
        else:
            kind = snmp.Udp6TransportTarget
        try:
            return await kind.create(self._address, self._settings.timeout_s, _RETRIES)
        except PySnmpError:
            raise OSError("its name cannot be found") from None

    async def _get(self, oids: Iterable[str]) -> dict[str, Any]:
        answers: dict[str, Any] = {}
        left = list(dict.fromkeys(oids))
        while asked := left[: self._max_oids]:
            if (got := await self._request(asked)) is None:
                self._max_oids = len(asked) // 2
            else:
                answers |= got
                del left[: len(asked)]
        return answers

    async def _request(self, oids: Sequence[str]) -> dict[str, Any] | None:
        """One GET. None if the agent finds the request too big."""
        for oid in set(oids) - self._objects.keys():
            self._objects[oid] = snmp.ObjectType(snmp.ObjectIdentity(oid))
        await asyncio.sleep(self._settings.gap_s)
        # pysnmp has its own timeouts, but a malformed answer can end them and give no result.
        async with asyncio.timeout(4 * (_RETRIES + 1) * self._settings.timeout_s + 1):
            failure, status, _, bindings = await snmp.get_cmd(
                self._engine,
                self._login,
                self._target,
                self._context,
                *(self._objects[oid] for oid in oids),
                lookupMib=False,
            )
        if isinstance(failure, errind.RequestTimedOut):
            secret = "community" if self._settings.community else "context and privacy settings"
            raise OSError(f"it does not answer; check its address and the {secret}")
        if failure:
            raise OSError(f"{failure}; check the username, the passwords and their protocols")
        if status == _TOO_BIG and len(oids) > 1:
            return None
        if status:
            raise OSError(f"it refuses the request ({status.prettyPrint()})")
        if [str(oid) for oid, _ in bindings] != list(oids):
            raise OSError("it answers with other OIDs than were asked for")
        return {oid: answer for oid, (_, answer) in zip(oids, bindings, strict=True)}


def _quiet_loop() -> asyncio.AbstractEventLoop:
    """pysnmp raises in the loop for some malformed packets. The request's fault says it once."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda _, context: log.debug("SNMP: %s", context))
    return loop


def _login(settings: Monitor) -> Any:
    if settings.community:
        return snmp.CommunityData("monitor", settings.community.read().encode())
    auth = _password(settings.auth_password, "auth_password")
    privacy = _password(settings.privacy_password, "privacy_password")
    return snmp.UsmUserData(
        str(settings.username).encode(),
        auth,
        privacy,
        _AUTH[settings.auth_protocol] if auth else snmp.USM_AUTH_NONE,
        _PRIVACY[settings.privacy_protocol] if privacy else snmp.USM_PRIV_NONE,
    )


def _password(secret: Secret | None, setting: str) -> bytes | None:
    password = secret.read().encode() if secret else None
    if password and len(password) < _SHORTEST_PASSWORD:
        raise SiteError(f"monitor.{setting}: SNMP needs at least {_SHORTEST_PASSWORD} characters")
    return password


def _exists(answer: Any) -> bool:
    return not isinstance(answer, snmp.NoSuchObject | snmp.NoSuchInstance | snmp.EndOfMibView)


def _number(answer: Any, *, is_text: bool) -> float | None:
    if answer.tagSet in _INTEGER_TAGS:
        return float(answer) if abs(int(answer)) < 2**64 else None
    if is_text and answer.tagSet == snmp.OctetString.tagSet:
        found = _NUMBER_IN_TEXT.fullmatch(answer.asOctets())
        return float(found[1]) if found else None
    return None


def _why_no_number(answer: Any, *, is_text: bool) -> str:
    if not _exists(answer):
        return "does not exist"
    if answer.tagSet == snmp.OctetString.tagSet and not is_text:
        return 'holds text; give it type = "text" in the map'
    return "holds no number"
