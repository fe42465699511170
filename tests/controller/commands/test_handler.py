import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jarwatch_controller.commands.handler import REPLIES_KEPT, CommandHandler, site_allowance
from jarwatch_schemas.commands import COMMAND_BURST, COMMANDS, SITE_COMMAND_BURST, Reply
from tests.support.bad_input import JUNK, spoiled
from tests.support.bench import Bench
from tests.support.frames import make_spec


def make_bench(**options):
    bench = Bench(make_spec(2, charge_mode="four_state"), **options)
    bench.step()
    return bench


def take(bench, name, payload=b"", **options):
    return bench.handler.take(name, payload, bench.now, source="test", **options).reply


@pytest.mark.failure(19)
@pytest.mark.parametrize(
    ("name", "payload", "options", "code"),
    [
        ("shutdown", b"", {"retained": True}, "retained"),
        ("shutdown", b'{"expires_at": "2020-01-01T00:00:00Z"}', {}, "expired"),
        ("shutdown", b'{"expires_at": "2099-01-01T00:00:00"}', {}, "invalid"),
        ("shutdwon", b"", {}, "unknown_command"),
        ("shutdown", b'{"delay": 600}', {}, "invalid"),
        ("shutdown", b"[]", {}, "invalid"),
        ("shutdown", b"[" * 4000, {}, "invalid"),
        ("shutdown", b'{"delay_s": NaN}', {}, "invalid"),
        ("shutdown", b'{"delay_s": -1}', {}, "invalid"),
        ("shutdown", b'{"note": "\\ud800"}', {}, "invalid"),
        ("shutdown", b'{"delay_s": true}', {}, "invalid"),
        ("shutdown", b'{"delay_s": false}', {}, "invalid"),
        ("set_mode", b'{"mode": "manual", "load": [true]}', {}, "invalid"),
        ("limit_charge_current", b'{"current_a": 1e308}', {}, "invalid"),
        ("acknowledge", b'{"jar": 301}', {}, "invalid"),
        ("shutdown", b" " * 5000, {}, "too_large"),
        ("shutdown", json.dumps(dict.fromkeys(range(33))).encode(), {}, "too_large"),
        ("replace_jar", b'{"jar": 3}', {}, "invalid"),
        ("set_mode", b'{"mode": "manual", "load": [1]}', {}, "unsupported"),
    ],
)
def test_a_refused_command_has_its_code_and_changes_nothing(name, payload, options, code):
    bench = make_bench()
    before = bench.cabinet.memory()
    reply = take(bench, name, payload, **options)
    assert (reply.ok, reply.code) == (False, code)
    assert reply.message.lower().count("refused") == 1
    assert bench.cabinet.memory() == before


@pytest.mark.parametrize(
    ("name", "fields", "problem"),
    [
        ("shutdown", {"delay_s": -1}, "delay_s must be at least 0"),
        ("shutdown", {"delay_s": 1e6}, "delay_s must be at most 86400"),
        ("shutdown", {"delay_s": "soon"}, "delay_s must be a number"),
        ("shutdown", {"delay_s": float("nan")}, "delay_s must be a finite number"),
        ("shutdown", {"delay_s": True}, "delay_s must not be true or false"),
        ("shutdown", {"stay_off": 7}, "stay_off must be true or false"),
        ("shutdown", {"id": [], "note": []}, "id must be text; note must be text"),
        ("equalize", {"duration_s": 0}, "duration_s must be more than 0"),
        ("replace_jar", {}, "jar is missing"),
        ("replace_jar", {"jar": 1.5}, "jar must be a whole number"),
        ("set_mode", {"mode": "off"}, "mode must be 'manual' or 'automatic'"),
        ("set_mode", {"mode": "manual", "load": 1}, "load must be a list"),
        ("set_mode", {"mode": "manual", "load": [1] * 33}, "load must have at most 32 items"),
        (
            "float",
            {"expires_at": "2099-01-01T00:00:00"},
            "expires_at must be a time with its zone, such as 2026-03-01T10:00:00Z",
        ),
    ],
)
def test_a_wrong_argument_is_explained_in_plain_words(name, fields, problem):
    reply = take(make_bench(), name, json.dumps(fields).encode())
    assert reply.message == f"Command refused. Correct it and send it again: {problem}."


