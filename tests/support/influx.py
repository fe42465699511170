"""A real influxd, and VictoriaMetrics for the 2.x write call, on free loopback ports."""

import json
import urllib.parse
import urllib.request
from pathlib import Path

from tests.support.servers import Process, find_program, free_port

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class HttpServer(Process):
    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def call(self, path, body=None, **query):
        url = f"{self.url}{path}?{urllib.parse.urlencode(query)}"
        with _DIRECT.open(url, body, timeout=60) as response:
            return response.read().decode()


class Influxd(HttpServer):
    def query(self, statement, db="jarwatch"):
        """The series of one statement, with times in milliseconds. An error fails the test."""
        result = json.loads(self.call("/query", b"", db=db, q=statement, epoch="ms"))["results"][0]
        assert "error" not in result, f"{statement}: {result['error']}"
        return result.get("series", [])

    def points(self, statement, db="jarwatch"):
        """A dictionary for each point, with its tags; none while the database is not there yet."""
        if [db] not in self.query("SHOW DATABASES")[0].get("values", []):
            return []
        return [
            series.get("tags", {}) | dict(zip(series["columns"], values, strict=True))
            for series in self.query(statement, db)
            for values in series.get("values", [])
        ]


def influxd(folder, http=""):
    """`http` holds further settings for that section."""
    port = free_port()
    home = Path(folder) / f"influxd-{port}"
    home.mkdir(parents=True)
    (config := home / "influxdb.conf").write_text(f"""
        reporting-enabled = false
        bind-address = "127.0.0.1:{free_port()}"
        [meta]
        dir = "{home}/meta"
        [data]
        dir = "{home}/data"
        wal-dir = "{home}/wal"
        query-log-enabled = false
        [monitor]
        store-enabled = false
        [http]
        bind-address = "127.0.0.1:{port}"
        log-enabled = false
        {http}
    """)
    return Influxd([find_program("influxd"), "-config", config], home / "log", port)


class Victoria(HttpServer):
    def samples(self, metric):
        """Labels, values and times of each series. A field is the metric `measurement_field`."""
        self.call("/internal/force_flush")
        text = self.call("/api/v1/export", **{"match[]": metric})
        return [json.loads(line) for line in text.splitlines()]


def victoria_metrics(folder):
    port = free_port()
    home = Path(folder) / f"victoria-{port}"
    home.mkdir(parents=True)
    flags = [f"-storageDataPath={home}/data", f"-httpListenAddr=127.0.0.1:{port}"]
    return Victoria([find_program("victoria-metrics"), *flags], home / "log", port)
