"""`jarwatch send` and `jarwatch status`, run as a user runs them."""

import asyncio
import json
import subprocess

import pytest

from jarwatch.loopback import embedded_broker, running
from jarwatch.mqtt_client.fleet_status import gather_fleet
from jarwatch.mqtt_client.status_table import print_states
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.messages import State
from tests.support.live_site import live_site, site_file
from tests.support.observer import Observer
from tests.support.servers import find_program, free_port, mosquitto, run_jarwatch
from tests.support.sites import write_site
from tests.support.waiting import until

SILENCE_S = 4
"""A wait that is meant to run out, but must cover connecting on a starved machine."""


def user_runs(site, command, *arguments):
    return site.meanwhile(asyncio.to_thread(run_jarwatch, command, site.path, *arguments))


async def test_send_reaches_the_charger_and_its_exit_status_tells_the_outcome(tmp_path, broker):
    async with live_site(tmp_path, broker, plant={"soc": 0.5}) as site:
        done = await user_runs(
            site, "send", "ups1", "limit_charge_current", "current_a=0.5", "id=7"
        )
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout.endswith("0.5 A for 1 h. The edge has carried it out.\n")
        assert site.plant.charger.current_a == 0.5

        done = await user_runs(site, "send", "ups1", "battery_test", "--json")
        assert (done.returncode, json.loads(done.stdout)["code"]) == (1, "unsafe")
        assert "Test refused: the battery is not full" in done.stderr
        assert done.stderr.count("refused") == 1

        # Another sender may use the same id for a different command.
        done = await user_runs(
            site, "send", "ups1", "limit_charge_current", "current_a=0.7", "id=7"
        )
        assert (done.returncode, site.plant.charger.current_a) == (0, 0.7)


async def test_status_shows_the_worst_first_and_nothing_as_live_from_a_dead_controller(
    tmp_path, broker
):
    async with live_site(tmp_path, broker, names=("spare", "ups1")) as site:
        await site.drain_weak_jar()
        done = await user_runs(site, "status")
        heading, *rows = done.stdout.splitlines()
        assert (done.returncode, heading.split()[0]) == (0, "Cabinet")
        assert rows[0].split()[:4] == ["ups1", "online", "battery,", "shutting_down"]
        assert "(a 3)" in rows[0] and "battery_low!" in rows[0]
        assert rows[1].split()[:3] == ["spare", "offline", "-"]

        await site.stop_controller()
        done = await user_runs(site, "status", "--json")
        shown = json.loads(done.stdout)
        assert (done.returncode, shown["controller"], shown["cabinets"]["ups1"]) == (
            1,
            "offline",
            None,
        )
        assert shown["last_known"]["ups1"]["power"] == "battery"


@pytest.mark.parametrize(
    ("fields", "shown"),
    [
        ({}, "online"),
        ({"mode": "manual"}, "online, manual"),
        ({"mode": "manual", "maintenance": True}, "online, manual, maintenance"),
    ],
)
def test_status_says_what_holds_scheduled_work(capsys, fields, shown):
    print_states({"ups1": State.model_validate({"status": "online", **fields})})
    assert f"  {shown}  " in capsys.readouterr().out


async def test_send_takes_durations_with_units(tmp_path, broker):
    async with live_site(tmp_path, broker) as site:
        done = await user_runs(site, "send", "ups1", "maintenance", "duration_s=5m", "--timeout=1m")
        plain = await user_runs(site, "send", "ups1", "maintenance", "duration_s=300")
        other = await user_runs(site, "send", "ups1", "maintenance", "duration_s=5")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == plain.stdout != other.stdout


def alarm(severity, acknowledged=False):
    fields = {"code": "jar_hot", "message": "Hot", "advice": "Cool it", "active": True}
    return [{**fields, "severity": severity, "acknowledged": acknowledged}]


def test_status_lists_cabinets_in_the_documented_order(capsys):
    in_order = {
        "z-dropped": {"supply": "disconnected"},
        "y-critical": {"alarms": alarm("critical")},
        "x-acknowledged": {"alarms": alarm("critical", acknowledged=True)},
        "w-offline": {"status": "offline"},
        "v-warning": {"alarms": alarm("warning")},
        "u-short": {"power": "battery", "runtime_s": 120},
        "t-long": {"power": "battery", "runtime_s": 900},
        "ups2": {"runtime_s": 1800},
        "ups10": {"runtime_s": 1800},
    }
    print_states(
        {
            name: State.model_validate({"status": "online", "power": "mains", **in_order[name]})
            for name in sorted(in_order)
        }
    )
    rows = capsys.readouterr().out.splitlines()[1:]
    assert [row.split()[0] for row in rows] == list(in_order)


def test_a_controller_that_left_no_will_is_not_taken_for_alive(tmp_path, broker):
    path = site_file(tmp_path, broker.port)
    with Observer(broker.port) as past:
        past.publish("presence", {"instance": "x", "online": True}, "_controller", retain=True)
        past.publish("state", State(status="online", soc_pct=97), retain=True)
    done = run_jarwatch("status", path, "--timeout", SILENCE_S)
    assert done.returncode == 1
    assert done.stdout.splitlines()[1].split() == ["ups1", "unknown"]
    assert "no controller answers for site hq" in done.stderr

    done = run_jarwatch("send", path, "ups1", "float", "--timeout", SILENCE_S)
    assert (done.returncode, f"no reply within {SILENCE_S} s" in done.stderr) == (1, True)
    assert "add id=" in done.stderr

    done = run_jarwatch("status", path, "--cabinet", "ups1", "--timeout", SILENCE_S)
    assert (done.returncode, "no reply" in done.stderr) == (1, True)
    assert "id=" not in done.stderr, "only `send` takes an id"


@pytest.mark.slow
async def test_status_sees_more_cabinets_than_the_embedded_broker_hands_out_retained(tmp_path):
    with embedded_broker() as port:
        site = write_site(tmp_path, port, cabinets=[f"ups{number}" for number in range(150)])
        controller = Controller(site)
        async with running(controller.run()):
            await until(lambda: all(c.state.time for c in controller.cabinets.values()))
            fleet = await gather_fleet(site, timeout_s=60, username=None)
    assert fleet.live
    assert sum(state is not None for state in fleet.states.values()) == 150


def test_a_broker_that_is_down_or_refuses_the_login_is_one_line(tmp_path, monkeypatch):
    done = run_jarwatch("status", site_file(tmp_path, free_port()))
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert "cannot reach the MQTT broker at 127.0.0.1" in line

    passwords = tmp_path / "passwords"
    passwords.write_text("bms:right\n")
    subprocess.run([find_program("mosquitto_passwd"), "-U", passwords], check=True)
    with mosquitto(tmp_path, f"password_file {passwords}") as broker:
        path = site_file(tmp_path, broker.port)
        for password, wait_s, problem in (
            ("wrong", 60, "Not authorized"),
            ("right", SILENCE_S, "no reply"),
        ):
            monkeypatch.setenv("JARWATCH_PASSWORD", password)
            done = run_jarwatch(
                "send", path, "ups1", "status", "--username=bms", f"--timeout={wait_s}"
            )
            assert (done.returncode, problem in done.stderr) == (1, True), done.stderr
