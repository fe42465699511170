"""The charger's section of the site file."""

import re
from pathlib import Path

import pytest

from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site

SITE = """
site = "hq"
[batteries.big]
cells = 6
capacity_ah = 100
[cabinets.ups1]
battery = "big"
strings = {{ a = 4 }}
charge_mode = "{mode}"
"""
DRS = 'protocol = "modbus_rtu"\ndevice = "/dev/ttyUSB0"\nmodel = "DRS-480-48"\n'
SCPI = 'protocol = "scpi"\nhost = "supply"\nmax_voltage_v = 60\nmax_current_a = 20\n'
MAPPED = (
    DRS
    + """
[cabinets.ups1.charger.registers]
set_voltage = { address = 1, scale = 0.01 }
set_current = { address = 2, scale = 0.01 }
voltage = { address = 3, scale = 0.01 }
current = { address = 4, scale = 0.01 }
current_is = "battery"
"""
)


def parse(section, mode="four_state"):
    text = SITE.format(mode=mode) + "[cabinets.ups1.charger]\n" + section
    return parse_site(text).cabinets["ups1"].charger


def test_a_model_brings_its_limits_and_the_site_file_overrides_them():
    assert parse(DRS).rating == (36, 60, 2, 10)
    assert parse(DRS + "max_current_a = 7.5").rating == (36, 60, 2, 7.5)


def test_every_example_in_the_manual_is_accepted():
    page = (Path(__file__).parents[3] / "docs/topics/chargers.md").read_text()
    examples = re.findall(r"```toml\n.*?\[cabinets.ups1.charger\]\n(.*?)```", page, re.DOTALL)
    protocols = {parse(example).protocol for example in examples}
    assert protocols == {"modbus_tcp", "modbus_rtu", "scpi", "pmbus"}


@pytest.mark.parametrize(
    ("section", "complaint"),
    [
        ('protocol = "scpi"', "needs host"),
        ('protocol = "scpi"\nhost = "supply"', "needs max_voltage_v"),
        ('protocol = "modbus_tcp"\nhost = "unit"', "needs a model or a registers table"),
        (DRS + 'host = "unit"', 'host = "unit": is not used with modbus_rtu'),
        (DRS.replace("480-48", "480-84"), "did you mean DRS-480-"),
        (DRS + "min_current_a = 12", "min_current_a = 12.0: must not exceed the maximum, 10"),
        (SCPI, "give load_a"),
        (SCPI + "load_a = 20", "leaves none of the unit's 20 A"),
        (SCPI.replace("supply", "a..b") + "load_a = 5", "is not a host name"),
        (MAPPED.replace("address = 2", "address = 1"), "set_current.address = 1: is already used"),
        (MAPPED + "output_on = { address = 2, value = 1 }", "is already used"),
        (MAPPED.replace("= 1, scale = 0.01", "= 1, scale = 0.0001"), "too fine for 16 bits"),
        (MAPPED.replace("= 1,", '= 1, table = "input",'), "only a holding register"),
        (MAPPED + "keep = [{ address = 9, mask = 1, value = 2 }]", "bits outside the mask"),
        (DRS.replace("480-48", "480-24"), "18 to 30 V, but float is 54.5 V"),
    ],
)
def test_a_section_that_cannot_work_is_refused_with_the_fix(section, complaint):
    with pytest.raises(SiteError, match=re.escape(complaint)):
        parse(section)


def test_pulses_are_refused_until_the_unit_is_declared_safe_to_rewrite():
    with pytest.raises(SiteError, match="pulses need 0"):
        parse(DRS, mode="pulse")
    assert parse(SCPI + "load_a = 5\nmin_interval_s = 0", mode="pulse").min_interval_s == 0
