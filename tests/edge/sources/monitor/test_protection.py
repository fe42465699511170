"""A slow monitor that lies, from its raw numbers to the edge's gate, on a simulated battery."""

from types import SimpleNamespace

import pytest

from jarwatch_edge.gate import Gate
from jarwatch_edge.sources.monitor import lay_out
from jarwatch_edge.sources.monitor.layout import Fetched, Place
from jarwatch_edge.sources.monitor.source import MonitorSource
from jarwatch_simulator.plant import Plant
from tests.support.frames import make_frame, make_spec
from tests.support.monitors import scan_once

JARS = 10

pytestmark = pytest.mark.slow


class Cabinet:
    """Its Robotina measures one jar each second, and the string once in a round of the jars."""

    def __init__(self, **settings):
        monitor = {"map": "robotina", "host": "127.0.0.1", **settings}
        self.spec = spec = make_spec(JARS, monitor=monitor, shutdown_lead_s=0)
        self.plant = Plant(spec.profile, spec.settings.strings, load_w=3000)
        self.lies, self._raw = {}, {}
        for jar in range(1, JARS + 1):
            self._measure(jar)
        layout = lay_out(spec)

        def fetch():
            return Fetched({p: v for p, v in (self._raw | self.lies).items() if p in layout.places})

        reader = SimpleNamespace(place="here", fetch=fetch)
        self._source = MonitorSource(layout, reader, spec, lambda: self.plant.time_s)
        self._gate = Gate(spec, "b1")

    def _measure(self, jar):
        string = self.plant.terminals.strings["a"]
        raw = {"jar_status": 1, "jar_v": 1000 * string.jar_v[jar - 1], "jar_c": 250}
        self._raw |= {Place(name, "a", jar): round(value) for name, value in raw.items()}
        if jar == 1:
            raw = {"voltage_v": 100 * sum(string.jar_v), "current_a": 100 * string.current_a}
            raw["string_status"] = 1
            self._raw |= {Place(name, "a"): round(value) for name, value in raw.items()}

    def run(self, seconds):
        """The outputs after that time, or as soon as the load is dropped."""
        for _ in range(seconds):
            self.plant.step(1.0)
            now_s = self.plant.time_s
            self._measure(round(now_s) % JARS + 1)
            frame = make_frame(now_s, strings=scan_once(self._source, self.spec).strings)
            if (outputs := self._gate.observe(frame, now_s).outputs).supply != "on":
                break
        return outputs

    def fail_mains(self):
        self.run(30)
        self.plant.mains = False
        return self.run(60)


def jars(raw, *numbers):
    return {Place("jar_v", "a", jar): raw for jar in numbers or range(1, JARS + 1)}


@pytest.mark.parametrize("not_fitted", [[], ["voltage_v"]], ids=["measured", "sum"])
@pytest.mark.parametrize(
    "lies",
    [
        {},
        jars(0),
        jars(1200),
        jars(0, 4),
        jars(1, 4),
        jars(9000, 4) | {Place("jar_status", "a", 4): 2},
        {Place("voltage_v", "a"): 100},
        {Place("current_a", "a"): 0},
    ],
    ids=["none", "all 0", "a tenth", "one 0", "one 1 mV", "flagged", "string", "current"],
)
def test_a_lie_in_an_outage_drops_no_healthy_battery(lies, not_fitted):
    cabinet = Cabinet(not_fitted=not_fitted)
    assert cabinet.fail_mains().supply == "on"
    cabinet.lies = lies
    assert cabinet.run(60).supply == "on"
    cabinet.lies = {}
    assert cabinet.run(60).supply == "on"


def test_a_measured_string_voltage_contradicts_a_jar_that_reads_low():
    cabinet = Cabinet()
    cabinet.fail_mains()
    cabinet.lies = jars(9500, 4)
    assert cabinet.run(120).supply == "on"


@pytest.mark.parametrize("not_fitted", [[], ["voltage_v"]], ids=["measured", "sum"])
def test_a_weak_jar_still_ends_the_discharge_within_three_rounds(not_fitted):
    cabinet = Cabinet(not_fitted=not_fitted)
    cabinet.plant.jar("a", 4).capacity_factor = 0.2
    cabinet.fail_mains()
    while cabinet.plant.terminals.strings["a"].jar_v[3] > 10.35:
        assert cabinet.run(1).supply == "on"
    cause = cabinet.run(3 * JARS).cause
    assert (cause.string, cause.jar) == ("a", 4)


def test_one_low_reading_that_is_served_until_the_next_round_confirms_nothing():
    cabinet = Cabinet(not_fitted=["voltage_v"])
    cabinet.fail_mains()
    cabinet.lies = jars(9500, 4)
    assert cabinet.run(JARS).supply == "on"
    cabinet.lies = {}
    assert cabinet.run(60).supply == "on"
