from itertools import pairwise

import pytest

from jarwatch_edge.gate import Latch
from jarwatch_edge.gate.latch_file import LatchFile, reconcile
from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Cause, SensorFaults, Supply
from tests.support.gate import FLOATING, LOADED, TRIPPED, Edge


@pytest.mark.parametrize(("values", "supply"), [(FLOATING, "on"), (LOADED, "disconnected")])
def test_after_a_power_cut_servers_that_are_starting_on_mains_keep_their_power(values, supply):
    assert Edge(reconcile(TRIPPED, held=None)).see(values).supply == supply


@pytest.mark.failure(8)
@pytest.mark.parametrize("stored", [Latch(), TRIPPED])
@pytest.mark.parametrize("held", [Relays(), Relays(True), Relays(True, True)])
def test_relays_that_kept_their_state_do_not_move(stored, held):
    assert Edge(reconcile(stored, held)).relays == held


@pytest.mark.parametrize(
    ("stored", "held", "wired"),
    [
        (TRIPPED, Relays(shutdown=True), {"shutdown"}),
        (Latch(Supply.SHUTTING_DOWN, TRIPPED.cause), Relays(), {"disconnect"}),
        (Latch(), Relays(), {"disconnect"}),
        (TRIPPED, None, set()),
    ],
)
def test_the_file_speaks_for_a_relay_that_is_not_wired(stored, held, wired):
    assert reconcile(stored, held, wired) == stored


def test_the_latch_file_returns_what_was_saved(tmp_path):
    LatchFile(tmp_path / "latch.json").save(TRIPPED)
    assert LatchFile(tmp_path / "latch.json").load() == TRIPPED


@pytest.mark.failure(23)
def test_a_torn_latch_file_is_kept_aside_and_reported(tmp_path):
    (tmp_path / "latch.json").write_text('{"supply": "disc')
    file = LatchFile(tmp_path / "latch.json")
    assert file.load() == Latch()
    assert "latch.json.damaged-1" in file.fault
    assert (tmp_path / "latch.json.damaged-1").read_text() == '{"supply": "disc'


def test_a_first_start_writes_the_file(tmp_path):
    file = LatchFile(tmp_path / "new" / "latch.json")
    assert (file.load(), file.fault) == (Latch(), None)
    assert (tmp_path / "new" / "latch.json").exists()


@pytest.mark.failure(23)
def test_a_file_that_cannot_be_used_is_reported_once_and_until_it_works(tmp_path, caplog):
    (tmp_path / "latch.json").mkdir()
    file = LatchFile(tmp_path / "latch.json")
    assert file.load() == Latch()
    assert "cannot read" in file.fault
    assert [file.save(TRIPPED), file.save(TRIPPED)] == [False, False]
    assert "cannot write" in file.fault
    assert len(caplog.records) == 2
    (tmp_path / "latch.json").rmdir()
    assert (file.save(TRIPPED), file.fault) == (True, None)


@pytest.mark.parametrize("held", [None, Relays(), Relays(True)])
def test_faulty_sensors_stay_known_however_the_relays_are_found(held):
    faults = {"a": SensorFaults(jar=2)}
    assert reconcile(Latch(sensor_faults=faults), held).sensor_faults == faults


@pytest.mark.parametrize(("remembers", "supply"), [(True, "disconnected"), (False, "on")])
def test_only_the_file_shows_a_weak_jar_behind_a_channel_that_reads_high(
    tmp_path, remembers, supply
):
    before = Edge()
    before.see(LOADED, 10)
    before.see(LOADED, 10, jar_v=[11.5, 12.5, 11.5, 11.5], voltage_v=46.0)
    assert before.gate.latch.sensor_faults["a"].jar == 2
    LatchFile(tmp_path / "latch.json").save(before.gate.latch)
    after = Edge(LatchFile(tmp_path / "latch.json").load() if remembers else None)
    assert after.see(LOADED, 10, voltage_v=44.5).supply == supply


@pytest.mark.parametrize(("remembers", "supply"), [(True, "disconnected"), (False, "on")])
def test_a_restart_in_an_outage_keeps_the_calibration(tmp_path, remembers, supply):
    """The string's channel reads 1% high. A new start cannot tell that from one low jar."""
    before = Edge()
    before.see(FLOATING, 10, voltage_v=54.4 * 1.01)
    LatchFile(tmp_path / "latch.json").save(before.gate.latch)
    after = Edge(LatchFile(tmp_path / "latch.json").load() if remembers else None)
    outputs = after.see(LOADED, 10, jar_v=[11.5, 10.0, 11.5, 11.5], voltage_v=44.5 * 1.01)
    assert outputs.supply == supply


@pytest.mark.parametrize(("last_gain", "changes"), [(1.004, {0}), (1.009, {1, 2, 3})])
def test_the_latch_follows_the_calibration_only_when_that_has_clearly_changed(last_gain, changes):
    edge, latches = Edge(), []
    edge.see(FLOATING, 10, voltage_v=54.4 * 1.004)
    edge = Edge(first := edge.gate.latch)
    for n in range(200):
        gain = 1.004 + (last_gain - 1.004) * n / 200
        outputs = edge.see(FLOATING, 60, 60, voltage_v=54.4 * gain + 0.01 * (n % 3))
        latches.append(edge.gate.latch)
    assert sum(was != now for was, now in pairwise([first, *latches])) in changes
    assert latches[-1].sensor_faults["a"].gain == pytest.approx(last_gain, abs=0.002)
    assert outputs.sensor_faults == {}


def test_after_a_power_cut_a_command_still_holds_the_load_off():
    stored = Latch(Supply.DISCONNECTED, Cause(by="command", reason="test"))
    assert Edge(reconcile(stored, held=None)).see(FLOATING).supply is Supply.DISCONNECTED
