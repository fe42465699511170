from hypothesis import given
from hypothesis import strategies as st

from jarwatch_schemas.backfill import Backfill, Spans
from tests.support.frames import make_frame


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 60)), max_size=12))
def test_spans_hold_exactly_what_was_added_in_the_fewest_runs(added):
    spans = Spans(added)
    numbers = {seq for first, last in added for seq in range(first, last + 1)}
    assert {seq for seq in range(-1, 63) if seq in spans} == numbers
    assert len(spans.runs) == sum(seq - 1 not in numbers for seq in numbers)


def test_a_backfill_made_from_encoded_frames_reads_back():
    frames = [make_frame(second, [12.5, 12.4], -3.0) for second in (1, 2)]
    payload = Backfill(boot_id="b1", age_s=9).carrying([frame.encode() for frame in frames])
    assert Backfill.model_validate_json(payload) == Backfill(boot_id="b1", age_s=9, frames=frames)
