"""The real controller and the real gate, charging a simulated battery through each protocol."""

import pytest

from jarwatch_schemas.messages import Stage
from tests.support.bench import Bench
from tests.support.chargers import PROTOCOLS, charged_spec, wired

HOUR_S = 3600
START = (Stage.FLOAT, 54.48, 10)
"""What the gate asks for before the first scan."""


async def run_until(bench, charger, condition, limit_s, dt_s):
    """Scan, decide and deliver, as the agent does. Gives the stages passed through."""
    bench.on_demand = charger.port.demand
    stages, deadline_s = {}, bench.now_s + limit_s
    while not condition():
        assert bench.now_s < deadline_s, (list(stages), bench.alarms, charger.port.fault)
        bench.step(dt_s)
        await charger.port.flush()
        stages[bench.state.stage] = None
    return list(stages)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_flat_battery_passes_through_the_four_stages(protocol):
    # Bulk at 0.1 C is all that the smallest of these units gives, and its minimum is 0.02 C.
    spec = charged_spec(profile={"trickle_current_c": 0.02}, lease_s=300, stale_after_s=600)
    bench = Bench(spec, soc=0.0)
    plant, faults = bench.plant, set()

    def floating():
        faults.add(charger.port.fault)
        return bench.state.stage is Stage.FLOAT and plant.jar("a", 1).soc > 0.5

    async with wired(protocol, plant) as charger:
        await charger.ask(*START, for_s=0)
        await run_until(bench, charger, lambda: bench.now_s >= 5, 10, dt_s=1)
        stages = await run_until(bench, charger, floating, 24 * HOUR_S, dt_s=240)
    print(f"{protocol}: {len(charger.unit.writes)} writes in {bench.now_s / HOUR_S:.1f} h")
    assert stages == [Stage.TRICKLE, Stage.BULK, Stage.OVERCHARGE, Stage.FLOAT]
    assert plant.jar("a", 1).soc > 0.96
    assert plant.charger.voltage_v == pytest.approx(bench.setpoints[-1].voltage_v, abs=0.1)
    assert faults == {None}
    assert not {event.code for event in bench.events} & {"charger_not_following", "charge_timeout"}
    assert len(charger.unit.writes) < 50
    assert plant.hosts == "running"


@pytest.mark.slow
@pytest.mark.failure(18)
@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_a_charger_that_accepts_setpoints_and_ignores_them_raises_an_alarm(protocol):
    bench = Bench(charged_spec())

    def alarmed():
        return "charger_not_following" in bench.alarms

    async with wired(protocol, bench.plant) as charger:
        await charger.ask(*START, for_s=0)
        await run_until(bench, charger, lambda: bench.now_s > 300, 400, dt_s=10)
        assert not alarmed()
        bench.plant.charger.ignores_setpoints = True
        assert bench.command("equalize").ok
        await run_until(bench, charger, alarmed, 300, dt_s=10)
        assert "but measures 54." in charger.port.fault
