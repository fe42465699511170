import threading

import pytest

from jarwatch.loopback import running
from jarwatch_edge import agent
from jarwatch_edge.gate import Latch
from jarwatch_edge.gate.latch_file import LatchFile
from jarwatch_schemas.messages import Cause, Supply
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.plant import Plant
from tests.support.servers import free_port
from tests.support.sites import write_site


@pytest.mark.failure(23)
async def test_a_latch_that_was_too_slow_to_read_does_not_wait_for_the_next_start(
    tmp_path, monkeypatch
):
    site = write_site(tmp_path, free_port(), jars=2, wired=True)
    file, load = LatchFile(site.data_dir / "edge" / "ups1" / "latch.json"), LatchFile.load
    file.save(Latch(Supply.DISCONNECTED, Cause(by="command", reason="test")))
    disk_answers = threading.Event()
    monkeypatch.setattr(agent, "_RESUME_LIMIT_S", 0.05)
    monkeypatch.setattr(LatchFile, "load", lambda file: disk_answers.wait() and load(file))
    spec = site.cabinet("ups1")
    plant = Plant(spec.profile, spec.settings.strings, load_w=100)
    edge = agent.EdgeAgent(site, "ups1", EmulatedHardware(spec, plant.terminals).board())
    async with running(edge.run(scan=False)):
        assert (await edge.cycle(1.0, None)).outputs.supply is Supply.ON
        disk_answers.set()
    assert load(file) == Latch()
