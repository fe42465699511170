"""The table `upsd`, and the refusal of lithium batteries."""

import pytest

from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site

SITE = """
site = "hq"
[batteries.jar]
cells = 6
capacity_ah = 9
{battery}
[cabinets.ups1]
battery = "{name}"
strings = {{ a = 4 }}
{cabinet}
"""
LOGIN = 'username = "u", password = { env = "P" }'


def cabinet(text="", battery="", name="jar"):
    return parse_site(SITE.format(cabinet=text, battery=battery, name=name)).cabinet("ups1")


@pytest.mark.parametrize(
    ("upsd", "more", "message"),
    [
        ("port = 1", "", "nothing uses this UPS"),
        ('read = true, username = "u"', "", "password.* is required"),
        ("read = true, cycle_output = true", "", "needs a login"),
        ("read = true, battery_test = true", "", "needs a login"),
        ("read = true", "tests.every_days = 30", "add a login under upsd"),
        (f"{LOGIN}, battery_test = true", 'charge_mode = "cc_cv"', "runs the test itself"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(upsd, more, message):
    with pytest.raises(SiteError, match=message):
        cabinet(f'upsd = {{ ups = "rack", {upsd} }}\n{more}')


def test_a_login_alone_only_forces_the_shutdown_as_in_release_1():
    spec = cabinet(f'upsd = {{ ups = "rack", {LOGIN} }}')
    settings = spec.settings
    assert settings.upsd.force_shutdown
    assert not (settings.has_own_edge or settings.ups_runs_tests or settings.upsd.cycle_output)
    assert spec.fingerprint() == cabinet().fingerprint()


@pytest.mark.parametrize(
    "options",
    [
        {"name": "LiFePO4"},
        {"name": "li-ion-100"},
        {"battery": 'construction = "lithium"'},
        {"battery": 'chemistry = "LFP"'},
        {"battery": 'based_on = "lifepo4"'},
        {"battery": "float_v_per_cell = 3.4"},
    ],
)
def test_a_lithium_battery_is_refused_with_the_reason(options):
    with pytest.raises(SiteError, match=r"only lead-acid.*voltage hardly falls"):
        cabinet(**options)
