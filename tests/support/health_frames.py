"""Health, fed with frames made by hand."""

from pydantic import TypeAdapter

from jarwatch_controller.battery.estimate import Estimate, JarCapacity
from jarwatch_controller.battery.health import Health, HealthMemory
from jarwatch_protection.frame_check import check_frame
from tests.support.frames import make_frame, make_spec
from tests.support.monitored import DAY_S

FLOAT_V = 13.62
NEW_MOHM = 10.0
_SENT_AS_GIVEN = {"ripple", "quality", "jar_mohm", "link_mohm"}


class HealthBench:
    """`ever` holds the code of every finding that has reached its threshold."""

    def __init__(self, jars=8, **settings):
        self.spec = make_spec(jars, **settings)
        self.health = Health(self.spec)
        self.jars, self.time_s, self.reading = jars, 0.0, None
        self.findings, self.ever, self.capacity_pct = (), set(), {}

    def hold(self, duration_s, jar_v=FLOAT_V, current_a=0.02, *, every_s=60, **given):
        """Frames that are all alike; on float in a room at 25 °C unless told otherwise."""
        stage, soc_pct = given.pop("stage", None), given.pop("soc_pct", 90.0)
        sent = {name: given.pop(name) for name in _SENT_AS_GIVEN & given.keys()}
        jar_v = jar_v if isinstance(jar_v, list) else [jar_v] * self.jars
        given = {"ambient_c": 25.0, "mains": current_a is None or current_a >= 0, **given}
        for _ in range(round(duration_s / every_s)):
            self.time_s += every_s
            frame = make_frame(self.time_s, jar_v, current_a, **given)
            frame.strings[0] = frame.strings[0].model_copy(update=sent)
            self.reading = check_frame(self.spec, frame, self.time_s, self.reading)
            self.findings = self.health.update(self.reading, Estimate(soc_pct), self._jars, stage)
            self.ever |= {code for code, _ in self.raised}
        return self

    @property
    def raised(self):
        rules = self.spec.alarms
        return {
            (found.code, found.jar)
            for found in self.findings
            if rules[found.code].holds(found.value)
        }

    def but(self, usual, **jars):
        """One value for each jar: `but(13.6, jar3=12.9)`."""
        return [jars.get(f"jar{jar}", usual) for jar in range(1, self.jars + 1)]

    def jar(self, number):
        return self.health.report().jars[number - 1]

    def string(self):
        return self.health.report().strings[0]

    def restart(self, spec=None):
        adapter = TypeAdapter(HealthMemory)
        self.spec = spec or self.spec
        self.health = Health(
            self.spec, adapter.validate_json(adapter.dump_json(self.health.memory()))
        )
        self.jars, self.reading = self.spec.settings.strings["a"], None
        return self

    def _jars(self):
        return [JarCapacity("a", jar, pct) for jar, pct in self.capacity_pct.items()]


def draw(cabinet, load_a, duration_s, mohm=NEW_MOHM, every_s=1, **given):
    """Plain resistors behind 12.6 V, with channels that are each a little out."""
    mohm = mohm if isinstance(mohm, list) else [mohm] * cabinet.jars
    jar_v = [12.6 + 0.01 * (jar % 3) - load_a * r / 1000 for jar, r in enumerate(mohm)]
    return cabinet.hold(duration_s, jar_v, -load_a, every_s=every_s, **given)


def step(cabinet, mohm=NEW_MOHM, *, light_a=12, heavy_a=36, every_s=1, **given):
    """A step of load within an outage, a month after whatever came before."""
    cabinet.hold(30 * DAY_S, 12.6, 0.0, every_s=30 * DAY_S, mains=False)
    draw(cabinet, light_a, 1000, mohm, every_s=1000, **given)
    draw(cabinet, light_a, max(40, 3 * every_s), mohm, every_s, **given)
    return draw(cabinet, heavy_a, max(10, every_s), mohm, every_s, **given)
