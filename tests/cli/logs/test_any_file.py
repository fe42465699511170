"""Properties that hold for every file: the right readings, or a LogError, and nothing else."""

import csv
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jarwatch_logs import row_parser
from jarwatch_logs.options import LogError
from tests.support.logs import CYCLE, assert_is, read, says, write

SHORT = CYCLE[::5]
in_one_folder = settings(
    deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@st.composite
def saved_logs(draw):
    """The same readings, as some program or person might have saved them."""
    mark, sign = draw(st.sampled_from(".,")), draw(st.sampled_from([1, -1]))
    milli = draw(st.booleans())
    form = draw(st.sampled_from(["%F %T", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%FT%TZ"]))
    case = draw(st.sampled_from([str, str.upper, str.lower]))
    order = draw(st.permutations(range(4)))
    prefix, scale = ("m", 1000) if milli else ("", 1)

    def number(value):
        return f"{value:.4f}".replace(".", mark)

    header = [*map(case, ["Time", f"Voltage ({prefix}V)", f"Current ({prefix}A)", "Temp (°C)"])]
    rows = [
        [p.time().strftime(form), number(p.v * scale), number(sign * p.a * scale), number(p.c)]
        for p in draw(st.permutations(SHORT))
    ]
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(draw(st.sampled_from([[], [["Battery log"], []], [["Site", "HQ"]]])))
    writer.writerows([row[place] for place in order] for row in [header, *rows])
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    return text.getvalue().encode(draw(st.sampled_from(encodings)))


@pytest.mark.slow
@settings(in_one_folder, max_examples=80)
@given(saved_logs())
def test_how_a_log_was_saved_makes_no_difference(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    assert_is(read(tmp_path / "log"), SHORT)


SPLINTERS = [b"", b"\n", b'"', b",", b";", b":", b"-", b".", b"\x00", b"\xff", b"9" * 30, b"e99"]
damage = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 40), st.sampled_from(SPLINTERS) | st.binary(max_size=6)
    ),
    min_size=1,
    max_size=6,
)


@pytest.mark.slow
@settings(in_one_folder, max_examples=200)
@given(saved_logs() | st.binary(max_size=200), damage)
def test_a_damaged_file_gives_a_sound_log_or_a_clear_error(tmp_path, data, cuts):
    for along, length, splinter in cuts:
        at = int(along * len(data))
        data = data[:at] + splinter + data[at + length :]
    (tmp_path / "log").write_bytes(data)
    try:
        log = read(tmp_path / "log")
    except LogError as error:
        assert len(str(error)) > 10
    else:
        assert log.elapsed_s[0] == 0
        assert np.all(np.diff(log.elapsed_s) >= 0)
        assert len(list(log.frames())) == len(log)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("time,voltage,current\n", "no row of readings"),
        ("time,voltage,current\n0,12.5,-1\n", "two times at least"),
        ("time,voltage,current\n0,12.5,\n1,12.4,\n", "'current' holds no readings"),
    ],
)
def test_a_file_with_too_little_in_it(tmp_path, text, cause):
    (tmp_path / "log").write_text(text)
    with pytest.raises(LogError, match=cause):
        read(tmp_path / "log")


def test_the_size_limit_is_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(row_parser, "MAX_ROWS", 100)
    with pytest.raises(LogError, match="100 rows at most"):
        read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{p.a}"))


def test_a_first_row_with_no_current_is_said_to_be_left_out_and_not_filled(tmp_path):
    log = read(
        write(tmp_path, "time_s,V,A", lambda p: f"{p.s},{p.v},{'' if p is CYCLE[0] else p.a}")
    )
    assert_is(log, CYCLE[1:])
    assert says(log, "Left out: 1 row")
    assert not says(log, "take the last value")
