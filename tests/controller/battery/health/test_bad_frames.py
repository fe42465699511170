"""Whatever a publisher sends, health and the discharge record stay finite and can be saved."""

import math
from random import Random

import pytest
from pydantic import TypeAdapter

from jarwatch_controller.battery.discharges import DischargeRecorder, RecorderMemory
from jarwatch_controller.battery.estimate import Estimate
from jarwatch_controller.battery.health import Health, HealthMemory
from jarwatch_controller.report import render_report
from jarwatch_schemas.messages import Ripple, Stage, StringFrame
from tests.support.frames import make_frame, make_spec, readings

ABSURD = (None, math.nan, math.inf, 0.0, -127.0, 85.0, 1e30, 3.1, 17.9)


def frames(random, strings):
    def read(value):
        return random.choice(ABSURD) if random.random() < broken else random.gauss(value, 0.01)

    uptime_s = 0.0
    for _ in range(150):
        jar_v, current_a = random.choice([(13.6, 0), (12.2, -9), (11.7, -40), (10, -9), (14.4, 2)])
        broken, every_s = random.choice([0, 0, 0.1, 1]), random.choice([0, 0.1, 1, 1, 60, 1e6])
        mains, ripple = random.choice([current_a >= 0] * 3 + [None, False]), random.choice([0, 1e5])
        for _ in range(random.randint(1, 8)):
            uptime_s += every_s
            sent = [
                StringFrame(
                    id=name,
                    current_a=read(current_a),
                    voltage_v=read(jar_v * jars),
                    jar_v=[read(jar_v) for _ in range(jars)],
                    jar_c=[read(25) for _ in range(jars)],
                    ripple=Ripple(voltage_rms_v=ripple),
                )
                for name, jars in strings.items()
            ]
            yield make_frame(uptime_s, strings=sent, mains=mains, ambient_c=read(25))


def saved(kind, memory):
    adapter = TypeAdapter(kind)
    loaded = adapter.validate_json(adapter.dump_json(memory))
    assert loaded == memory
    return loaded


@pytest.mark.slow
@pytest.mark.parametrize("strings", [{"a": 1}, {"a": 2}, {"a": 7}, {"a": 3, "b": 3}])
@pytest.mark.parametrize("seed", range(2))
def test_absurd_frames_and_restarts_break_nothing(strings, seed):
    random, spec = Random(f"{seed} {strings}"), make_spec(strings=strings)
    health, recorder, records = Health(spec), DischargeRecorder(spec), []
    for reading in readings(spec, frames(random, strings)):
        estimate = Estimate(random.choice([None, 95.0]))
        found = health.update(reading, estimate, tuple, random.choice([None, None, *Stage]))
        assert all(math.isfinite(finding.value or 0) for finding in found)
        records += filter(None, [recorder.update(reading, estimate, tuple, time=None)])
        if random.random() < 0.03:
            health = Health(spec, saved(HealthMemory, health.memory()))
            recorder = DischargeRecorder(spec, saved(RecorderMemory, recorder.memory()))
    assert len({record.id for record in records}) == len(records) > 0
    assert all(record.duration_s > 0 and (record.delivered_ah or 0) >= 0 for record in records)
    assert "nan" not in render_report(spec, records, health.report()).lower().split()
