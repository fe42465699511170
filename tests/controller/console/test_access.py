"""Who is let in, and what no one may do."""

import asyncio
import logging
import socket
import ssl
import stat

import pytest
import trustme
from aiohttp.test_utils import make_mocked_request

from jarwatch_controller.app import build_controller
from jarwatch_controller.console import middleware, read_token
from jarwatch_controller.console.access import PASS_S, Access
from jarwatch_schemas.site.console import Http
from jarwatch_schemas.site.errors import SiteError
from tests.support.console import console_site, serving
from tests.support.waiting import until

TOKEN = "correct-horse-battery"
MAINTENANCE = "/api/cabinets/ups1/commands/maintenance"
READS = [
    "/api/site",
    "/api/fleet",
    "/api/events",
    "/api/commands",
    "/api/cabinets/ups1",
    "/api/cabinets/ups1/journal",
    "/api/cabinets/ups1/history",
    "/api/alarms",
    "/api/event-log",
    "/api/event-log.csv",
    "/api/replacements",
    "/api/replacements.csv",
    "/api/cabinets/ups1/register",
    "/api/cabinets/ups1/register.csv",
    "/api/cabinets/ups1/trends",
    "/api/cabinets/ups1/trends.csv",
    "/reports",
    "/reports/ups1",
    "/reports/ups1/inspection",
    "/metrics",
]


def in_maintenance(served):
    return served.controller.cabinets["ups1"].state.maintenance


def test_a_token_is_made_once_kept_private_and_never_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    site = console_site(tmp_path, 1)
    path = site.data_dir / "console-token"
    token = read_token(site)
    assert read_token(site) == token == path.read_text().strip()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert str(path) in caplog.text and token not in caplog.text


@pytest.mark.parametrize("damaged", [b"", b"\0" * 23, b"\xff" * 23, b"short"])
def test_a_damaged_token_file_is_replaced_and_never_used(tmp_path, damaged):
    site = console_site(tmp_path, 1)
    first = read_token(site)
    (site.data_dir / "console-token").write_bytes(damaged)
    assert len(second := read_token(site)) >= 16 and second != first


def test_the_site_files_token_is_used_unless_it_is_easy_to_guess(tmp_path):
    site = console_site(tmp_path, 1, http={"token": {"file": "secret"}})
    (tmp_path / "secret").write_text(TOKEN)
    assert read_token(site) == TOKEN
    (tmp_path / "secret").write_text("hunter2")
    with pytest.raises(SiteError, match="at least 16") as refusal:
        read_token(site)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.failure(23)
async def test_a_disk_that_cannot_keep_the_token_stops_only_commands(tmp_path, broker):
    site = console_site(tmp_path, broker.port)
    (site.data_dir / "console-token").mkdir(parents=True)
    async with serving(site) as served:
        await served.feed("ups1")
        shown = await served.json_when("/api/cabinets/ups1", lambda cabinet: cabinet["alarms"])
        refused = await served.ask("POST", MAINTENANCE, headers={"Authorization": "Bearer "})
    assert "accepts no commands" in shown["alarms"][0]["message"]
    assert refused.status == 401


async def test_a_command_needs_the_token_and_the_consoles_own_page(served):
    await served.feed("ups1")
    for headers, status in [
        ({}, 401),
        ({"Authorization": "Bearer " + "x" * 22}, 401),
        ({"Authorization": "Bearer ünïcode"}, 401),
        (served.bearer | {"Origin": "http://elsewhere.test"}, 403),
        (served.bearer | {"Origin": "null"}, 403),
        (served.bearer | {"Sec-Fetch-Site": "cross-site"}, 403),
        (served.bearer | {"Sec-Fetch-Site": "same-site"}, 403),
    ]:
        assert (await served.ask("POST", MAINTENANCE, headers=headers)).status == status, headers
    assert await served.status(MAINTENANCE, headers=served.bearer) == 405
    preflight = await served.ask("OPTIONS", MAINTENANCE, headers={"Origin": "http://other.test"})
    assert "Access-Control-Allow-Origin" not in preflight.headers
    assert not in_maintenance(served)

    own = {"Origin": f"http://127.0.0.1:{served.controller.site.http.port}"}
    assert (await served.ask("POST", MAINTENANCE, headers=served.bearer | own)).status == 200
    assert in_maintenance(served)


