"""Daily summaries, made by the real recorder from a real history file."""

import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from jarwatch.loopback import running
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.reader import averaged
from jarwatch_controller.life.trend import Trend, plain
from jarwatch_schemas.site.loader import load_site
from tests.releases.data_dir import put_back
from tests.releases.source import RECORDS
from tests.support.history import floating, history_site, loaded
from tests.support.life import TODAY, LifeRig, days_ago, resistance_days
from tests.support.waiting import until

ALL_DAY = range(0, 1440, 10)


@pytest.fixture
def rig(tmp_path):
    return LifeRig(history_site(tmp_path))


def jars(trend, name):
    return plain(trend.jars[name])


async def test_an_outage_its_recharge_and_a_spike_do_not_move_the_float_voltage(rig):
    day = days_ago(2)
    rig.store(day, range(300), ambient_c=20, ripple_voltage_rms_v=0.05)
    rig.store(day, [300], jar_v=(15.9, 13.7), ambient_c=20)
    outage = {"on_battery": 1, "current_a": float("nan"), "ripple_voltage_rms_v": 0.9}
    rig.store(day, range(310, 720, 10), jar_v=(11.9, 12.0), ambient_c=20, **outage)
    charge = {"current_a": 2.4, "ambient_c": 30}
    rig.store(day, range(720, 1440, 10), jar_v=(14.2, 14.3), jar_c=(30, float("nan")), **charge)

    [trend] = await rig.update()
    assert trend.days.tolist() == [day]
    assert jars(trend, "float_voltage_v") == [[13.6, 13.7]]
    assert jars(trend, "temperature_c") == [[27.0, 26.0]]
    assert jars(trend, "temperature_max_c") == [[30.0, 26.0]]
    assert jars(trend, "resistance_mohm") == [[None, None]]
    [(_, values, _)] = trend.by_day()
    assert [values[f"ambient{kind}_c"] for kind in ("_min", "", "_max")] == [20, 25, 30]
    assert (values["ripple_voltage_rms_v"], values["ripple_current_rms_a"]) == (0.05, None)


async def test_a_day_on_battery_has_temperatures_and_no_float_voltage(rig):
    rig.store(TODAY, [0], on_battery=1, current_a=-12)
    [trend] = await rig.update()
    assert jars(trend, "float_voltage_v") == [[None, None]]
    assert jars(trend, "temperature_c") == [[24, 26]]


async def test_late_readings_complete_a_day_and_pruned_ones_do_not_change_it(rig):
    rig.store(days_ago(1), range(0, 300, 10), jar_v=(13.0, 13.0))
    await rig.update()
    rig.store(days_ago(1), range(300, 1000, 10))
    rig.recorder.counters.backfilled += 70
    assert jars((await rig.update())[0], "float_voltage_v") == [[13.6, 13.7]]

    for remove in ("WHERE id > 30", ""):
        with closing(sqlite3.connect(history_path(rig.site))) as database, database:
            database.execute(f"DELETE FROM readings {remove}")
        assert jars((await LifeRig(rig.site).update())[0], "float_voltage_v") == [[13.6, 13.7]]


async def test_only_a_cabinet_that_is_heard_gets_its_health_into_the_day(rig):
    await rig.take((loaded if 100 <= n < 200 else floating)(n) for n in range(300))
    measured = [jar.resistance_mohm for jar in rig.controller.views["ups1"].health_report().jars]
    assert all(measured)
    assert jars((await rig.update())[0], "resistance_mohm")[-1] == measured

    rig.controller.cabinets["ups1"].status = "offline"
    [trend] = await rig.update(today=TODAY + timedelta(days=1))
    assert trend.days.tolist()[-1] == TODAY


