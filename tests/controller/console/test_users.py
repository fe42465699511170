"""Named users: signing in, the limits on guessing, and what each role may do."""

import stat
from contextlib import closing

import pytest
from typer.testing import CliRunner

from jarwatch.errors import BadInputError
from jarwatch.main import build_app
from jarwatch_controller.console import server, users
from jarwatch_controller.console.access import role_needed
from jarwatch_controller.console.users import Sessions, TooManyGuessesError
from jarwatch_runtime.worker import Worker
from jarwatch_schemas.commands import COMMANDS
from jarwatch_schemas.site.console import Role
from jarwatch_schemas.site.errors import SiteError
from tests.support.console import PASSWORD, USERS, console_site, serving, with_users
from tests.support.frames import make_spec

OPERATOR = USERS["operator"]


class SignIns:
    """The sessions of a site with three users."""

    def __init__(self, folder, worker):
        self.users = dict(console_site(folder, 1, http=with_users(folder)).http.users)
        self.sessions, self._worker = Sessions(lambda: self.users), worker

    async def sign_in(self, password=PASSWORD, *, name=OPERATOR, address="here", now_s=0.0):
        return await self.sessions.sign_in(name, password, address, now_s, self._worker)


@pytest.fixture
def site(tmp_path):
    with closing(Worker("test")) as worker:
        yield SignIns(tmp_path, worker)


async def test_the_command_makes_a_private_hash_that_signs_in_at_once(site, tmp_path):
    (tmp_path / "hash").unlink()
    arguments = ["password", "--out", str(tmp_path / "hash")]
    assert CliRunner().invoke(build_app(), arguments, input=" änother one \r\n").exit_code == 0
    assert (tmp_path / "hash").read_text().startswith("$argon2id$")
    assert stat.S_IMODE((tmp_path / "hash").stat().st_mode) == 0o600
    assert await site.sign_in(" änother one ")
    assert not await site.sign_in()


@pytest.mark.parametrize("typed", [b"", b"too short\n", b"x" * 257, b"\xff" * 12])
def test_the_command_refuses_a_password_that_cannot_be_used(typed):
    result = CliRunner().invoke(build_app(), ["password"], input=typed)
    assert isinstance(result.exception, BadInputError) and not result.stdout


def test_a_password_in_the_site_file_is_refused(tmp_path):
    user = {"role": "viewer", "password_hash": "in the open"}
    with pytest.raises(SiteError, match="keep secrets out of the site file"):
        console_site(tmp_path, 1, http={"users": {"viewer1": user}})


@pytest.mark.parametrize("stored", [PASSWORD, "$argon2id$v=19$broken", ""])
async def test_a_file_that_holds_no_hash_lets_no_one_in_and_is_logged(
    site, tmp_path, stored, caplog
):
    (tmp_path / "hash").write_text(stored)
    assert await site.sign_in() is None
    assert f"http.users.{OPERATOR}.password_hash" in caplog.text and PASSWORD not in caplog.text


async def test_guesses_are_slowed_without_locking_the_user_out_elsewhere(site):
    for _ in range(users.GUESSES_AT_ONCE):
        assert await site.sign_in("a guess") is None
    with pytest.raises(TooManyGuessesError):
        await site.sign_in(now_s=users.GUESS_EVERY_S - 1)
    assert await site.sign_in(address="elsewhere", now_s=users.GUESS_EVERY_S - 1)
    assert await site.sign_in(now_s=users.GUESS_EVERY_S + 1)


async def test_guesses_from_many_addresses_are_slowed_too(site):
    for address in range(users.SITE_GUESSES_AT_ONCE):
        assert await site.sign_in("a guess", address=str(address)) is None
    with pytest.raises(TooManyGuessesError):
        await site.sign_in(address="one more")
    assert await site.sign_in(address="one more", now_s=users.SITE_GUESS_EVERY_S)


