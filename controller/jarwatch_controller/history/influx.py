"""Talk to InfluxDB 1.x or 2.x, whichever the server says that it is."""

import json
import logging
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
from influxdb_client.client.influxdb_client_async import InfluxDBClientAsync

from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.history import Influx

log = logging.getLogger(__name__)

LIFETIME = "lifetime"
"""The retention policy that never expires. On 2.x it is the bucket `<bucket>/lifetime`, which
InfluxQL knows by the same name."""

_TIMEOUT_MS = 30_000
_LONGEST_WAIT_S = 300
_YEAR_S = 52 * 7 * 86_400
_ABOUT_THE_DATA = (400, 413, 422)
_PROBE = b"system probe=1\n"


class InfluxError(Exception):
    """The server cannot be reached or will not serve. The text holds no secret."""

    def __init__(self, message: str, status: int | None = None, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.status = status
        self.wait_s = wait_s
        """How long the server asks to be left alone."""


def identifier(name: str) -> str:
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


@asynccontextmanager
async def connect(settings: Influx) -> AsyncIterator["InfluxServer"]:
    try:
        token = settings.token.read() if settings.token else None
        client = InfluxDBClientAsync(
            settings.url,
            token=token,
            timeout=_TIMEOUT_MS,
            auth_basic=":" in (token or ""),
            ssl_ca_cert=settings.ca_file,
            allow_redirects=False,
        )
    except SiteError as error:
        raise InfluxError(f"influxdb.token: {error}") from None
    except OSError as error:
        raise InfluxError(f"cannot load {settings.ca_file}: {error.strerror or error}") from None
    async with client:
        server = InfluxServer(client, settings, token)
        await server.identify()
        yield server


class InfluxServer:
    """One connection to InfluxDB. It hides the differences between 1.x and 2.x."""

    def __init__(self, client: InfluxDBClientAsync, settings: Influx, token: str | None) -> None:
        self.is_v1 = False
        self.refusal = ""
        """Why the server last refused a point."""
        self._client = client
        self._settings = settings
        self._token = token
        self._has_v1_login = ":" in (token or "")
        self._org = settings.org
        self._prepared = True

    async def identify(self) -> None:
        _, headers = await self._call("GET", "/ping")
        self.is_v1 = headers.get("X-Influxdb-Version", "").lstrip("v").startswith("1.")

    async def prepare(self) -> None:
        """Create what is missing. Never change a retention: a shorter one would delete data."""
        if self._has_v1_login and not self.is_v1:
            self._prepared = False  # 2.x would refuse it at /api/v2, and log that.
            return
        try:
            await (self._prepare_v1() if self.is_v1 else self._prepare_v2())
        except InfluxError as error:
            if error.status is None or error.status >= 500 or error.status == 429:
                raise
            self._prepared = False  # An account that may only write is normal.
            log.info("cannot check or create InfluxDB's buckets: %s", error)

    async def write(self, lines: bytes, *, lifetime: bool = False) -> int:
        """Store every line that the server will take, and return how many it would not."""
        try:
            return await self._write_some(lines, lifetime, probed=False)
        except InfluxError as error:
            missing = error.status in (401, 403, 404) or "not found" in str(error)
            if not (lifetime and missing and not self._prepared):
                raise
        # There is no lifetime bucket. Use the normal one, so that later writes are not blocked.
        return await self._write_some(lines, False, probed=False)

    async def query(self, statement: str) -> list[dict[str, Any]]:
        """The series that one InfluxQL statement gives, with times in milliseconds."""
        asked = {"db": self._settings.bucket, "q": statement, "epoch": "ms"}
        method = "POST" if statement.startswith("CREATE") else "GET"
        results = (await self._json(method, "/query", asked)).get("results") or [{}]
        if error := results[0].get("error"):
            raise InfluxError(self._scrubbed(error), 400)
        if results[0].get("partial"):
            raise InfluxError("its answer was cut short by max-row-limit", 400)
        return results[0].get("series", [])  # type: ignore[no-any-return]

    async def _prepare_v1(self) -> None:
        bucket, days = self._settings.bucket, self._settings.retention_days
        name = identifier(bucket)
        if bucket not in await self._names("SHOW DATABASES"):
            await self.query(f'CREATE DATABASE {name} WITH DURATION {days}d NAME "autogen"')
        if LIFETIME not in await self._names(f"SHOW RETENTION POLICIES ON {name}"):
            await self.query(
                f"CREATE RETENTION POLICY {LIFETIME} ON {name} DURATION INF REPLICATION 1 "
                f"SHARD DURATION {_YEAR_S}s"
            )

    async def _names(self, statement: str) -> list[str]:
        return [row[0] for found in await self.query(statement) for row in found.get("values", [])]

    async def _prepare_v2(self) -> None:
        asked = {"org": self._org} if self._org else {}
        orgs = (await self._json("GET", "/api/v2/orgs", asked)).get("orgs") or []
        if len(orgs) != 1:
            raise InfluxError(f"the token sees {len(orgs)} organisations; set influxdb.org", 400)
        self._org, org_id = orgs[0]["name"], orgs[0]["id"]
        rules = {
            False: {"everySeconds": self._settings.retention_days * 86_400},
            True: {"everySeconds": 0, "shardGroupDurationSeconds": _YEAR_S},
        }
        for lifetime, rule in rules.items():
            bucket = {"orgID": org_id, "name": self._bucket(lifetime)}
            if not await self._has_bucket(bucket):
                body = bucket | {"retentionRules": [{"type": "expire", **rule}]}
                await self._call("POST", "/api/v2/buckets", body=body)

    async def _has_bucket(self, bucket: Mapping[str, str]) -> bool:
        try:
            return bool((await self._json("GET", "/api/v2/buckets", bucket)).get("buckets"))
        except InfluxError as error:
            if error.status != 404:
                raise
            return False

    def _bucket(self, lifetime: bool) -> str:
        return f"{self._settings.bucket}/{LIFETIME}" if lifetime else self._settings.bucket

    async def _write_some(self, lines: bytes, lifetime: bool, *, probed: bool) -> int:
        try:
            await self._post(lines, lifetime)
        except InfluxError as error:
            if error.status not in _ABOUT_THE_DATA:
                raise
            self.refusal = str(error)[:200]
            if "partial write" in str(error):  # The good lines were stored.
                dropped = re.search(r"dropped=(\d+)", str(error))
                return max(int(dropped[1]) if dropped else 0, str(error).count("unable to"), 1)
        else:
            return 0
        if not probed:
            # If it refuses even this valid point, the server is at fault: raise, and drop nothing.
            await self._post(_PROBE, False)
        half = lines.find(b"\n", len(lines) // 2, -1) + 1 or lines.rfind(b"\n", 0, -1) + 1
        if not half:
            return 1
        refused = await self._write_some(lines[:half], lifetime, probed=True)
        return refused + await self._write_some(lines[half:], lifetime, probed=True)

    async def _post(self, lines: bytes, lifetime: bool) -> None:
        if self.is_v1 or self._has_v1_login:  # 2.x takes a 1.x login only at /write.
            place = {"db": self._settings.bucket} | ({"rp": LIFETIME} if lifetime else {})
            await self._call("POST", "/write", place, lines)
        else:
            place = {"org": self._org or "", "bucket": self._bucket(lifetime), "precision": "ns"}
            await self._call("POST", "/api/v2/write", place, lines)

    async def _json(self, method: str, path: str, query: Mapping[str, str]) -> dict[str, Any]:
        text, _ = await self._call(method, path, query)
        if (answer := _object(text)) is None:
            raise InfluxError(f"{path} does not answer as InfluxDB does", 400)
        return answer

    async def _call(
        self, method: str, path: str, query: Mapping[str, str] | None = None, body: object = None
    ) -> tuple[str, Mapping[str, str]]:
        """A raw HTTP call, because 1.x answers the client library's typed calls with 404."""
        kind = "text/plain; charset=utf-8" if isinstance(body, bytes) else "application/json"
        try:
            response = await self._client.api_client.call_api(
                path,
                method,
                query_params=list((query or {}).items()),
                header_params={"Content-Type": kind, "Accept": "application/json"},
                body=body,
                _preload_content=False,
            )
            async with response:
                text = (await response.read()).decode(errors="replace")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise InfluxError(self._scrubbed(str(error) or "it did not answer in time")) from None
        if response.status >= 300:
            answer = _object(text) or {}
            reason = answer.get("error") or answer.get("message") or text
            asked_s = re.fullmatch(r"[0-9]{1,9}", response.headers.get("Retry-After", ""))
            raise InfluxError(
                f"HTTP {response.status}: {self._scrubbed(reason)}",
                response.status,
                min(int(asked_s[0]), _LONGEST_WAIT_S) if asked_s else 0,
            )
        return text, response.headers

    def _scrubbed(self, reason: object) -> str:
        text = str(reason).replace(self._token, "…") if self._token else str(reason)
        return " ".join(text.split())


def _object(text: str) -> dict[str, Any] | None:
    try:
        answer = json.loads(text)
    except ValueError:
        return None
    return answer if isinstance(answer, dict) else None
