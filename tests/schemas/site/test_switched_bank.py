import pytest
import tomlkit

from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from tests.support.bank import example_table

GONE = object()


def load_with(folder, changes):
    table = example_table()
    for path, value in changes.items():
        *parents, key = path.split(".")
        section = table["cabinets"]["bank1"]
        for parent in parents:
            section = section[parent]
        if value is GONE:
            del section[key]
        else:
            section[key] = value
    (folder / "site.toml").write_text(tomlkit.dumps(table))
    return load_site(folder / "site.toml")


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        ("bank.load_v", 9, "bank.load_v.*no batteries add up"),
        ("bank.load_v", 24, "bank.load_v.*no batteries add up"),
        ("bank.load_volts", 12, "did you mean load_v"),
        ("bank.batteries.1.battery", "agm7", "bank.batteries.1.battery.*did you mean agm6"),
        ("strings", {"a": 10}, "strings.*remove it"),
        ("charge_mode", "four_state", "charge_mode.*regulate themselves"),
        ("hardware.relays_active", GONE, "relays_active.*is required"),
        ("hardware.disconnect", {"pin": "six.B7", "active": "high"}, "does not drive this"),
        ("hardware.strings.4.relays.load6", GONE, "strings.4.relays.load6.*is required"),
        ("hardware.strings.6.relays.load6", "six.B7", "strings.6.relays.*rails_v"),
        ("hardware.strings.6.relays.charge", "six.A0", "already used by strings.1.relays.load0"),
        ("hardware.strings.6.current", GONE, "strings.6.current.*the demand"),
        ("hardware.chips.meter4.isolated", False, "meter4.isolated.*must be true"),
    ],
)
def test_a_mistake_is_refused_with_its_field_and_its_fix(tmp_path, path, value, said):
    with pytest.raises(SiteError, match=f"(?s){said}"):
        load_with(tmp_path, {path: value})


def test_two_batteries_cannot_share_a_meter(tmp_path):
    swapped = {
        "hardware.strings.1.current.input": "meter2.shunt",
        "hardware.strings.2.current.input": "meter1.shunt",
    }
    with pytest.raises(SiteError, match="would join batteries 1 and 2"):
        load_with(tmp_path, swapped)


def test_the_cabinets_profile_must_span_every_battery(tmp_path):
    changes = {"battery": "agm6", "bank.batteries.6.battery": "agm12"}
    with pytest.raises(SiteError, match="highest voltage"):
        load_with(tmp_path, changes)


def test_the_fingerprint_follows_the_bank_and_not_its_pins(tmp_path):
    def fingerprint(**changes):
        return load_with(tmp_path, changes).cabinet("bank1").fingerprint()

    assert fingerprint(**{"hardware.strings.6.relays.charge": "six.B7"}) == fingerprint()
    assert fingerprint(**{"bank.hot_c": 50}) != fingerprint()
