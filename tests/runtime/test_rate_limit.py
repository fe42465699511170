import logging

from jarwatch_runtime.rate_limit import LINES_AT_ONCE, QuietLog, TokenBucket

log = logging.getLogger(__name__)


def test_a_bucket_gives_its_burst_and_then_its_rate():
    bucket = TokenBucket(2, 3)
    assert [bucket.take(0) for _ in range(4)] == [True, True, True, False]
    assert [bucket.take(0.5) for _ in range(2)] == [True, False]
    assert [bucket.take(100, cost) for cost in (4, 2, 2, 1)] == [False, True, False, True]


def test_lines_that_were_left_out_are_counted_on_the_next():
    quiet = QuietLog(log, at_once=2)
    assert [quiet.admit("x", 0) for _ in range(5)] == ["", "", None, None, None]
    assert [quiet.admit("x", now_s) for now_s in (61, 62)] == [" (and 3 more like it)", None]


def test_a_flood_of_one_warning_does_not_hide_another(caplog):
    quiet = QuietLog(log)
    for number in range(100):
        quiet.warn("refused frame %d", number)
    quiet.warn("deciding failed")
    assert caplog.messages[LINES_AT_ONCE - 1 :] == ["refused frame 4", "deciding failed"]


def test_a_sender_can_neither_forge_a_line_nor_make_one_long(caplog):
    QuietLog(log).warn("refused %s", "a\nERROR b\x1b[2J" + "x" * 60_000)
    [line] = caplog.messages
    assert line.isprintable()
    assert line.startswith("refused a ERROR b") and len(line) < 600
