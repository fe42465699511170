import pytest

from jarwatch_schemas.messages import Stage
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from tests.support.ageing import make_bench
from tests.support.health_frames import HealthBench
from tests.support.monitored import HOUR_S

SITE = """
site = "hq"
batteries.jar = { cells = 6, capacity_ah = 24 }
alarms.ambient_high = { raise_at = 32, delay_s = 60 }
cabinets.hall = { battery = "jar", strings = { a = 4 } }
[cabinets.shed]
battery = "jar"
strings = { a = 4 }
"""


@pytest.mark.parametrize(
    ("room_c", "codes"),
    [(34.9, []), (35.0, ["ambient_high"]), (10.1, []), (10.0, ["ambient_low"]), (None, [])],
)
def test_the_room_has_a_limit_on_each_side(room_c, codes):
    cabinet = HealthBench().hold(120, ambient_c=room_c, jar_c=room_c)
    assert [code for code, _ in cabinet.raised] == codes


@pytest.mark.failure(56)
@pytest.mark.parametrize(("room_c", "code"), [(42.0, "ambient_high"), (2.0, "ambient_low")])
def test_a_night_in_a_hot_or_cold_room_warns_and_does_not_stop_the_charge(room_c, code):
    bench = make_bench(charge_mode="four_state")
    bench.run(900, dt_s=300)
    bench.plant.ambient_c = room_c
    bench.run(10 * HOUR_S, dt_s=300)
    assert (set(bench.alarms), bench.state.stage) == ({code}, Stage.FLOAT)
    bench.plant.ambient_c = 22.0
    bench.run(900, dt_s=300)
    assert code not in bench.alarms


@pytest.mark.parametrize("jars", [2, 8])
@pytest.mark.parametrize(("jar_c", "raised"), [(27.9, set()), (28.1, {("jar_warm", 2)})])
def test_a_jar_that_is_warmer_than_the_others_is_named(jars, jar_c, raised):
    cabinet = HealthBench(jars)
    assert cabinet.hold(120, jar_c=cabinet.but(25.0, jar2=jar_c)).raised == raised


def test_a_cabinets_thresholds_override_the_sites_key_by_key():
    site = parse_site(SITE + "alarms.ambient_high.raise_at = 40\nalarms.ambient_low.raise_at = 0")
    hall, shed = (site.cabinet(name).alarms for name in ("hall", "shed"))
    assert (hall["ambient_high"].raise_at, hall["ambient_low"].raise_at) == (32, 10)
    high = shed["ambient_high"]
    assert (high.raise_at, high.clear_at, high.delay_s, shed["ambient_low"].clear_at) == (
        40,
        38,
        60,
        2,
    )


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("alarms.ambient_hi.raise_at = 40", "cabinets.shed.alarms.ambient_hi.*ambient_high"),
        ("alarms.ambient_high.clear_at = 33", "must not exceed raise_at, which is 32"),
        ("alarms.ambient_low.clear_at = 5", "must not be under raise_at"),
    ],
)
def test_a_wrong_threshold_of_a_cabinet_is_refused(line, why):
    with pytest.raises(SiteError, match=why):
        parse_site(SITE + line)


def test_only_a_threshold_that_the_edge_acts_on_must_be_the_same_on_both_sides():
    plain, room, jar = (
        parse_site(SITE + line).cabinet("shed").fingerprint()
        for line in ("", "alarms.ambient_high.raise_at = 40", "alarms.jar_hot.raise_at = 42")
    )
    assert plain == room != jar
