"""From `jarwatch init` to a real upsmon, with Debian's upsd and dummy-ups as the only equipment."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import get_args
from urllib.request import ProxyHandler, build_opener
from zoneinfo import ZoneInfo

import tomlkit

from jarwatch_schemas.site.battery_tests import Weekday
from tests.support.dummy_ups import PASSWORD, dummy_ups
from tests.support.nut import upsmon
from tests.support.observer import Observer
from tests.support.servers import free_port, jarwatch, run_jarwatch
from tests.support.waiting import wait_until


def due_today():
    """A weekly test, in a time zone where midnight is far away."""
    zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+d}"
    weekday = get_args(Weekday)[datetime.now(ZoneInfo(zone)).weekday()]
    return {"weekday": weekday, "time_zone": zone, "duration_s": 600}


def test_a_scheduled_test_reaches_the_ups_and_an_outage_stops_a_server(tmp_path, broker):
    path, http = tmp_path / "site.toml", free_port()
    with ExitStack() as stack:
        ups = stack.enter_context(dummy_ups(commands=["test.battery.start.quick"]))
        init = run_jarwatch(
            "init", path, "--upsd", f"ups1@127.0.0.1:{ups.port}", "--capacity-ah", 9
        )
        assert "Found Example Rack 1500, with a battery of 4 × 12 V" in init.stdout
        site = tomlkit.parse(path.read_text("utf-8"))
        site["mqtt"]["port"], site["http"]["port"] = broker.port, http
        cabinet = site["cabinets"]["ups1"]
        cabinet["upsd"].update(username="jarwatch", password={"env": "UPSD_PASSWORD"})
        cabinet["tests"] = due_today()
        path.write_text(tomlkit.dumps(site), "utf-8")

        observer = stack.enter_context(Observer(broker.port, "home"))
        server = stack.enter_context(upsmon(ups.port, "server", PASSWORD))
        stack.enter_context(jarwatch("edge", path, "--cabinet", "ups1", log=tmp_path / "edge.log"))
        login = {"UPSD_PASSWORD": PASSWORD}
        stack.enter_context(
            jarwatch("controller", path, log=tmp_path / "log", port=http, env=login)
        )

        def state():
            return observer.last("state") or {}

        wait_until(lambda: ups.commands, "the UPS's test")
        assert ups.commands == ["test.battery.start.quick"]
        assert (state()["voltage_v"], state()["power"], state()["alarms"]) == (54.4, "mains", [])

        ups.set({"ups.status": "OB DISCHRG", "battery.voltage": "49.6"})
        wait_until(lambda: state()["power"] == "battery" and state()["current_a"] < 0, "the outage")
        assert state()["current_estimated"]
        polls = server.polls
        wait_until(lambda: server.polls > polls + 1, "upsmon's polls")
        assert not server.halted
        console = build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{http}/healthz")
        assert json.load(console)["ok"]

        # The UPS never sets its own flag, so only jarwatch can stop this server.
        for voltage_v in range(405, 340, -1):
            ups.set({"battery.voltage": voltage_v / 10})
            wait_until(lambda v=voltage_v: read_v(observer) == v / 10, "the next voltage")
            if state()["supply"] != "on":
                break
        wait_until(lambda: server.halted, "the server's shutdown")
        assert '"FSD OB DISCHRG"' in ups.status()
        assert "the average jar of string a" in state()["cause"]["reason"]


def read_v(observer):
    return observer.last("telemetry")["strings"][0]["voltage_v"]
