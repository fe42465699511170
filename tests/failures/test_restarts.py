"""What is known of faulty sensors outlasts a restart of either side."""

import pytest

from jarwatch_edge.gate.latch_file import LatchFile, reconcile
from tests.support.bench import falsify
from tests.support.drawn import STRING, DrawnBench, draws, misread

pytestmark = pytest.mark.slow


def tamper_for(code, draw, jar, bench):
    """Each hides the weak jar, or the load, from a check that starts afresh."""
    step_v = draw.uniform(0.3, 0.6)
    other = jar - 1 if jar == bench.jars else jar + 1
    return {
        "jar_sensor": misread({jar: lambda v: v + step_v}),
        "string_sensor": misread({STRING: lambda v: v + step_v}),
        "sense_wiring": misread({jar: lambda v: v + step_v, other: lambda v: v - step_v}),
        "current_sensor": falsify(current_a=lambda string: -string.current_a),
    }[code]


def as_release_1(frame):
    """That edge does not say which sensors it has found faulty."""
    outputs = frame.outputs.model_copy(update={"sensor_faults": None})
    return frame.model_copy(update={"outputs": outputs})


def restart_edge(bench, folder):
    LatchFile(folder / "latch.json").save(bench.gate.latch)
    stored = LatchFile(folder / "latch.json").load()
    bench.gate.latch = reconcile(stored, bench.gate.relays(bench.now_s))
    bench.restart_edge()


@pytest.mark.slow
@pytest.mark.parametrize("code", ["jar_sensor", "string_sensor", "sense_wiring", "current_sensor"])
@pytest.mark.parametrize("restarts", ["edge", "controller", "both", "controller of an old edge"])
@draws(1)
def test_a_faulty_sensor_stays_known_across_a_restart(draw, tmp_path, code, restarts):
    bench = DrawnBench(draw, jars=(2, 8), rate_c=draw.uniform(1.8, 2.2))
    if "old edge" in restarts:
        bench.publish = as_release_1
    weak, bench.plant.mains = bench.weaken(draw), False
    bench.run(0 if code == "current_sensor" else draw.uniform(10, 60))
    bench.tamper = tamper_for(code, draw, weak, bench)
    bench.run(draw.uniform(20, 100))
    alarm, known = bench.alarm(code), bench.gate.latch.sensor_faults["a"]
    if restarts in ("edge", "both"):
        restart_edge(bench, tmp_path)
    if restarts != "edge":
        bench.restart_controller()
    bench.step()
    assert bench.frame.outputs.sensor_faults == {"a": known}
    assert bench.state.lowest_jar_v == pytest.approx(bench.true_v(weak), abs=0.1)
    assert bench.state.current_a == pytest.approx(-bench.plant.load_a, rel=0.01)
    bench.assert_cut_off_in_time()
    assert bench.alarm(code).jar == alarm.jar
    assert code not in bench.codes("alarm_cleared")


@pytest.mark.parametrize("code", ["jar_sensor", "string_sensor", "sense_wiring", "current_sensor"])
@draws(1)
def test_a_sensor_that_was_repaired_while_the_edge_was_stopped_is_valid(draw, tmp_path, code):
    bench = DrawnBench(draw, jars=(3, 8))
    bench.plant.mains = False
    bench.run(0 if code == "current_sensor" else 20)
    bench.tamper = tamper_for(code, draw, draw.randint(1, bench.jars), bench)
    bench.run(20)
    bench.plant.mains = True
    bench.run(4 * 3600, 600)
    assert bench.alarm(code)
    bench.tamper = lambda scan: scan
    restart_edge(bench, tmp_path)
    bench.run(30)
    assert bench.frame.outputs.sensor_faults == {}
    assert not bench.alarm(code)
