"""What is recorded of each command, and what counts as the same command."""

import json

import pytest

from jarwatch_controller.commands.handler import CommandHandler
from tests.support.bench import Bench
from tests.support.frames import make_spec


@pytest.fixture
def bench():
    bench = Bench(make_spec(2, charge_mode="four_state"))
    bench.step()
    return bench


def give(bench, name, fields, **sender):
    """The reply, and the command's events."""
    payload = json.dumps(fields).encode()
    answer = bench.handler.take(name, payload, bench.now, source="a test", **sender)
    published = answer.out.publications
    return answer.reply, [m for leaf, m in published if leaf == "event" and m.kind == "command"]


@pytest.mark.parametrize(
    ("fields", "login", "user", "verified", "words"),
    [
        ({}, None, None, False, "maintenance from a test"),
        ({"user": "ana"}, None, "ana", False, "maintenance by ana (claimed) from a test"),
        ({"user": "ana"}, "bo", "bo", True, "maintenance by bo from a test"),
        ({"user": "ana", "verified": True}, None, "ana", False, "maintenance by ana (claimed)"),
    ],
)
def test_only_a_login_verifies_a_name(bench, fields, login, user, verified, words):
    _, [event] = give(bench, "maintenance", {"duration_s": 9, "note": "n"} | fields, user=login)
    assert event.message.startswith(words)
    assert (event.code, event.time) == ("maintenance", bench.now.wall)
    assert event.detail == {
        "source": "a test",
        "user": user,
        "verified": verified,
        "note": "n",
        "result": "ok",
        "id": None,
        "arguments": {"duration_s": 9, "note": "n"},
    }


def test_a_malformed_command_is_recorded_with_its_user_and_note(bench):
    _, [event] = give(bench, "shutdown", {"delay_s": -1, "user": "ana", "note": "drill"})
    assert [event.detail[key] for key in ("result", "user", "note")] == ["invalid", "ana", "drill"]


def test_a_command_that_a_role_forbids_is_recorded_and_not_carried_out(bench):
    reply, [event] = give(bench, "shutdown", {}, user="bo", refusal="It needs an administrator.")
    bench.run(5)
    assert (reply.code, event.detail["user"], bench.actions) == ("forbidden", "bo", [])


def test_an_alarm_keeps_who_acknowledged_it_first_across_a_restart(bench):
    bench.plant.mains = False
    bench.run(20)
    when = bench.now.wall
    _, [event] = give(bench, "acknowledge", {"note": "generator is coming"}, user="ana")
    assert event.detail["alarms"] == [{"code": "on_battery", "string": None, "jar": None}]
    bench.restart_controller()
    bench.step()
    give(bench, "acknowledge", {"user": "bo"})
    [alarm] = bench.state.alarms
    assert dict(alarm.acknowledgement) == {
        "user": "ana",
        "verified": True,
        "time": when,
        "note": "generator is coming",
    }


@pytest.mark.failure(54)
@pytest.mark.parametrize("fields", [{}, {"id": 1}, {"id": []}])
def test_reading_the_status_is_no_event(bench, fields):
    assert give(bench, "status", fields)[1] == []


@pytest.mark.failure(53)
@pytest.mark.parametrize(
    ("name", "fields", "is_repeat"),
    [
        ("shutdown", {"delay_s": 600}, False),
        ("maintenance", {"duration_s": 0}, False),
        ("maintenance", {"duration_s": 60, "user": "other"}, False),
        ("maintenance", {"duration_s": -1}, False),
        ("maintenance", {"duration_s": 60.0, "note": "again"}, True),
        ("maintenance", {"duration_s": 60, "expires_at": "2020-01-01T00:00:00Z"}, True),
    ],
)
def test_only_the_same_command_under_a_used_id_is_a_repeat(bench, name, fields, is_repeat):
    first, _ = give(bench, "maintenance", {"id": 1, "duration_s": 60})
    bench.restart_controller()
    bench.step()
    reply, events = give(bench, name, {"id": 1} | fields)
    assert (reply.command, len(events)) == (name, 0 if is_repeat else 1)
    assert give(bench, "maintenance", {"id": 1, "duration_s": 60}) == (first, [])


@pytest.mark.failure(53)
def test_a_reply_that_release_1_saved_answers_only_its_own_command(bench):
    saved = {"1": {"id": "1", "command": "shutdown", "ok": True, "code": "ok", "message": "then"}}
    bench.handler = CommandHandler(bench.cabinet, json.dumps(saved).encode())
    assert give(bench, "shutdown", {"id": 1})[0].message == "then"
    assert give(bench, "maintenance", {"id": 1})[0].ok
    assert bench.state.maintenance


def test_forbidden_commands_do_not_use_up_the_allowance_of_a_user_who_may(bench):
    codes = [give(bench, "shutdown", {}, user="bo", refusal="No.")[0].code for _ in range(40)]
    assert (codes[0], codes[-1]) == ("forbidden", "rate_limited")
    assert give(bench, "shutdown", {"delay_s": 60}, user="ana")[0].ok


def test_the_baseline_of_the_largest_cabinet_is_within_the_rate_limit(bench):
    fields = {"baseline_mohm": [3.0], "source": "monitor"}
    assert {give(bench, "set_baseline", fields)[0].code for _ in range(16 * 3)} == {"ok"}
