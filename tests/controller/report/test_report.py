from datetime import UTC, datetime

import pytest

from jarwatch_controller.battery.discharges import Curves
from jarwatch_controller.report import formatting, render_report
from jarwatch_controller.report.battery import MAX_CHARTED
from jarwatch_controller.report.charts import Axis, draw
from jarwatch_controller.report.inspection import Inspected, render_inspection
from jarwatch_protection.frame_check import check_frame
from jarwatch_schemas.messages import State
from tests.support.browser import chromium
from tests.support.frames import make_frame, make_spec
from tests.support.monitored import HOUR_S, MonitoredCabinet

MARKUP = '</title><script>document.title="x"</script><img src=x>"&{{ 7 * 7 }}'


@pytest.fixture(scope="module")
def cabinet():
    watched = MonitoredCabinet(make_spec(strings={"a": 4, "b": 4}))
    watched.plant.jar("b", 3).resistance_factor = 2.2
    watched.run(HOUR_S)
    watched.outage(2 * HOUR_S)
    return watched


@pytest.fixture(scope="module")
def show():
    with chromium() as browser:
        page = browser.new_page()

        def show(html, width=1000):
            page.set_viewport_size({"width": width, "height": 800})
            page.set_content(html)
            return page

        yield show


@pytest.mark.slow
def test_the_page_gives_the_advice_and_draws_each_jar_and_the_cutoff(cabinet, show):
    (discharge,) = cabinet.discharges
    page = show(render_report(cabinet.spec, [discharge], cabinet.report()))
    assert page.inner_text(".summary h2").startswith("Replace 1 of 8 jars")
    assert "Jar 3 of string b" in page.inner_text(".advice li")
    assert "resistance is" in page.inner_text(".advice li")
    assert f"{discharge.delivered_ah:.1f}" in page.inner_text(".figures")
    names = page.locator("svg .line title").all_text_contents()
    assert sorted(names) == sorted(["Cutoff", "Current", "Jar 1", "Jar 2", "Jar 3", "Jar 4"] * 2)
    assert page.locator("svg circle").count() == 1
    assert page.locator("table.jars tbody tr").count() == 8


@pytest.mark.slow
def test_the_page_fits_a_phone_and_loads_nothing(cabinet, show):
    html = render_report(cabinet.spec, cabinet.discharges, cabinet.report())
    page = show(html, width=380)
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert page.locator("script, link, [src]").count() == 0
    assert "url(" not in html


def test_markup_in_names_stays_text(cabinet, show):
    spec = make_spec(description=MARKUP, profile={"description": MARKUP}, strings={"a": 4, "b": 4})
    spec = spec.model_copy(update={"name": MARKUP, "site": MARKUP})
    (discharge,) = cabinet.discharges
    strings = [string.model_copy(update={"id": MARKUP}) for string in discharge.curves.strings]
    curves = Curves(elapsed_s=discharge.curves.elapsed_s, strings=strings)
    health = cabinet.report().model_copy(update={"advice": [MARKUP]})
    page = show(render_report(spec, [discharge.model_copy(update={"curves": curves})], health))
    assert page.inner_text("h1") == MARKUP
    assert MARKUP in page.title()
    assert page.locator("script, img").count() == 0


def test_without_health_the_advice_rests_on_the_discharge(cabinet):
    (discharge,) = cabinet.discharges
    jars = [
        jar.model_copy(update={"capacity_pct": 70.0 if (jar.string, jar.jar) == ("a", 2) else 99.0})
        for jar in discharge.jars
    ]
    html = render_report(cabinet.spec, [discharge.model_copy(update={"jars": jars})], None)
    assert "<b>Jar 2 of string a:</b> capacity is 70% of its rating." in html
    assert "Life used" not in html


def test_with_nothing_measured_it_says_so_and_calls_nothing_good():
    html = render_report(make_spec(), [], MonitoredCabinet(make_spec()).report())
    assert "Too few measurements for a verdict" in html
    assert "None has been recorded" in html


def test_a_record_without_curves_clock_or_current_still_reads(cabinet):
    unknown = dict.fromkeys(
        ("started_at", "delivered_ah", "mean_load_w", "temperature_c", "cutoff")
    )
    bare = cabinet.discharges[0].model_copy(update={**unknown, "curves": Curves()})
    html = render_report(cabinet.spec, [bare, bare], None)
    assert "Too few readings" in html
    assert "into the record" in html
    assert "None" not in html


def test_all_of_many_discharges_are_listed_and_the_deepest_drawn(cabinet):
    many = [
        cabinet.discharges[0].model_copy(update={"delivered_ah": ah}) for ah in range(30, 0, -1)
    ]
    html = render_report(cabinet.spec, many, None)
    assert html.count('<td class="text">Outage</td>') == 30
    assert html.count('id="discharge-') == MAX_CHARTED
    assert 'id="discharge-1"' in html


def test_single_cells_are_listed_to_the_millivolt(cabinet):
    (discharge,) = cabinet.discharges
    jars = [jar.model_copy(update={"lowest_v": 1.874}) for jar in discharge.jars]
    spec = make_spec(profile={"cells": 1}, strings={"a": 4, "b": 4})
    html = render_report(spec, [discharge.model_copy(update={"jars": jars})], None)
    assert html.count("<td>1.874\N{NO-BREAK SPACE}V</td>") == 8


@pytest.mark.parametrize(("soc_pct", "noted"), [(0, True), (94, True), (95, False), (None, False)])
def test_an_inspection_notes_a_battery_that_is_not_full(soc_pct, noted):
    spec, state = make_spec(), State(status="online", power="mains", soc_pct=soc_pct)
    reading = check_frame(spec, make_frame(1, [13.6] * 4, mains=True), 1, None, None)
    inspected = Inspected(spec, state, reading, None, [], [])
    html = render_inspection("hq", [inspected], datetime.now(UTC), whole_site=False)
    assert ("The battery was not full" in html) is noted


def test_a_missing_reading_leaves_a_gap_in_the_curve(cabinet):
    (discharge,) = cabinet.discharges
    string = discharge.curves.strings[0].model_copy(deep=True)
    string.jar_v[0][10] = None
    string.jar_v[1][:] = [None] * len(string.jar_v[1])
    paths = {line.name: line.path for line in draw(discharge, string, {}).lines}
    assert (paths["Jar 1"].count("M"), paths["Jar 3"].count("M"), "Jar 2" in paths) == (2, 1, False)


@pytest.mark.parametrize("values", [[0, 0], [12.0, 12.0], [10.37, 12.21], [-1.2, 2.1], [0, 86_400]])
def test_an_axis_holds_its_values_and_has_distinct_labels(values):
    axis = Axis.around(values, 0, 100, 8)
    labels = [tick.label for tick in axis.ticks]
    assert 0 <= axis.place(min(values)) <= axis.place(max(values)) <= 100
    assert 2 <= len(set(labels)) == len(labels) <= 11


@pytest.mark.parametrize(
    ("duration_s", "text"), [(59.4, "59 s"), (59.6, "1 min 00 s"), (7199, "2 h 00 min")]
)
def test_durations_carry_when_they_round(duration_s, text):
    assert formatting.duration(duration_s).split() == text.split()
