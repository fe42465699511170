"""What servers are shown at each step of an outage, in virtual time."""

import pytest

from jarwatch_controller.integrations.nut.device import SIGNAL_FOR_S, NutDevice
from jarwatch_controller.integrations.nut.variables import variables
from jarwatch_controller.view import CabinetView
from jarwatch_schemas.messages import Alarm, State
from tests.support.bench import Bench
from tests.support.frames import make_spec
from tests.support.rigs import wiring_for


class NutBench(Bench):
    def __init__(self, *, contactor=True, **settings):
        hardware = wiring_for(4)
        if not contactor:
            del hardware["disconnect"]
        spec = make_spec(hardware=hardware, charge_mode="four_state", **settings)
        self.device = NutDevice(spec)
        super().__init__(spec, load_w=1500)
        self.run(3)

    @property
    def flags(self):
        """None while the data is stale."""
        device = self.device
        if device.is_stale(self.now_s):
            return None
        shown = variables(self.spec, device.state, stop=device.servers_must_stop(self.now_s))
        return set(shown["ups.status"].value.split())

    def restart_controller(self):
        super().restart_controller()
        self.device = NutDevice(self.spec)

    def until_signalled(self):
        self.plant.mains = False
        self.run_until(lambda: self.state.supply != "on", 3600, dt_s=2)

    def _deliver(self, out):
        super()._deliver(out)
        self.device.follow(CabinetView(self.cabinet), out)


@pytest.mark.slow
@pytest.mark.failure(5)
@pytest.mark.parametrize("mains_returns_after_s", [0, 40, 600])
def test_fsd_is_shown_exactly_until_the_load_has_its_power_back(mains_returns_after_s):
    bench = NutBench()

    def checked(condition):
        announced, on_battery = bench.state.supply != "on", bench.state.power == "battery"
        assert ("FSD" in bench.flags) is announced
        assert ("LB" in bench.flags) is (announced and on_battery)
        assert ("OB" in bench.flags) is on_battery
        return condition

    bench.plant.mains = False
    bench.run_until(lambda: checked(bench.state.supply != "on"), 3600, dt_s=2)
    bench.run(mains_returns_after_s, dt_s=2)
    bench.plant.mains = True
    bench.run_until(lambda: checked(bench.plant.hosts == "off"), 4 * 3600, dt_s=2)
    bench.run_until(lambda: checked(bench.plant.hosts == "running"), 4 * 3600, dt_s=5)
    assert "FSD" not in bench.flags


@pytest.mark.failure(5)
def test_without_a_contactor_servers_that_boot_on_mains_are_not_stopped_again():
    bench = NutBench(contactor=False)
    bench.until_signalled()
    bench.run(SIGNAL_FOR_S)
    assert {"FSD", "OB", "LB"} <= bench.flags
    bench.plant.mains = True
    bench.run(3)
    assert bench.state.supply != "on"
    assert "FSD" not in bench.flags
    bench.restart_controller()
    bench.run(1)
    assert bench.state.supply != "on"
    assert "FSD" not in bench.flags


@pytest.mark.parametrize("contactor", [True, False])
def test_a_commanded_shutdown_on_mains_is_fsd_alone_until_its_restore(contactor):
    bench = NutBench(contactor=contactor)
    bench.command("shutdown", delay_s=20)
    bench.run(15)
    assert "FSD" not in bench.flags
    bench.run(300)
    bench.restart_controller()
    bench.run(1)
    assert bench.flags - {"CHRG"} == {"FSD", "OL"}
    bench.command("restore")
    bench.run(15)
    assert bench.flags - {"CHRG"} == {"OL"}


@pytest.mark.failure(1)
@pytest.mark.parametrize(("silent_s", "stale"), [(4, False), (10, False), (11, True)])
def test_data_goes_stale_by_silence_and_not_by_the_edges_will(silent_s, stale):
    bench = NutBench()
    bench.linked = False
    bench.device.follow(bench.cabinet, bench.cabinet.on_will(bench.now))
    bench.run(silent_s)
    assert (bench.flags is None) is stale


@pytest.mark.failure(5)
def test_fsd_outlasts_a_lost_edge_but_not_until_that_edge_could_restore_the_load():
    bench = NutBench()
    bench.until_signalled()
    bench.linked, bench.plant.mains = False, True
    bench.run(SIGNAL_FOR_S - 5)
    assert "FSD" in bench.flags
    bench.run_until(lambda: bench.plant.hosts == "off", 4 * 3600, dt_s=2)
    assert bench.flags is None


@pytest.mark.failure(8)
def test_after_a_restart_in_mid_shutdown_fsd_returns_with_the_first_frame():
    bench = NutBench()
    bench.until_signalled()
    bench.restart_controller()
    assert bench.flags is None
    bench.run(1)
    assert {"FSD", "OB", "LB"} <= bench.flags


@pytest.mark.failure(4)
def test_a_battery_test_that_a_restart_interrupts_never_shows_as_an_outage():
    bench = NutBench()
    bench.run_until(lambda: bench.command("battery_test").ok, 86_400, dt_s=60)
    bench.run(30)
    assert bench.flags == {"OL", "DISCHRG"}
    bench.restart_controller()
    for _ in range(30):
        bench.step()
        assert "OL" in bench.flags


@pytest.mark.failure(19)
def test_a_repeated_frame_does_not_keep_data_fresh():
    bench = NutBench()
    for _ in range(11):
        bench.now_s += 1
        bench.device.follow(bench.cabinet, bench.cabinet.on_frame(bench.frame, bench.now))
    assert bench.flags is None


@pytest.mark.parametrize(("code", "status"), [("capacity_replace", "OL RB"), ("jar_hot", "OL")])
def test_a_worn_battery_is_rb_and_no_alarm_is_a_flag(code, status):
    alarm = Alarm(code=code, severity="critical", message="Jar 2", advice="", string="a", jar=2)
    state = State(status="online", power="mains", alarms=[alarm])
    shown = variables(make_spec(), state, stop=False)
    assert shown["ups.status"].text == status
    assert shown["battery.packs.bad"].text == str(status.count("RB"))
    assert shown["ups.alarm"].text == "Jar 2"
    assert "battery.charge" not in shown


@pytest.mark.parametrize(
    ("fields", "rated_w", "load_pct", "load_w"),
    [
        ({"power": "mains"}, 1000, None, None),
        ({"power": "mains", "ups": {"load_pct": 31.0, "load_w": 279.4}}, 1000, 31, 279),
        ({"power": "battery"}, None, None, 480),
        ({"power": "battery"}, 1000, 48, 480),
        ({"power": "battery", "current_estimated": True}, 1000, None, None),
    ],
)
def test_the_load_is_served_only_where_it_is_known(fields, rated_w, load_pct, load_w):
    spec = make_spec(upsd={"ups": "rack", "read": True, "rated_w": rated_w})
    state = State(status="online", voltage_v=48.0, current_a=-10.0, **fields)
    shown = {name: v.value for name, v in variables(spec, state, stop=False).items()}
    assert (shown.get("ups.load"), shown.get("ups.realpower")) == (load_pct, load_w)
