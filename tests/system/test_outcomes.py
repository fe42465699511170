"""What an operator sees of a fault, through the real gate and controller in virtual time."""

from datetime import timedelta

import pytest

from jarwatch_controller.cabinet.result import Now
from jarwatch_schemas.commands import DAY_S
from jarwatch_schemas.profile import HOUR_S
from tests.support.bench import EPOCH, Bench, falsify
from tests.support.frames import make_spec


def in_outage(for_s, *, linked=True):
    bench = Bench(make_spec(charge_mode="four_state"), load_w=1000)
    bench.linked = linked
    bench.run(20)
    bench.plant.mains = False
    bench.run(for_s)
    return bench


def named(bench, code):
    return [alarm.jar for alarm in bench.state.alarms if alarm.code == code]


@pytest.mark.failure(3)
@pytest.mark.parametrize("linked", [True, False])
def test_a_dip_at_pick_up_tells_no_host_and_a_collapse_is_cut_within_5_s(linked):
    collapsed = falsify(jar_v=lambda _: [9.8] * 4, voltage_v=lambda _: 39.2)
    bench = in_outage(0, linked=linked)
    true, bench.tamper = bench.tamper, collapsed
    bench.run(3)  # From the first of these frames to the last is 2 s.
    bench.tamper = true
    bench.run(60)
    assert (bench.orders, bench.plant.hosts) == ([], "running")
    bench.tamper = collapsed
    assert bench.run_until(lambda: bench.plant.terminals.disconnect, 60) <= 5


@pytest.mark.failure(7)
def test_the_state_s_runtime_and_alarm_follow_a_jar_of_half_the_capacity():
    bench = in_outage(0)
    bench.plant.jar("a", 3).capacity_factor = 0.5
    bench.run(700, 5)
    promised_s = bench.state.runtime_s
    assert named(bench, "weak_jar") == [3]
    lasted_s = bench.run_until(lambda: bench.plant.terminals.disconnect, HOUR_S, 2)
    assert promised_s == pytest.approx(lasted_s, rel=0.2)
    assert bench.state.cause.jar == 3


@pytest.mark.failure(9)
def test_a_string_at_0_v_raises_a_sensor_alarm_and_the_state_shows_its_jars():
    bench = in_outage(60)
    bench.tamper = falsify(voltage_v=lambda _: 0.0)
    bench.run(120)
    assert (bench.alarms, bench.orders) == ({"on_battery", "string_sensor"}, [])
    true_v = sum(bench.plant.terminals.strings["a"].jar_v)
    assert (bench.state.voltage_v, bench.plant.hosts) == (pytest.approx(true_v, abs=0.1), "running")


@pytest.mark.failure(10)
def test_a_loose_sense_wire_raises_a_wiring_alarm_that_names_it():
    bench = in_outage(60)
    shifts_v = (0.0, -2.5, 2.5, 0.0)
    bench.tamper = falsify(jar_v=lambda true: [*map(sum, zip(true.jar_v, shifts_v, strict=True))])
    bench.run(120)
    assert (named(bench, "sense_wiring"), bench.orders, bench.plant.hosts) == ([2], [], "running")


@pytest.mark.slow
@pytest.mark.failure(12)
@pytest.mark.parametrize("offset_a", [-0.12, 0.12])
def test_30_days_of_offset_invent_no_outage_though_only_the_current_tells(offset_a):
    bench = Bench(make_spec(1, charge_mode="four_state"), load_w=100)
    offset = falsify(current_a=lambda true: true.current_a + offset_a)
    bench.tamper = lambda scan: offset(scan)._replace(mains=None)
    bench.run(30 * DAY_S, HOUR_S)
    assert (bench.codes("power"), bench.discharges, bench.orders) == ([], [], [])
    assert bench.state.power == "mains"
    assert bench.state.soc_pct == pytest.approx(100 * bench.plant.jar("a", 1).soc, abs=2)


@pytest.mark.failure(17)
def test_a_weak_charger_s_current_ends_no_charge():
    bench = Bench(make_spec(1, charge_mode="four_state"), load_w=100, soc=0.4)
    bench.plant.charger.max_current_a = 0.02 * 24
    for _ in range(10):
        bench.run(HOUR_S, 120)
        assert bench.state.stage == "bulk"
        assert bench.state.soc_pct is None or bench.state.soc_pct < 75


@pytest.mark.failure(18)
def test_the_battery_s_own_readings_expose_a_charger_that_ignores_its_setpoint():
    bench = Bench(make_spec(1, charge_mode="four_state"), load_w=100)
    bench.run(HOUR_S, 60)
    assert bench.alarms == set()
    bench.plant.charger.set(2.40 * 6, 2.4)
    bench.on_demand = lambda demand: None
    bench.run(600, 10)
    assert "charger_not_following" in bench.alarms


class Stepping(Bench):
    """The controller's wall clock is out by `error`."""

    error = timedelta()

    @property
    def now(self):
        return Now(self.now_s, EPOCH + timedelta(seconds=self.now_s) + self.error)


@pytest.mark.slow
@pytest.mark.failure(20)
def test_a_step_of_the_wall_clock_moves_neither_an_order_nor_the_amp_hours():
    def outage(error):
        bench = Stepping(make_spec(2, charge_mode="four_state"), load_w=1000)
        bench.run(20)
        bench.plant.mains = False
        bench.run(300, 5)
        bench.error = error
        bench.run_until(lambda: bench.discharges, HOUR_S, 2)
        orders = [(order.action, order.answers.seq) for order in bench.orders]
        return orders, bench.discharges[0].delivered_ah, bench.discharges[0].duration_s

    undisturbed = outage(timedelta())
    assert undisturbed[0]
    assert outage(timedelta(days=-14)) == outage(timedelta(hours=1)) == undisturbed
