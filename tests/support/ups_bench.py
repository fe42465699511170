"""A bench with a simulated UPS, which is read as the edge reads NUT's variables."""

from jarwatch_edge.sources.base import Capability, Readout, Sample
from jarwatch_edge.sources.merge import Contribution, merge
from jarwatch_edge.sources.nut.variables import UpsVariables
from jarwatch_protection.limits import cutoff_v_per_cell
from tests.support.bench import Bench
from tests.support.frames import make_spec
from tests.support.sources import make_source, values_of

RATED_W = 1500
LOGIN = {"username": "jarwatch", "password": {"env": "UPSD_PASSWORD"}}


class UpsBench(Bench):
    """The status is always new. The voltage comes in steps of `step_v`, once in 30 s.

    `says` replaces variables, and `answers` is false while the NUT server is away. `wired`
    are the quantities that sensors of its own measure beside the UPS.
    """

    def __init__(self, *, step_v=0.1, load_w=700.0, upsd=None, wired=(), **settings):
        upsd = {"ups": "rack", "read": True, "rated_w": RATED_W} | (upsd or {})
        super().__init__(make_spec(upsd=upsd, **settings), load_w=load_w)
        self.says, self.answers = {}, True
        self.contactor_opens = False
        self.tamper = self._read
        self._step_v, self._load_w = step_v, load_w
        self._slow, self._polled_s = {}, -30
        self._wired = [point for point in values_of(self.plant.scan()) if point.kind in wired]
        self._variables = UpsVariables(self.spec, self.spec.settings.upsd, self._wired)

    def time_an_outage(self):
        """The seconds until the shutdown signal, and from then until the true cutoff.

        The servers never stop, so the load stays the same.
        """
        self.run(40)
        self.plant.hosts_stop_s, self.plant.mains = 1e9, False
        signal_s = self.run_until(lambda: self.state.supply != "on", 20_000, 2)
        string, profile = self.plant.terminals.strings["a"], self.spec.profile

        def at_cutoff():
            rate_c = -string.current_a / profile.capacity_ah
            cell_v = sum(string.jar_v) / self.spec.series_cells
            return cell_v <= cutoff_v_per_cell(profile, rate_c, None)

        return signal_s, self.run_until(at_cutoff, 20_000, 2)

    def _read(self, scan):
        if self.now_s - self._polled_s >= 30:
            voltage_v = round(scan.strings[0].voltage_v / self._step_v) * self._step_v
            load_pct = 100 * 0.85 * self._load_w / RATED_W
            self._slow = {"battery.voltage": f"{voltage_v:.1f}", "ups.load": f"{load_pct:.0f}"}
            self._polled_s = self.now_s
        variables = {"ups.status": "OL" if scan.mains else "OB"} | self._slow | self.says
        readout = Readout({}, "The UPS does not answer")
        if self.answers:
            readout = Readout(*self._variables.take(variables, self.now_s))
        source = make_source(self._variables.points, None, fault_code="source_fault")
        board = make_source(dict.fromkeys(self._wired, Capability(0.001)), None, paces_frames=True)
        values = values_of(scan)
        measured = Readout({point: Sample(values[point]) for point in self._wired})
        both = [Contribution(board, measured), Contribution(source, readout)]
        return merge(self.spec.settings.strings, both)
