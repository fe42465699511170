"""The fingerprint covers every setting that edge and controller must share, defaults included."""

import pytest
from pydantic import create_model

from jarwatch_schemas.alarms import AlarmTuning, tuned_rules
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.fingerprint import BASELINE, LOCAL
from jarwatch_schemas.site.model import CabinetSettings, Pulse
from jarwatch_schemas.site.switched_bank import BankBattery, BankSettings
from tests.support.frames import make_spec

SECTIONS = [CabinetSettings, Pulse, BankSettings, BankBattery, Profile]


@pytest.mark.parametrize("section", SECTIONS)
def test_every_setting_with_a_default_is_in_the_baseline_or_is_local(section):
    fields = section.model_fields.items()
    with_default = {name for name, field in fields if not (field.is_required() or field.exclude)}
    local = LOCAL if section is CabinetSettings else set()
    assert with_default - local == set(BASELINE[section.__name__])


def test_the_baseline_has_no_other_section():
    assert set(BASELINE) == {section.__name__ for section in SECTIONS}


def with_default(section, name, value):
    """The section as a later release would have it, in which this default has changed."""
    field = section.model_fields[name].annotation, value
    return create_model(section.__name__, __base__=section, **{name: field})


@pytest.mark.parametrize(
    ("section", "name", "value"),
    [
        (CabinetSettings, "confirm_s", 3.0),
        (CabinetSettings, "pulse", Pulse(rest_s=11)),
        (CabinetSettings, "load_w", 100.0),
        (Profile, "float_v_per_cell", 2.28),
        (Profile, "cutoff", ((1.0, 1.75),)),
    ],
)
def test_a_changed_default_changes_it_as_the_same_written_value_does(section, name, value):
    spec = make_spec()
    part = "profile" if section is Profile else "settings"
    written = getattr(spec, part).model_dump(exclude_unset=True)
    later = spec.model_copy(update={part: with_default(section, name, value)(**written)})
    edited = spec.model_copy(update={part: section(**written | {name: value})})
    assert spec.fingerprint() != later.fingerprint() == edited.fingerprint()


def test_a_default_that_is_written_out_and_a_local_setting_change_nothing():
    written = make_spec(profile={"float_v_per_cell": 2.27}, confirm_s=2.5, description="Hall 2")
    assert written.fingerprint() == make_spec().fingerprint()


@pytest.mark.parametrize(("code", "shared"), [("jar_hot", True), ("float_voltage", False)])
def test_of_the_alarms_only_the_one_that_the_gate_acts_on_counts(code, shared):
    spec = make_spec()
    tuned = spec.model_copy(update={"alarms": tuned_rules({code: AlarmTuning(delay_s=77)})})
    assert (tuned.fingerprint() != spec.fingerprint()) is shared
