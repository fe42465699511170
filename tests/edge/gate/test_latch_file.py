import pytest

from jarwatch_edge.gate import Latch
from jarwatch_edge.gate.latch_file import LatchFile, reconcile
from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Supply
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
