import json

import pytest
from typer.testing import CliRunner

from jarwatch.errors import BadInputError
from jarwatch.main import build_app


def calc(line):
    return CliRunner().invoke(build_app(), ["calc", *line.split()], catch_exceptions=False)


def figures(line):
    assert calc(line).exit_code == 0
    return json.loads(calc(f"{line} --json").stdout)


def test_runtime_shares_the_load_among_jars_and_strings():
    jar = "--battery panasonic-up-pw1245p1 --end-v-per-cell 1.6"
    found = figures(f"runtime {jar} --jars 4 --strings 2 --load-w {8 * 270}")
    assert found["runtime_s"] == pytest.approx(600)  # The maker gives 270 W for 10 minutes.
    assert found["end_of_life_runtime_s"] < 0.8 * 600


def test_ripple_reproduces_the_makers_examples():
    jar = "--capacity-ah 139 --resistance-mohm 2.3 --size-mm 323 166 213"
    found = figures(f"ripple {jar} --ripple-a 17")
    assert found["temperature_rise_c"] == pytest.approx(0.46, abs=0.005)
    found = figures("ripple --capacity-ah 100 --jars 40 --resistance-mohm 3 --ripple-v 2")
    assert (found["current_rms_a"], found["current_limit_a"]) == pytest.approx((16.7, 5), abs=0.05)


def test_the_charger_follows_temperature_jars_and_strings():
    stages = figures("charger --capacity-ah 24 --jars 10 --strings 2 --temperature-c 35")["stages"]
    assert stages["float"] == pytest.approx(
        {"v_per_cell": 2.24, "voltage_v": 134.4, "current_a": 4.8}
    )


def test_uc3906_defaults_to_the_published_charger():
    assert figures("uc3906 --bulk-a 15")["r_dd_ohm"] == pytest.approx(7207, abs=1)
    assert "7.21 kΩ" in calc("uc3906 --bulk-a 15").stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("runtime --capacity-ah 7", "--load-w or --load-a"),
        ("runtime --capacity-ah 7 --load-w 9000", "--jars"),
        ("ripple --capacity-ah 7", "--ripple-v"),
        ("uc3906 --bulk-a 0.2", "holding current"),
    ],
)
def test_a_sum_that_cannot_be_done_says_why(line, cause):
    with pytest.raises(BadInputError, match=cause):
        calc(line)


@pytest.mark.parametrize("load", ["nan", "inf", "0", "-5"])
def test_a_load_must_be_a_positive_number(load):
    assert calc(f"runtime --capacity-ah 7 --load-a {load}").exit_code == 2
