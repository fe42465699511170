"""No frame may crash a cabinet, corrupt what it saves, or deafen it."""

import asyncio
import json
import math
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.clock import now
from jarwatch_controller.view import CabinetView
from jarwatch_schemas.messages import Frame
from jarwatch_schemas.topics import Leaf, topic
from tests.support.bad_input import spoiled
from tests.support.bench import EPOCH
from tests.support.frames import make_frame, make_spec
from tests.support.history import HistoryRig, history_site, influx_table, loaded
from tests.support.servers import free_port

numbers = st.none() | st.floats() | st.sampled_from([0, 1e-320, -48, 2.4, 10.1, 12, 13.6, 25, 85])
rows = st.lists(numbers, max_size=3) | st.lists(st.floats(9, 16), min_size=2, max_size=2)
strings = st.fixed_dictionaries(
    {"id": st.sampled_from("aab")},
    optional={
        "current_a": numbers,
        "voltage_v": numbers | st.floats(18, 32),
        "jar_v": rows,
        "jar_c": rows,
        "ripple": st.fixed_dictionaries({"current_rms_a": st.floats(0, 1e5)}),
    },
)
outputs = st.fixed_dictionaries(
    {"supply": st.sampled_from(["on", "shutting_down", "disconnected"])},
    optional={"cause": st.just({"by": "edge", "reason": "<b>\n", "jar": -7})},
)
frames = st.fixed_dictionaries(
    {"strings": st.lists(strings, max_size=2), "step_s": st.sampled_from([0, 1, 1, 60, 1e6, 9e9])},
    optional={
        "boot_id": st.sampled_from(["b1", "x"]),
        "mains": st.none() | st.booleans(),
        "ambient_c": numbers,
        "time": st.sampled_from(["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59Z", 7, []]),
        "outputs": outputs,
        "faults": st.dictionaries(st.sampled_from(["bus_fault", "jar_hot", "?"]), st.text()),
    },
)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(frames, max_size=25))
@example([{"strings": [{"id": "a", "jar_v": [9.0, 14.0]}], "step_s": 0}])
@example([{"strings": [{"id": "a", "jar_v": [9.0, 15.0]}], "step_s": 0, "mains": False}])
@example([{"strings": [{"id": "a", "jar_v": [10.5, 10.5]}], "step_s": 0}])
def test_after_any_frames_it_saves_restores_and_trips(sent):
    spec = make_spec(2, charge_mode="four_state")
    cabinet, uptime_s = Cabinet(spec, 0.0), 0.0
    for seq, fields in enumerate(sent):
        uptime_s += fields["step_s"]
        payload = json.dumps({"boot_id": "b1", "seq": seq, "uptime_s": uptime_s} | fields)
        try:
            frame = Frame.model_validate_json(payload)
        except ValidationError:
            continue
        for _, message in cabinet.on_frame(frame, Now(seq, EPOCH)).publications:
            assert type(message).model_validate_json(message.encode())

    for each in (cabinet, Cabinet(spec, 0.0, cabinet.memory())):
        actions = set()
        for t in range(100, 110):
            frame = make_frame(t, [11.5, 9.5], -48.0, mains=False, boot_id="good")
            posts = each.on_frame(frame, Now(t, EPOCH)).publications
            actions |= {message.action for leaf, message in posts if leaf is Leaf.SHUTDOWN}
        assert "disconnect" in actions


def sent_frame(second, boot_id="b1"):
    return loaded(second, boot_id=boot_id).model_dump(mode="json", exclude_defaults=True)


BACKFILL = {"boot_id": "b0", "age_s": 60, "started_at": sent_frame(0)["time"]}
BACKFILL["frames"] = [sent_frame(second, "b0") for second in (1, 2)]


async def stored_after(folder, live, backfills):
    unreached = SimpleNamespace(url=f"http://127.0.0.1:{free_port()}")
    rig = HistoryRig(history_site(folder, influx_table(unreached)))
    for payload, backfill in zip(live, backfills, strict=True):
        try:
            frame = Frame.model_validate_json(payload)
        except ValidationError:
            frame = loaded(1)
        cabinet = rig.controller.cabinets["ups1"]
        rig.recorder.on_result(CabinetView(cabinet), cabinet.on_frame(frame, now()))
        rig.recorder.on_message(topic("hq", "ups1", Leaf.BACKFILL), backfill, False)
        await rig.recorder.flush(last=True)
    rig.recorder.flushed_s = math.inf
    await rig.discharge_rebuild.rebuild_all()
    before = len(rig.seconds())
    await rig.take(loaded(second, boot_id="good") for second in range(100, 105))
    rig.recorder.file.close()
    return len(rig.seconds()) - before, rig.recorder.faults


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.tuples(*(spoiled(sent_frame(second)) for second in (1, 2, 3))),
    st.tuples(*[spoiled(BACKFILL)] * 3),
)
def test_after_any_frames_and_backfill_history_stores_the_next_good_ones(live, backfills):
    with TemporaryDirectory() as folder:
        assert asyncio.run(stored_after(Path(folder), live, backfills)) == (5, {})