async def test_reading_is_free_only_under_a_loopback_name(served):
    for path in READS:
        assert await served.status(path) == 200, path
        assert await served.status(path, headers={"Host": "rebound.test"}) == 401, path
    for headers, status in [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Host": "127.0.0.1.rebound.test"}, 401),
        ({"Host": "localhost.rebound.test"}, 401),
        ({"X-Forwarded-For": "192.0.2.1"}, 401),
        (served.bearer | {"Host": "ups.test"}, 200),
    ]:
        assert await served.status("/api/fleet", headers=headers) == status, headers


def test_beyond_loopback_a_loopback_name_is_not_enough():
    access = Access(lambda: Http(host="0.0.0.0"), TOKEN)
    headers = {"Host": "localhost"}
    assert not access.may_read(make_mocked_request("GET", "/api/fleet", headers))
    headers["Authorization"] = f"Bearer {TOKEN}"
    assert access.may_read(make_mocked_request("GET", "/api/fleet", headers))


async def test_a_private_console_shows_only_its_empty_page_without_the_token(tmp_path, broker):
    async with serving(console_site(tmp_path, broker.port, http={"private": True})) as served:
        for path in READS:
            assert await served.status(path) == 401, path
            assert await served.status(path, headers=served.bearer) == 200, path
        assert await served.status("/") == await served.status("/static/main.js") == 200

        link = "/" + (await served.json("/api/cabinets/ups1", headers=served.bearer))["report"]
        assert await served.status(link) == 200
        assert await served.status(link.replace("ups1", "ups2")) == 401
        assert await served.status(link.replace("/reports", "/api/cabinets")) == 401


def test_a_reports_pass_expires():
    access = Access(Http, TOKEN)
    request = make_mocked_request("GET", "/" + access.link("/reports/a", 0))
    assert access.has_pass(request, 2 * PASS_S - 1)
    assert not access.has_pass(request, 2 * PASS_S)


async def test_only_the_consoles_own_files_are_served_under_a_strict_policy(served):
    policy = (await served.ask("GET", "/")).headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    assert await served.status("/static/..%2Faccess.py") == 404


async def test_a_large_body_is_refused_unread(served):
    note = {"note": "x" * 20_000}
    assert (await served.ask("POST", MAINTENANCE, headers=served.bearer, json=note)).status == 413
    assert not in_maintenance(served)


async def test_readers_without_the_token_cannot_block_its_holder(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(middleware, "READS_PER_S", 0.001)
    monkeypatch.setattr(middleware, "READ_BURST", 3)
    async with serving(console_site(tmp_path, broker.port)) as served:
        assert [await served.status("/api/fleet") for _ in range(4)] == [200, 200, 200, 429]
        assert await served.status("/api/fleet", headers=served.bearer) == 200


async def test_idle_connections_give_way_to_new_ones(tmp_path, broker):
    site = console_site(tmp_path, broker.port, http={"max_connections": 8})
    async with serving(site) as served:
        idle = [await asyncio.open_connection("127.0.0.1", site.http.port) for _ in range(20)]
        assert await served.status("/api/fleet") == 200
        await until(lambda: sum(not reader.at_eof() for reader, _ in idle) <= 8)
        assert not idle[-1][0].at_eof()
        for _, writer in idle:
            writer.close()


async def test_a_malformed_request_is_not_quoted_in_the_log(served, caplog):
    reader, writer = await asyncio.open_connection("127.0.0.1", served.controller.site.http.port)
    writer.write(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
    assert b" 400 " in await reader.readline()
    writer.close()
    assert TOKEN not in caplog.text


async def test_it_serves_https_with_a_certificate(tmp_path, broker):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    certificate = authority.issue_cert("127.0.0.1")
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "console.pem")
    site = console_site(tmp_path, broker.port, http={"cert_file": "console.pem"})
    async with serving(site, scheme="https") as served:
        assert await served.status("/api/fleet", ssl=trust) == 200


async def test_a_port_in_use_or_a_missing_certificate_names_the_setting(tmp_path, broker):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site = console_site(tmp_path, broker.port, http={"port": taken.getsockname()[1]})
        with pytest.raises(SiteError, match=r"already in use; change http\.host or http\.port"):
            await build_controller(site).run()
    site = console_site(tmp_path, broker.port, http={"cert_file": "none.pem"})
    with pytest.raises(SiteError, match=r"http\.cert_file: cannot load .*none\.pem"):
        await build_controller(site).run()
