import re

from jarwatch_controller.history.influx import connect
from jarwatch_controller.life.register import Entry
from jarwatch_controller.life.trend import plain, to_day
from tests.support.data import ROOT
from tests.support.history import history_site, influx_table
from tests.support.influx import influxd
from tests.support.life import LifeRig, days_ago, resistance_days


async def test_days_from_before_influxdb_are_sent_once_and_release_1s_are_read_back(tmp_path):
    earlier = LifeRig(history_site(tmp_path))
    earlier.store(days_ago(2), [0], ambient_c=21)
    earlier.file.put_days("ups1", "a", resistance_days([[5.0, 5.5]]))
    await earlier.life.enter([Entry(cabinet="ups1", string="a", jar=2, serial='S"2')])
    await earlier.update()

    with influxd(tmp_path) as influx:
        rig = LifeRig(history_site(tmp_path, influx_table(influx)))
        async with connect(rig.site.influxdb) as server:
            await server.prepare()
            point = b"jar_health,site=hq,cabinet=ups1,string=a,jar=2 resistance_mohm=4.25 %d"
            for day in (days_ago(400), days_ago(1)):
                await server.write(point % (to_day(day) * 86_400 * 10**9), lifetime=True)
            await rig.influx_import.import_all(server)
            [trend] = await rig.update()
            while await rig.influx_writer.send_batch(server):
                pass
        days = influx.points("SELECT * FROM lifetime.jar_day WHERE jar = '2'")
        [room] = influx.points("SELECT ambient_c FROM lifetime.string_day")
        [life] = influx.points("SELECT * FROM lifetime.jar_life WHERE jar = '2'")

    assert plain(trend.jars["resistance_mohm"]) == [[None, 4.25], [None, None], [5.0, 5.5]]
    sent = [(day["resistance_mohm"], day["float_voltage_v"]) for day in days]
    assert sent == [(4.25, None), (None, 13.7), (5.5, None)]
    assert (room["time"], room["ambient_c"]) == (to_day(days_ago(2)) * 86_400_000, 21)
    assert (life["serial"], life["replace"]) == ('S"2', "too early to say")
    await rig.update()
    assert all(b"_day" not in lines for *_, lines in rig.recorder.file.backlog(0, 99).points)

    page = (ROOT / "docs/topics/life.md").read_text()
    written = {*trend.values, *trend.jars, *life} - {"time"}
    assert written <= set(re.findall(r"`(\w+)`", page))
