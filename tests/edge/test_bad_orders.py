"""No message may crash the agent, move a relay unasked or take the charger past its profile."""

import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jarwatch_edge.agent import EdgeAgent
from jarwatch_edge.spool import Spool
from jarwatch_schemas.messages import Frame
from jarwatch_schemas.topics import Leaf, topic
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant, SimulatedChargerPort
from tests.support.bad_input import JUNK, spoiled
from tests.support.servers import free_port
from tests.support.sites import write_site

ANSWERS = {"boot_id": "b1", "seq": 1}
SETPOINT = {"stage": "equalize", "voltage_v": 28.8, "current_a": 2.4, "lease_s": 30}
MESSAGES = {
    Leaf.SETPOINT: {"answers": ANSWERS, **SETPOINT, "test_load": False},
    Leaf.SHUTDOWN: {"answers": ANSWERS, "id": "1", "action": "disconnect", "reason": "", "jar": 1},
    Leaf.SWITCH: {"answers": ANSWERS, "closed": ["1.load0"]},
    Leaf.STATE: ANSWERS,
    Leaf.STORED: {"version": 1, "boots": {"b1": [[1, 1]]}},
}
messages = st.one_of(
    st.tuples(st.just(leaf), spoiled(message) | st.sampled_from(JUNK))
    for leaf, message in MESSAGES.items()
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("edge"), free_port(), jars=2, wired=True)


async def frame_after(site, sent):
    """The plant, and the frame that follows these messages."""
    spec = site.cabinet("ups1")
    plant = Plant(spec.profile, spec.settings.strings, load_w=100)
    board, spool = EmulatedHardware(spec, plant.terminals).board(), Spool(site, "ups1")
    agent = EdgeAgent(site, "ups1", board, SimulatedChargerPort(plant.charger), spool)
    serving = asyncio.create_task(agent.run(scan=False))
    await agent.cycle(1.0, None)
    for leaf, payload in sent:
        addressed = payload.replace(b'"b1"', b'"%b"' % agent.boot_id.encode())
        agent._on_message(topic("hq", "ups1", leaf), addressed, False)
    frame = await agent.cycle(2.0, None)
    serving.cancel()
    await asyncio.wait([serving])
    assert serving.cancelled()
    return plant, frame


@pytest.mark.slow
@settings(max_examples=60)
@given(sent=st.lists(messages, min_size=4, max_size=12))
def test_on_mains_no_uncommanded_message_harms_the_load_or_the_battery(site, sent):
    plant, frame = asyncio.run(frame_after(site, sent))
    assert Frame.model_validate_json(frame.encode()) == frame
    assert (plant.hosts, plant.terminals.test_load) == ("running", False)
    assert 20 < frame.outputs.voltage_v <= 2.41 * 12
    assert frame.outputs.current_a <= 2.4
