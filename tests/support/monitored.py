"""A simulated cabinet on its own charger, watched by the battery logic alone."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from random import Random

from jarwatch_controller.battery.monitor import Monitor
from jarwatch_simulator.plant import Plant

HOUR_S = 3600
DAY_S = 24 * HOUR_S
START = datetime(2026, 3, 1, 10, tzinfo=UTC)


def rough_sensors(seed):
    """A commercial monitor's accuracy: each channel out by up to 0.15%, with 5 mV of noise."""
    random = Random(seed)
    gains = defaultdict(lambda: 1 + random.uniform(-0.0015, 0.0015))

    def spoil(scan):
        for string in scan.strings:
            for index, jar_v in enumerate(string.jar_v):
                string.jar_v[index] = random.gauss(jar_v * gains[string.id, index], 0.005)
        return scan

    return spoil


class MonitoredCabinet:
    """`found` holds every finding that reached its threshold, with no alarm delay to excuse it."""

    def __init__(self, spec, *, rate_c=1.0, spoil=None, **plant):
        self.spec, self.spoil = spec, spoil
        self.plant = Plant(spec.profile, spec.settings.strings, load_w=0, **plant)
        self.monitor = Monitor(spec)
        self.found, self.discharges = {}, []
        self.set_load(rate_c)

    def set_load(self, rate_c):
        self.plant.load_w = rate_c * self.spec.capacity_ah * 2.0 * self.spec.series_cells

    def tick(self, dt_s):
        plant = self.plant
        plant.step(dt_s)
        scan = self.spoil(plant.scan()) if self.spoil else plant.scan()
        time = START + timedelta(seconds=plant.time_s)
        seen = self.monitor.observe(scan.as_frame(plant.time_s), plant.time_s, time=time)
        for finding in seen.findings:
            if self.spec.alarms[finding.code].holds(finding.value):
                self.found.setdefault((finding.code, finding.jar), finding)
        if seen.discharge:
            self.discharges.append(seen.discharge)
        return seen

    def run(self, duration_s, every_s=600):
        for _ in range(round(duration_s / every_s)):
            self.tick(every_s)

    def outage(self, duration_s, every_s=1):
        """Lose mains for this long, or until the cutoff, where the load is disconnected."""
        plant = self.plant
        self.run(4 * every_s, every_s)
        plant.mains, ends_s = False, plant.time_s + duration_s
        self.run(min(8 * every_s, duration_s), every_s)
        while (left_s := ends_s - plant.time_s) > 1e-6:
            near = self.monitor.latest.cutoff.weakest.margin_v_per_cell < 0.05
            stride_s = every_s if left_s < 20 or near else max(every_s, 10)
            if self.tick(min(stride_s, left_s)).cutoff.at_cutoff:
                plant.terminals.disconnect = True
                self.run(5 * every_s, every_s)
                break
        plant.mains, plant.terminals.disconnect = True, False
        self.run(15 * every_s, every_s)

    def report(self):
        return self.monitor.health.report()