async def test_a_mistyped_site_file_erases_nothing_and_a_rename_takes_the_past_along(rig, tmp_path):
    rig.store(days_ago(3), ALL_DAY)
    await rig.command("replace_jar", jar=2, serial="S2")
    await rig.update()
    [padded] = await LifeRig(history_site(tmp_path, strings="a = 3")).update()
    assert jars(padded, "float_voltage_v")[0] == [13.6, 13.7, None]
    await LifeRig(history_site(tmp_path, strings="x = 1", cabinets=["usp1"])).update("usp1")

    history_site(tmp_path, strings="left = 2", cabinets=["hall"])
    with (tmp_path / "site.toml").open("a") as file:
        file.write('renamed_from = "ups1"\nstrings_renamed_from = { left = "a" }\n')
    for _ in range(2):
        renamed = LifeRig(load_site(tmp_path / "site.toml"))
        await renamed.recorder.flush()
        [trend] = await renamed.update("hall")
        assert (trend.string, jars(trend, "float_voltage_v")[0]) == ("left", [13.6, 13.7])
        second = (await renamed.life.jars())[1]
        assert (second.fitted.position, second.fitted.serial) == (("hall", "left", 2), "S2")
        assert len(second.earlier) == 1


async def test_release_1s_history_gives_float_voltages_temperatures_and_capacities(tmp_path):
    put_back(tmp_path / "data")
    site = load_site(RECORDS / "site.toml").model_copy(update={"data_dir": tmp_path / "data"})
    rig = LifeRig(site)
    [outage] = rig.reader.discharges("ups1", 10)
    await rig.recorder.flush()
    trend, *_ = await rig.update(today=outage.started_at.date() + timedelta(days=5))

    def known(name):
        return trend.jars[name][np.isfinite(trend.jars[name]).all(axis=1)]

    assert known("float_voltage_v")[0] == pytest.approx(13.6, abs=0.3)
    rows = [row.strings[0].jar_c for row in averaged(rig.reader.samples("ups1", 0, 2**50), 1000)]
    assert np.nanmin(np.array(rows, float)) - 0.1 <= known("temperature_c").min()
    assert known("temperature_c").max() <= np.nanmax(np.array(rows, float)) + 0.1
    recorded = [jar.capacity_pct for jar in outage.jars if jar.string == trend.string]
    assert any(recorded)
    assert jars(trend, "capacity_pct")[0] == pytest.approx(recorded, abs=0.05)


@pytest.mark.parametrize(
    ("mohm", "scales", "shown"),
    [
        ([5.0, 5.5, 4.4], [5, 5, 4], [4.0, 4.4, 4.4]),
        ([5.0, 4.0, None, 2.0], [5, 4, None, 2], [2.0, 2.0, None, 2.0]),
        ([5.0, 6.5, 6.5], [5, 5, 6.5], [5.0, 6.5, 6.5]),
    ],
    ids=["a cleaner step", "two of them", "the state was lost"],
)
def test_a_new_scale_leaves_no_step_in_the_resistance(mohm, scales, shown):
    trend = Trend.of("a", 1, resistance_days([[each] for each in mohm], scales)).on_one_scale()
    assert plain(trend.jars["resistance_mohm"][:, 0]) == shown


def test_a_damaged_day_is_unknown_and_hides_no_other():
    first, second = resistance_days([[5.0], [6.0]])
    trend = Trend.of("a", 1, [first._replace(health=first.health[:-3]), second])
    assert jars(trend, "resistance_mohm") == [[None], [6.0]]


async def test_a_damaged_file_is_set_aside_with_an_alarm_and_filled_again_from_history(rig):
    rig.store(days_ago(1), ALL_DAY)
    rig.file.path.write_bytes(b"not a database" * 1000)
    [trend] = await rig.update()
    assert trend.days.tolist() == [days_ago(1)]
    assert "life-hq.sqlite.damaged-1" in rig.life_recorder.faults["history_dropped"]


async def test_a_file_that_cannot_be_opened_raises_an_alarm(rig):
    rig.file.path.mkdir(parents=True)
    async with running(rig.recorder.run(), rig.life_recorder.run()):
        faults = await until(lambda: rig.life_recorder.faults, "the alarm")
    assert "daily summaries cannot be saved" in faults["history_dropped"]


async def test_a_cabinet_in_an_outage_is_updated_only_when_that_is_over(tmp_path):
    rig, updated = LifeRig(history_site(tmp_path, cabinets=["ups1", "ups2"])), []

    async def update(name, today):
        updated.append(name)

    rig.life_recorder.update = update
    rig.hear(map(loaded, range(5)))
    async with running(rig.recorder.run(), rig.life_recorder.run()):
        await until(lambda: updated, "the other cabinet's update")
        assert updated == ["ups2"]
        rig.hear([floating(5)])
        await until(lambda: updated == ["ups2", "ups1"], "the update after the outage")
