"""The capacity-test sheet, against results that are worked out by hand from a maker's table."""

from datetime import UTC, date, datetime, timedelta

import pytest

from jarwatch_controller.battery.discharges import Curves, Discharge, DischargedJar, StringCurves
from jarwatch_controller.battery.discharges.record import Cutoff
from jarwatch_controller.life.forecast import Forecast
from jarwatch_controller.life.register import Entry, JarLife
from jarwatch_controller.report.capacity import as_capacity_test
from jarwatch_controller.report.capacity_sheet import render_capacity_sheet
from tests.support.browser import MARKUP
from tests.support.frames import make_spec

ROW = {
    "end_v_per_cell": 1.75,
    "unit": "A",
    "minutes": [10, 15, 120, 180],
    "loads": [50, 40, 9, 6.5],
}


def spec_of(*strings):
    return make_spec(profile={"table": [ROW]}, strings=dict.fromkeys(strings or "a", 2))


def discharge(minutes, *loads_a, reached=True, **fields):
    """Each string of two jars carries a steady load. Jar 2 of string a ends it at 10.5 V."""
    duration_s, delivered_ah = 60.0 * minutes, sum(loads_a) * minutes / 60
    jar_v = [[12.4, 12.0, 11.5], [12.3, 11.8, 10.5]]
    strings = [
        StringCurves(id=id, current_a=[-load_a] * 3, cutoff_v=[10.5] * 3, jar_v=jar_v)
        for id, load_a in zip("ab", loads_a, strict=False)
    ]
    end = {
        "elapsed_s": duration_s,
        "voltage_v": 10.5,
        "cutoff_v": 10.5,
        "delivered_ah": delivered_ah,
    }
    known = {
        "id": "d",
        "cabinet": "ups1",
        "kind": "test",
        "finished": True,
        "started_at": datetime(2026, 3, 1, tzinfo=UTC),
        "start_s": 0,
        "duration_s": duration_s,
        "delivered_ah": delivered_ah,
        "unmeasured_s": 0,
        "temperature_c": 25,
        "start_soc_pct": 100,
        "cutoff": Cutoff(string="a", jar=2, **end) if reached else None,
        "jars": [DischargedJar(string="a", jar=2, lowest_v=10.5, end_v=10.5, capacity_pct=None)],
        "curves": Curves(elapsed_s=[0, duration_s / 2, duration_s], strings=strings),
    }
    required = [name for name, field in Discharge.model_fields.items() if field.is_required()]
    return Discharge(**dict.fromkeys(required) | known | fields)


@pytest.mark.parametrize(
    ("minutes", "load_a", "temperature_c", "method", "expected_pct"),
    [
        (180, 6.5, 25, "time", 100),
        (135, 6.5, 25, "time", 100 * 135 / 180),
        (135, 6.5, 15.6, "time", 100 * 135 / (180 * 0.882)),
        (15, 40, 25, "rate", 100),
        (10, 40, 25, "rate", 100 * 40 / 50),
        (10, 40, 35, "rate", 100 * 40 * 0.930 / 50),
    ],
)
def test_each_method_gives_the_result_of_its_formula(
    minutes, load_a, temperature_c, method, expected_pct
):
    test = as_capacity_test(spec_of(), discharge(minutes, load_a, temperature_c=temperature_c))
    assert (test.method, test.departures) == (method, [])
    assert test.capacity_pct(test.strings[0]) == pytest.approx(expected_pct, abs=0.1)


def test_parallel_strings_are_judged_by_their_own_currents():
    a, b = as_capacity_test(spec_of("a", "b"), discharge(10, 40, 50)).strings
    assert (a.current_a, b.current_a) == pytest.approx((40, 50))
    assert (a.complete, b.complete) == (True, False)


@pytest.mark.parametrize(
    ("record", "verdict", "said"),
    [
        (discharge(171, 6.5), "good", "95% of rated capacity"),
        (discharge(153, 6.5), "watch", "Test again within a year"),
        (discharge(135, 6.5), "replace", "This is below 80%"),
        (discharge(135, 6.5, start_soc_pct=70), "unknown", "only 70% charged"),
        (discharge(135, 6.5, unmeasured_s=8100), "unknown", "estimated, not measured"),
        (discharge(5, 6.5, reached=False), "unknown", "At least"),
        (
            discharge(5, 6.5, reached=False, delivered_ah=None),
            "unknown",
            "current was not measured",
        ),
        (discharge(0.5, 6.5), "unknown", "less than a minute"),
        (discharge(171, 6.5, temperature_c=None), "good", "not corrected for it"),
        (discharge(171, 6.5, temperature_c=-5), "good", "nearest factor"),
        (discharge(171, 6.5, curves=Curves(), started_at=None), "good", "into the record"),
    ],
)
def test_the_sheet_gives_a_verdict_only_after_a_fair_test(record, verdict, said):
    html = render_capacity_sheet(spec_of(), record)
    assert f'class="summary {verdict}"' in html and said in html
    assert "does not claim to comply" in html and "None" not in html


def test_an_unsteady_load_and_a_missing_table_are_named():
    record = discharge(60, 10)
    record.curves.strings[0].current_a[1] = -20
    unsteady, no_table = as_capacity_test(make_spec(strings={"a": 2}), record).departures
    assert "not steady" in unsteady and "no maker's table" in no_table


def test_the_sheet_has_the_serial_of_that_day_as_text():
    place = {"cabinet": "ups1", "string": "a", "jar": 2}
    old, new = (
        Entry(**place, serial=MARKUP, removed_on=date(2026, 4, 1)),
        Entry(**place, serial="NEW"),
    )
    register = [JarLife(**place, fitted=new, earlier=[old], forecast=Forecast())]
    html = render_capacity_sheet(spec_of(), discharge(10, 40), register)
    assert "&lt;img src=x" in html and "<img" not in html and "NEW" not in html


@pytest.mark.parametrize(("hours", "shown"), [(1, ["OLD"]), (-1, ["NEW"]), (None, [])])
def test_on_the_day_of_a_replacement_its_time_tells_which_jar_was_tested(hours, shown):
    record, place = discharge(10, 40), {"cabinet": "ups1", "string": "a", "jar": 2}
    old = Entry(**place, serial="OLD", removed_on=record.started_at.date())
    new = Entry(**place, serial="NEW", fitted_on=old.removed_on)
    register = [JarLife(**place, fitted=new, earlier=[old], forecast=Forecast())]
    replaced_at = hours and {("a", 2): record.started_at + timedelta(hours=hours)}
    html = render_capacity_sheet(spec_of(), record, register, replaced_at=replaced_at)
    assert [serial for serial in ("OLD", "NEW") if serial in html] == shown


def test_every_printed_page_names_its_subject_and_no_name_ends_the_style():
    spec = spec_of().model_copy(update={"name": 'a"</style>'})
    html = render_capacity_sheet(spec, discharge(10, 40), simulated=True)
    assert r'content: "Simulated. Capacity test: a\22 \3c \2f style\3e , hq, ' in html