async def test_a_session_lasts_while_it_is_used_and_follows_the_site_file(site):
    idle, used = await site.sign_in(), await site.sign_in()
    assert site.sessions.user(used, users.IDLE_S) == (OPERATOR, Role.OPERATOR)
    later_s = users.IDLE_S + 1
    assert site.sessions.user(idle, later_s) is None
    site.users[OPERATOR] = site.users[USERS["viewer"]]
    assert site.sessions.user(used, later_s) == (OPERATOR, Role.VIEWER)
    removed = site.users.pop(OPERATOR)
    site.sessions.drop_removed_users()
    site.users[OPERATOR] = removed
    assert site.sessions.user(used, later_s) is None


async def test_a_new_password_ends_that_users_sessions_only(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(server, "CHECK_HASHES_EVERY_S", 0.01)
    http, own_file = with_users(tmp_path), tmp_path / "own"
    own_file.write_text((tmp_path / "hash").read_text())
    http["users"][OPERATOR]["password_hash"] = {"file": "own"}
    async with serving(console_site(tmp_path, broker.port, http=http)) as served:

        async def ends(headers, change):
            served.session.headers.update(headers)
            assert (await served.json("/api/site"))["user"]["name"] == OPERATOR
            change()
            await served.json_when("/api/site", lambda site: site["user"] is None)

        other, new_hash = await served.headers_of("viewer"), users.hash_password("a new password")
        await ends(await served.headers_of("operator"), lambda: own_file.write_text(new_hash))
        token = (await (await served.sign_in(OPERATOR, "a new password")).json())["token"]
        await ends({"Authorization": f"Bearer {token}"}, own_file.unlink)
        assert (await served.json("/api/site", headers=other))["user"]


async def test_one_users_many_sessions_end_only_that_users_oldest(site):
    other = await site.sign_in(name=USERS["viewer"])
    own = [await site.sign_in(now_s=10.0 * n) for n in range(users.MAX_SESSIONS + 1)]
    open_ones = [bool(site.sessions.user(token, 1000.0)) for token in (other, *own[:2])]
    assert open_ones == [True, False, True]


def test_only_an_administrator_may_drop_a_load():
    def for_administrators(spec):
        return {name for name in COMMANDS if role_needed(name, spec) is Role.ADMINISTRATOR}

    assert for_administrators(make_spec()) == {"shutdown", "restore"}
    bank = make_spec().model_copy(update={"bank": object()})
    assert for_administrators(bank) == {"shutdown", "restore", "set_mode", "inhibit_charge"}
    assert role_needed("a_later_command", make_spec()) is Role.ADMINISTRATOR


async def test_a_session_over_http_reads_is_recorded_and_ends(tmp_path, broker, caplog):
    http = with_users(tmp_path) | {"private": True}
    async with serving(console_site(tmp_path, broker.port, http=http)) as served:
        await served.feed("ups1")
        wrong, unknown = await served.sign_in(OPERATOR, "wrong"), await served.sign_in(PASSWORD)
        assert (wrong.status, await wrong.text()) == (401, await unknown.text())
        assert PASSWORD not in caplog.text
        foreign = {"Sec-Fetch-Site": "cross-site"}
        assert (await served.ask("POST", "/api/session", headers=foreign, json={})).status == 403

        own = await served.headers_of("operator")
        path, claim = "/api/cabinets/ups1/commands/maintenance", {"user": "admin1", "note": "Dust"}
        assert (await served.ask("POST", path, headers=own, json=claim)).status == 200
        served.session.headers.update(own)
        log = await served.json_when("/api/event-log?kinds=command", lambda log: log["events"])
        recorded = log["events"][0]["detail"]
        assert (recorded["user"], recorded["verified"], recorded["note"]) == (
            OPERATOR,
            True,
            "Dust",
        )

        await served.ask("DELETE", "/api/session")
        assert await served.status("/api/fleet") == 401
        statuses = [(await served.sign_in(OPERATOR, "wrong")).status for _ in range(6)]
        assert statuses == [401] * 5 + [429]
        site = await served.json("/api/site", headers=served.bearer)
        assert site["may_command"] and site["user"] == {"name": None, "role": "administrator"}
