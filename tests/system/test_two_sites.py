"""Two controllers on one broker and one InfluxDB."""

from contextlib import ExitStack

from tests.support.frames import make_frame
from tests.support.influx import influxd
from tests.support.observer import Observer
from tests.support.servers import jarwatch
from tests.support.sites import COMPLETE
from tests.support.waiting import wait_until

JAR_V = {"north": 12.0, "south": 9.9}


def test_sites_with_the_same_cabinet_names_do_not_meet(tmp_path, broker):
    with ExitStack() as stack:
        database, observers = stack.enter_context(influxd(tmp_path)), {}
        for name in JAR_V:
            text = COMPLETE.replace('"hq"', f'"{name}"').replace("1883", str(broker.port))
            (site := tmp_path / f"{name}.toml").write_text(
                f'{text}[influxdb]\nurl = "{database.url}"'
            )
            observers[name] = stack.enter_context(Observer(broker.port, name))
            stack.enter_context(jarwatch("controller", site, log=site.with_suffix(".log")))
        for name, observer in observers.items():
            wait_until(observer.controllers)
            for t in range(5):
                observer.publish("telemetry", make_frame(t, [JAR_V[name]] * 10, -48.0, mains=False))

        def stored():
            query = "SELECT count(voltage_v), mean(voltage_v) FROM jar GROUP BY site"
            return {p["site"]: (p["count"], round(p["mean"], 2)) for p in database.points(query)}

        wait_until(lambda: stored() == {name: (50, jar_v) for name, jar_v in JAR_V.items()})
        north, south = observers.values()
        assert (north.actions(), south.actions()) == ([], ["shutdown", "disconnect"])
        assert "duplicate_controller" not in north.alarms() | south.alarms()
