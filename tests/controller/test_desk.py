import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jarwatch_schemas.commands import COMMAND_BURST, COMMANDS, Reply
from tests.support.bench import Bench
from tests.support.frames import make_spec


def make_bench(**options):
    bench = Bench(make_spec(2, charge_mode="four_state"), **options)
    bench.step()
    return bench


def take(bench, name, payload=b"", **options):
    return bench.desk.take(name, payload, bench.now, source="test", **options).reply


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
        ("shutdown", b" " * 5000, {}, "too_large"),
        ("replace_jar", b'{"jar": 3}', {}, "invalid"),
        ("set_mode", b'{"mode": "manual", "load": [1]}', {}, "unsupported"),
    ],
)
def test_a_refused_command_has_its_code_and_changes_nothing(name, payload, options, code):
    bench = make_bench()
    before = bench.cabinet.memory()
    reply = take(bench, name, payload, **options)
    assert (reply.ok, reply.code) == (False, code)
    assert bench.cabinet.memory() == before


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
    bench.step()
    assert take(bench, "status").ok


@pytest.mark.parametrize(
    ("options", "name", "reason"),
    [
        ({"ambient_c": 38.0}, "equalize", "equalize only below"),
        ({"soc": 0.6}, "battery_test", "not full"),
    ],
)
def test_an_unsafe_command_is_refused_with_the_reason(options, name, reason):
    reply = make_bench(**options).command(name)
    assert (reply.code, reason in reply.message) == ("unsafe", True)


def test_maintenance_expires_even_while_the_edge_is_switched_off():
    bench = make_bench()
    bench.command("maintenance", duration_s=600)
    bench.linked = False
    bench.run(590, 10)
    assert bench.state.maintenance
    bench.run(30, 10)
    assert not bench.state.maintenance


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


FIELDS = sorted({field for model in COMMANDS.values() for field in model.model_fields})
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just("manual"),
    st.lists,
)
objects = st.dictionaries(st.sampled_from(FIELDS), values, max_size=3).map(json.dumps)


@settings(max_examples=50)
@given(st.lists(st.tuples(st.sampled_from(list(COMMANDS)), st.binary() | objects.map(str.encode))))
def test_any_payload_gets_a_reply_and_leaves_a_state_that_can_be_saved(commands):
    bench = make_bench()
    for name, payload in commands:
        reply = take(bench, name, payload)
        assert Reply.model_validate_json(reply.encode()).command == name
        bench.step()
    bench.restart_controller()
    bench.step()
    assert bench.state.status == "online"
