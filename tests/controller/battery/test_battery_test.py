from types import SimpleNamespace

from jarwatch_controller.battery.battery_test import RunningTest, step
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_protection.cutoff import CutoffState, follow_cutoff
from tests.support.frames import last_reading, make_frame, make_spec


def test_a_slow_frame_from_before_the_test_does_not_abort_it_but_the_next_one_does():
    spec = make_spec()
    reading = last_reading(spec, [make_frame(t, [13.6] * 4, 0.02, mains=True) for t in (0, 60)])
    cutoff = follow_cutoff(CutoffState(), reading, spec)
    seen = SimpleNamespace(reading=reading, cutoff=cutoff, estimate=Estimate())
    running = step(RunningTest(duration_s=300), seen, spec)
    assert isinstance(running, RunningTest)
    assert "did not take the load" in step(running, seen, spec).message
