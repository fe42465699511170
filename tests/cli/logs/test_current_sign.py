import numpy as np
import pytest

from jarwatch_logs.options import CurrentSign, LogError
from tests.support.data import data_file
from tests.support.logs import CYCLE, Point, assert_is, read, says, write

PARTS = {
    "the whole cycle": CYCLE,
    "a discharge alone": CYCLE[10:130],
    "the first reading under load": CYCLE[:11],
    "a charge alone": CYCLE[135:],
    "a load that eases": [
        Point(n * 60, 12.0 - n / 100 + 0.4 * (n > 9), -30 + 15 * (n > 9), 20) for n in range(15)
    ],
    "a charge that tapers": [Point(n * 60, 14.4, round(4 * 0.95**n, 3), 20) for n in range(40)],
}
MEASURED = [
    "bboxx-17ah/three-cycles.csv",
    "bboxx-17ah/discharge-2.0a.csv",
    "libresolar/bench.csv",
    "pybamm-17ah/discharge-0.05c.csv",
    "pybamm-17ah/discharge-3c.csv",
]


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_voltage_shows_which_way_the_current_counts(tmp_path, part, sign):
    path = write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{sign * p.a}", PARTS[part])
    assert_is(read(path), PARTS[part])


def test_an_unsigned_current_takes_its_direction_from_the_voltage(tmp_path):
    log = read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{abs(p.a)}"))
    assert_is(log)
    assert says(log, "no sign")


def test_an_unsigned_current_that_turns_without_a_pause(tmp_path):
    points = CYCLE[:130] + CYCLE[135:]
    assert_is(read(write(tmp_path, "s,V,A", lambda p: f"{p.s},{p.v},{abs(p.a)}", points)), points)


def test_a_voltage_that_shows_nothing_names_the_flag(tmp_path):
    path = write(tmp_path, "s,V,A", lambda p: f"{p.s},12.9,0.5")
    with pytest.raises(LogError, match="--current-sign"):
        read(path)
    assert read(path, current_sign=CurrentSign.DISCHARGE_POSITIVE).strings[0].current_a[0] == -0.5


@pytest.mark.parametrize("name", MEASURED)
@pytest.mark.parametrize("change", [np.negative, np.abs])
def test_a_real_log_gives_the_same_current_with_its_sign_turned_or_lost(tmp_path, name, change):
    log = read(data_file(name))
    true_a = log.strings[0].current_a
    volts = log.strings[0].voltage_v
    assert np.median(true_a[(volts > 10) & (volts < 12.3)]) < -0.8
    rows = zip(log.elapsed_s, log.strings[0].voltage_v, change(true_a), strict=True)
    again = read(write(tmp_path, "s,V,A", lambda row: ",".join(map(str, row)), rows))
    steps_s = np.gradient(log.elapsed_s)
    # A sensor's offset of a few mA moves no voltage, so nothing can give its sign back.
    wrong = (again.strings[0].current_a * true_a < 0) & (np.abs(true_a) > 0.1)
    wrong_as = np.sum(steps_s * np.abs(true_a) * wrong)
    assert wrong_as <= (0.02 if change is np.abs else 0) * np.sum(steps_s * np.abs(true_a))


def test_a_mains_column_settles_an_unsigned_current_that_the_voltage_does_not(tmp_path):
    points = CYCLE[:130] + [p._replace(v=12.4) for p in CYCLE[135:]]
    path = write(tmp_path, "s,V,A,mains", lambda p: f"{p.s},{p.v},{abs(p.a)},{p.a > 0}", points)
    assert_is(read(path), points)