@pytest.mark.slow
@pytest.mark.failure(19)
def test_a_repeated_id_gets_the_first_reply_across_a_restart_and_much_polling():
    bench = make_bench()
    first = bench.command("inhibit_charge", id="once", duration_s=10)
    for number in range(1500):
        bench.step()
        bench.command("status", id=f"poll {number}")
    bench.restart_controller()
    bench.step()
    assert bench.command("inhibit_charge", id="once", duration_s=10) == first
    assert bench.state.stage == "float"


def test_commands_beyond_the_rate_are_refused_until_it_has_passed():
    bench = make_bench()
    codes = [take(bench, "status").code for _ in range(COMMAND_BURST + 1)]
    assert codes == ["ok"] * COMMAND_BURST + ["rate_limited"]
    assert take(bench, "shutdown").ok, "the load's commands have an allowance of their own"
    bench.step()
    assert take(bench, "status").ok


def test_a_flood_over_many_cabinets_is_capped_and_keeps_out_no_other_command():
    bench, shared = make_bench(), site_allowance()
    quiet, *flooded = (CommandHandler(bench.cabinet, shared=shared) for _ in range(81))

    def ask(handler, name="status"):
        return handler.take(name, b"", bench.now, source="test").reply

    replies = [ask(handler) for _ in range(COMMAND_BURST) for handler in flooded]
    assert SITE_COMMAND_BURST <= sum(reply.ok for reply in replies) < len(replies) / 2
    assert {each.message for each in replies if not each.ok} >= {
        "Command refused. A site accepts at most 200 commands per second. "
        "Try again in a few seconds."
    }
    assert ask(quiet).ok
    assert ask(flooded[0], "shutdown").ok


@pytest.mark.parametrize(("name", "payload"), [("shutdown", b"["), ("no", b"")])
def test_junk_is_recorded_but_does_not_save_the_cabinet(name, payload):
    bench = make_bench()
    out = bench.handler.take(name, payload, bench.now, source="test").out
    assert ([message.code for _, message in out.publications], out.save) == ([name], False)


def test_endless_ids_take_bounded_room():
    bench, sizes = make_bench(), []
    for number in range(2 * REPLIES_KEPT):
        bench.now_s += 1
        assert bench.command("acknowledge", id=f"{number:04}").ok
        if (number + 1) % REPLIES_KEPT == 0:
            sizes.append(len(bench.handler.memory()))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("options", "name", "reason"),
    [
        ({"ambient_c": 38.0}, "equalize", "°C. Let it cool below 35 °C."),
        ({"soc": 0.6}, "battery_test", "Test refused: the battery is not full. Try again when"),
    ],
)
def test_an_unsafe_command_is_refused_with_the_reason(options, name, reason):
    reply = make_bench(**options).command(name)
    assert (reply.code, reason in reply.message) == ("unsafe", True)


def test_a_refused_test_says_when_to_try_again():
    bench = make_bench()
    bench.run(600, 5)
    assert bench.command("battery_test", duration_s=60).ok
    bench.run(120)
    bench.plant.mains = False
    bench.run(300, 5)
    bench.plant.mains = True
    bench.run(10)
    soc_pct = bench.cabinet.logic.monitor.latest.estimate.soc_pct
    assert f"not full ({int(soc_pct)}%)" in bench.command("battery_test").message
    waits = []
    while not (reply := bench.command("battery_test")).ok:
        assert bench.now_s < 86_400, reply.message
        if found := re.search(r"on float for at least (\d+) min more", reply.message):
            waits.append((bench.now_s, int(found[1])))
        bench.run(60, 20)
    assert (max(minutes for _, minutes in waits), waits[-1][1]) == (30, 1)
    assert all(bench.now_s - said_s > 60 * (minutes - 1) for said_s, minutes in waits)


