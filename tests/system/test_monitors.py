"""`jarwatch edge` and the controller as processes, in real time, on each kind of bought monitor."""

import threading
import time
from contextlib import ExitStack, contextmanager
from copy import deepcopy

import pytest

from jarwatch_simulator.plant import Plant
from tests.support import monitors
from tests.support.observer import Observer
from tests.support.servers import jarwatch
from tests.support.sites import write_site
from tests.support.waiting import wait_until

CUTOFF_V, WEAK_JAR = 10.5, 2
PROFILE = {"cutoff": [[0.05, 1.75], [4.0, 1.75]], "cutoff_mv_per_cell_per_c": 0}


class Robotina:
    jars = 4

    def __init__(self, stack, folder):
        self._server = monitors.ModbusMonitor({(101, 0): 0})
        self._running = stack.enter_context(ExitStack())
        self.settings = {"monitor": {"map": "robotina", **self._server.settings}}

    def show(self, terminals):
        self._server.registers = monitors.robotina_registers(terminals)

    def connect(self):
        self._running.enter_context(self._server)

    def vanish(self):
        self._running.close()


class Bacs(Robotina):
    def __init__(self, stack, folder):
        self._server = monitors.Snmpd(folder)
        self._running = stack.enter_context(ExitStack())
        self.settings = {"monitor": {"map": "bacs", **self._server.v2c}}

    def show(self, terminals):
        self._server.show(monitors.bacs_objects(terminals))


class PowerShield(Bacs):
    """With no current and no mains input, only the voltages show the outage."""

    def __init__(self, stack, folder):
        super().__init__(stack, folder)
        self.settings = {"monitor": {"map": "powershield", **self._server.v3}}

    def show(self, terminals):
        self._server.show(monitors.powershield_objects(terminals))


class SmartShunt:
    jars = 2

    def __init__(self, stack, folder):
        self._link, self._send, self._lock = folder / "ttyUSB0", None, threading.Lock()
        self._running = stack.enter_context(ExitStack())
        self.settings = {"ve_direct": {"a": {"device": str(self._link), "aux": "midpoint"}}}

    def show(self, terminals):
        """After each true block comes a damaged one, which shows the other jar as empty."""
        true = monitors.shunt_block(terminals.strings["a"])
        false = monitors.shunt_block(terminals.strings["a"], VM=9000)
        false = false[:-1] + bytes([false[-1] ^ 1])
        hexed = monitors.HEX_MESSAGE
        with self._lock:
            if self._send:
                self._send(true[:17] + hexed + true[17:] + hexed + monitors.HISTORY_BLOCK + false)

    def connect(self):
        self._send = self._running.enter_context(monitors.ve_direct_cable(self._link))

    def vanish(self):
        with self._lock:
            self._send = None
            self._running.close()


class Outage:
    """A battery whose weak jar is 10 s from its cutoff. Its time runs only while `running`."""

    def __init__(self, spec):
        self.plant = plant = Plant(spec.profile, spec.settings.strings, load_w=0)
        plant.load_a, plant.mains = 48.0, False
        plant.jar("a", WEAK_JAR).capacity_factor = 0.3
        ahead = deepcopy(plant)
        while _weak_v(ahead) > CUTOFF_V:
            ahead.step(1.0)
        plant.step(ahead.time_s - 10)
        self.running = False

    @contextmanager
    def shown_on(self, monitor):
        def show():
            last_s = time.monotonic()
            while not stop.wait(0.5):
                dt_s, last_s = time.monotonic() - last_s, time.monotonic()
                self.plant.step(dt_s if self.running else 0.0)
                monitor.show(self.plant.terminals)

        stop, thread = threading.Event(), threading.Thread(target=show)
        monitor.show(self.plant.terminals)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def _weak_v(plant):
    return plant.terminals.strings["a"].jar_v[WEAK_JAR - 1]


@pytest.mark.parametrize("kind", [Robotina, Bacs, PowerShield, SmartShunt])
def test_a_lost_monitor_drops_nothing_and_then_a_weak_jar_ends_the_discharge(
    kind, broker, tmp_path
):
    with ExitStack() as stack:
        monitor = kind(stack, tmp_path)
        settings = {"charge_mode": "observe", "shutdown_lead_s": 0, **monitor.settings}
        site = write_site(tmp_path, broker.port, jars=monitor.jars, profile=PROFILE, **settings)
        outage = Outage(site.cabinet("ups1"))
        stack.enter_context(outage.shown_on(monitor))
        monitor.connect()
        seen = stack.enter_context(Observer(broker.port))
        path, log = tmp_path / "site.toml", tmp_path / "edge.log"
        stack.enter_context(jarwatch("controller", path, log=tmp_path / "controller.log"))
        wait_until(seen.controllers, "the controller")
        edge = stack.enter_context(jarwatch("edge", path, "--cabinet", "ups1", log=log))

        def jars_v():
            assert edge.running, edge.output()
            return (frame := seen.last("telemetry")) and frame["strings"][0]["jar_v"]

        wait_until(lambda: jars_v() and None not in jars_v(), "the first readings")
        monitor.vanish()
        wait_until(lambda: "source_fault" in seen.alarms(), "the alarm")
        assert jars_v() == [None] * monitor.jars
        monitor.connect()
        wait_until(lambda: None not in jars_v(), "readings again")
        assert seen.actions() == []

        outage.running = True
        wait_until(seen.actions, "an order")
        assert CUTOFF_V - 1 < _weak_v(outage.plant) <= CUTOFF_V
        order = seen.last("shutdown")
        assert (order["string"], order["jar"]) == ("a", WEAK_JAR)
        assert f"jar {WEAK_JAR} of string a" in order["reason"]
        wait_until(lambda: seen.last("telemetry")["outputs"]["supply"] != "on", "the edge to act")
        assert "Traceback" not in edge.output()
