"""The settings of shutdown stages, and of aliases that go by the client's address."""

import pytest

from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site

SITE = """
site = "hq"
[batteries.jar]
cells = 6
capacity_ah = 9
[cabinets]
ups1 = {{ battery = "jar", strings = {{ a = 4 }} }}
ups2 = {{ battery = "jar", strings = {{ a = 4 }} }}
[nut]
{nut}
[nut.users.lab]
password = {{ env = "P" }}
{user}
"""


def site(user="", nut=""):
    return parse_site(SITE.format(user=user, nut=nut))


def test_a_stage_applies_to_its_users_cabinets_and_needs_no_change_on_an_edge():
    plain, staged = site(), site('shutdown_after_s = 0\ncabinets = ["ups2"]')
    assert not plain.cabinet("ups2").shutdown_stages
    assert not staged.cabinet("ups1").shutdown_stages
    assert list(staged.cabinet("ups2").shutdown_stages) == ["lab"]
    assert staged.cabinet("ups2").fingerprint() == plain.cabinet("ups2").fingerprint()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"user": "shutdown_at_pct = 101"}, "nut.users.lab.shutdown_at_pct"),
        ({"user": 'wake = ["52:54:00:12:34"]'}, "is not a MAC address"),
        ({"user": 'wake_address = "localhost"'}, "write an IPv4 address"),
        ({"user": 'wake = ["52:54:00:12:34:56"]'}, "lab.cabinets.*wake needs the one cabinet"),
        ({"nut": 'aliases_by_address.ups = { nas = "ups1" }'}, "ups.nas.*not an address"),
        ({"nut": 'aliases_by_address.ups = { "::1" = "ups3" }'}, "no such cabinet"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(SiteError, match=message):
        site(**settings)
