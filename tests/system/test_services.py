"""`jarwatch controller` and `jarwatch edge` as processes, seen from outside over Mosquitto."""

import socket
import sqlite3
from contextlib import ExitStack, closing

import pytest

from tests.support.observer import Observer
from tests.support.servers import jarwatch
from tests.support.sites import write_site
from tests.support.waiting import wait_until


def frame(seq, jar_v=(13.6, 13.6), current_a=0.02, uptime_s=None):
    string = {"id": "a", "current_a": current_a, "voltage_v": sum(jar_v), "jar_v": jar_v}
    string["jar_c"] = [25.0, None]
    return {"boot_id": "7f3a", "seq": seq, "uptime_s": uptime_s or seq, "strings": [string]}


class Site:
    def __init__(self, folder, port, stack):
        self.folder, self.port, self._stack = folder, port, stack
        self.observer = stack.enter_context(Observer(port))
        self.write()

    def write(self, **settings):
        # Longer than any wait here, so that a starved machine does not turn a cabinet stale.
        settings = {"stale_after_s": 120, "offline_after_s": 240} | settings
        write_site(self.folder, self.port, jars=2, cabinets=("ups1", "ups2"), **settings)

    def start(self, command="controller", *arguments, env=None):
        before, log = self.observer.controllers(), self.folder / f"{command}.log"
        process = jarwatch(command, self.folder / "site.toml", *arguments, log=log, env=env)
        self._stack.enter_context(process)
        if command == "controller":
            wait_until(lambda: self.observer.controllers() - before, "the controller")
        return process

    def send(self, *frames, cabinet="ups1"):
        """Publish frames, and return the state that reflects the last."""
        for each in frames:
            self.observer.publish("telemetry", each, cabinet)
        return wait_until(lambda: self._state(cabinet, frames[-1]["seq"]), "the state")

    def _state(self, cabinet, seq):
        state = self.observer.last("state", cabinet)
        return state if state and state["seq"] == seq else None

    def saved(self):
        with closing(sqlite3.connect(self.folder / "data/state-hq.sqlite")) as database:
            return str(database.execute("SELECT json FROM memory").fetchall())

    def wait_for_alarm(self, code, cabinet="ups1"):
        wait_until(lambda: code in self.observer.alarms(cabinet), f"the alarm {code}")


@pytest.fixture
def site(tmp_path, broker):
    with ExitStack() as stack:
        yield Site(tmp_path, broker.port, stack)


def collapse(first_seq):
    return [frame(seq, (11.5, 10.2), -48.0) for seq in range(first_seq, first_seq + 4)]


def test_the_fewest_fields_get_setpoints_state_and_orders(site):
    site.start()
    state = site.send(frame(1))
    assert (state["status"], state["power"], state["stage"]) == ("online", "mains", "float")
    setpoint = site.observer.last("setpoint")
    assert setpoint["answers"] == {"boot_id": "7f3a", "seq": 1}
    assert (setpoint["voltage_v"], setpoint["current_a"]) == (27.24, 2.4)

    state = site.send(*collapse(2))
    assert (state["power"], state["cutoff_v_per_cell"]) == ("battery", 1.75)
    assert site.observer.actions() == ["shutdown", "disconnect"]
    assert [site.observer.last("shutdown")[key] for key in ("string", "jar")] == ["a", 2]
    assert site.observer.actions("ups2") == []


@pytest.mark.failure(1)
def test_silence_turns_stale_and_then_offline_with_no_order(site):
    site.write(stale_after_s=1, offline_after_s=10)  # So that a starved controller sees both.
    site.start()
    site.send(frame(1, (12.0, 12.0), -48.0))
    site.wait_for_alarm("offline")
    statuses = [state["status"] for state in site.observer.all("state") if state["seq"]]
    assert list(dict.fromkeys(statuses)) == ["online", "stale", "offline"]
    assert site.observer.actions() == []


@pytest.mark.failure(19)
def test_retained_repeated_and_late_frames_do_not_count(site):
    site.observer.publish("telemetry", frame(900, (11.5, 10.2), -48.0), retain=True)
    site.start()
    assert wait_until(lambda: site.observer.last("state"))["status"] == "offline"
    site.send(frame(100))
    site.send(*collapse(50), *collapse(97), frame(101, (12.0, 12.0), -48.0))
    assert site.observer.actions() == []
    assert {state["seq"] for state in site.observer.all("state")} == {None, 100, 101}


@pytest.mark.failure(8)
def test_a_killed_controller_remembers_the_disconnect_and_its_id(site):
    controller = site.start()
    site.send(*collapse(1))
    wait_until(lambda: '"supply":"disconnected"' in site.saved())
    controller.kill()
    site.start()
    state = site.send(frame(60, (12.4, 12.2), 0.0))
    assert (state["supply"], state["power"]) == ("disconnected", "battery")
    assert site.observer.last("shutdown")["answers"]["seq"] == 60
    assert site.observer.actions() == ["shutdown", "disconnect"]