def test_maintenance_expires_even_while_the_edge_is_switched_off():
    bench = make_bench()
    bench.command("maintenance", duration_s=600)
    bench.linked = False
    bench.run(590, 10)
    assert bench.state.maintenance
    bench.run(30, 10)
    assert not bench.state.maintenance


@pytest.mark.parametrize(
    ("duration_s", "text"),
    [(90, "90 s"), (120, "2 min"), (7199.6, "2 h"), (5400, "1 h 30 min"), (3601, "1 h 1 s")],
)
def test_a_reply_gives_a_duration_in_hours_and_minutes(duration_s, text):
    reply = make_bench().command("maintenance", duration_s=duration_s)
    assert reply.message == f"Notifications are off for {text}. Protection continues"


def test_a_field_from_a_later_release_is_ignored():
    assert make_bench().command("float", priority=3).ok


@pytest.mark.failure(19)
def test_a_shutdown_that_could_not_be_delivered_never_acts_late():
    bench = make_bench()
    bench.linked = False
    assert bench.command("shutdown").ok
    bench.run(3 * 3600, 60)
    bench.linked = True
    bench.run(10)
    assert bench.plant.hosts == "running"
    assert any("was dropped" in event.message for event in bench.events)


def test_a_second_shutdown_brings_the_first_forward_and_does_not_weaken_it():
    bench = make_bench()
    bench.command("shutdown", delay_s=600)
    bench.command("shutdown", stay_off=False)
    bench.run(590, 5)
    assert bench.plant.hosts == "off"


def test_a_shutdown_that_does_not_stay_off_ends_in_a_power_cycle():
    bench = make_bench()
    bench.command("shutdown", stay_off=False)
    for hosts in ("halted", "off", "running"):
        bench.run_until(lambda: bench.plant.hosts == hosts, 200)  # noqa: B023
    bench.run(600, 5)
    assert (bench.actions, bench.plant.hosts) == (["shutdown", "restore"], "running")


GOOD = {"delay_s": 60, "stay_off": False, "duration_s": 60, "current_a": 1.0, "mode": "manual"}
GOOD |= {"code": "jar_hot", "string": "a", "jar": 1, "id": "1", "note": ""}
GOOD |= {"expires_at": "2099-01-01T00:00:00Z", "baseline_mohm": [5.0], "serial": "S1"}


def payloads(model):
    good = {field: value for field, value in GOOD.items() if field in model.model_fields}
    return spoiled(good) | spoiled(good | {"id": None}) | st.binary() | st.sampled_from(JUNK)


any_command = st.one_of(st.tuples(st.just(n), payloads(model)) for n, model in COMMANDS.items())


@pytest.mark.slow
@settings(max_examples=100)
@given(st.lists(any_command, min_size=3, max_size=12))
def test_any_payload_gets_a_reply_and_leaves_a_state_that_can_be_saved(commands):
    bench = make_bench()
    for name, payload in commands:
        reply = take(bench, name, payload)
        assert Reply.model_validate_json(reply.encode()).ok is (reply.code == "ok")
        bench.step()
    bench.restart_controller()
    bench.step()
    assert bench.state.status == "online"


def test_a_charger_that_is_slow_to_return_from_an_inhibit_is_no_outage(monkeypatch):
    bench = make_bench(load_w=20.0)
    bench.run(120, dt_s=4)
    bench.command("inhibit_charge", duration_s=3)
    bench.run(2)
    with monkeypatch.context() as slow:
        slow.setattr(bench.plant.charger, "set", lambda *_: None)
        bench.run(5)
        assert bench.plant.terminals.strings["a"].current_a < -0.5
    bench.run(20)
    assert bench.codes("alarm_raised") == []


@pytest.mark.parametrize("restart", [False, True])
def test_a_silence_counts_once_against_an_override(restart):
    bench = make_bench()
    bench.linked = False
    bench.run(900, 30)
    bench.command("maintenance", duration_s=600)
    bench.run(300, 30)
    if restart:
        bench.restart_controller()
    bench.linked = True
    assert bench.run_until(lambda: not bench.state.maintenance, 600, 10) == pytest.approx(300, 0.1)