@pytest.mark.failure(16)
def test_a_stage_s_time_limit_runs_on_across_a_restart(site):
    def hours(*numbers):
        return [frame(n, (14.4, 14.4), 1.5, uptime_s=1 + n * 3600) for n in numbers]

    controller = site.start()
    assert site.send(*hours(*range(7)))["stage"] == "overcharge"
    assert controller.stop() == 0
    site.start()
    assert site.send(*hours(7, 8, 9))["stage"] == "overcharge"
    assert site.send(*hours(10))["stage"] == "float"
    assert "charge_timeout" in site.observer.alarms()


def damage_file(data):
    (data / "state-hq.sqlite").write_bytes(b"torn" * 2000)
    return lambda: (data / "state-hq.sqlite.damaged-1").read_bytes() == b"torn" * 2000


def damage_row(data):
    def run(sql):
        with closing(sqlite3.connect(data / "state-hq.sqlite")) as database, database:
            return database.execute(sql).fetchall()

    run("UPDATE memory SET json = '{\"course\": 7' WHERE part = 'ups'")
    return lambda: ('{"course": 7',) in run("SELECT json FROM unreadable")


def take_disk(data):
    data.rename(data.with_name("gone"))
    data.write_text("no folder can be made here")
    return data.is_file


@pytest.mark.failure(23)
@pytest.mark.parametrize("harm", [damage_file, damage_row, take_disk])
def test_protection_starts_without_its_state(site, harm):
    controller = site.start()
    site.send(frame(1))
    controller.stop()
    is_kept = harm(site.folder / "data")
    site.start()
    assert site.send(frame(2, (11.5, 11.5), -48.0))["soc_pct"] is None
    site.send(*collapse(3))
    assert site.observer.actions() == ["shutdown", "disconnect"]
    site.wait_for_alarm("state_storage")
    assert is_kept()


def test_bad_frames_are_counted_quietly_and_the_next_good_one_is_heard(site):
    controller = site.start()
    site.send(frame(1))
    junk = [b"", b"\xff\xfe", b"[" * 100_000, b" " * 1_000_000, b"null", b'{"seq": 1e999}']
    junk += [frame(2) | {"uptime_s": float("nan")}, frame(2, [12.0] * 5000), frame(-1)]
    for payload in junk * 20:
        site.observer.publish("telemetry", payload)
    site.send(frame(2**62, uptime_s=9e9), *collapse(2))
    assert site.observer.actions() == ["shutdown", "disconnect"]
    site.wait_for_alarm("bad_frames")
    assert controller.output().count("refused a frame") <= 6
    assert "Traceback" not in controller.output()


@pytest.mark.failure(19)
@pytest.mark.parametrize("payload", [b"{}", b""])
def test_retaining_a_command_or_clearing_one_does_not_carry_it_out(site, payload):
    site.start()
    site.send(frame(1))
    site.observer.publish("command/shutdown", payload, retain=True)
    assert wait_until(lambda: site.observer.last("reply"))["code"] == "retained"
    assert site.observer.actions() == []


def test_a_stopped_controller_leaves_no_state_that_looks_live(site):
    controller = site.start()
    site.send(frame(1))
    controller.stop()
    wait_until(lambda: site.observer.last("state")["status"] == "stale")


def test_a_second_controller_is_reported_until_it_goes(site):
    site.start()
    second = site.start()
    site.wait_for_alarm("duplicate_controller")
    second.kill()
    wait_until(lambda: "duplicate_controller" not in site.observer.alarms())
    wait_until(lambda: site.observer.last("presence", "_controller")["online"])


def test_an_edge_tells_systemd_and_its_will_tells_the_controller(site, tmp_path):
    site.write(wired=True)
    site.start()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0jarwatch-test-{site.port}")
        systemd.settimeout(60)
        env = {"NOTIFY_SOCKET": f"@jarwatch-test-{site.port}"}
        edge = site.start("edge", "--cabinet", "ups1", "--emulate", env=env)
        assert systemd.recv(100) == b"READY=1\nWATCHDOG=1"
    wait_until(lambda: (site.observer.last("state") or {}).get("status") == "online")
    assert (site.observer.last("availability"), site.observer.alarms()) == ("online", set())
    edge.kill()
    site.wait_for_alarm("offline")
    assert site.observer.last("availability") == "offline"


def test_a_second_agent_on_other_settings_is_reported(site):
    site.write(wired=True)
    site.start()
    site.write(wired=True, shutdown_lead_s=60)
    agents = [site.start("edge", "--cabinet", "ups1", "--emulate") for _ in range(2)]
    site.wait_for_alarm("duplicate_edge")
    site.wait_for_alarm("settings_differ")
    assert [agent.stop() for agent in agents] == [0, 0]
