import asyncio
import ssl
import tracemalloc
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import trustme
from aiohttp import web
from aiohttp.test_utils import TestServer

from jarwatch.loopback import running
from jarwatch_controller.history import influx_writer
from jarwatch_controller.history.influx import InfluxError, connect
from jarwatch_controller.history.influx_lines import line, series
from jarwatch_schemas.messages import Ripple
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.history import Influx
from tests.support.frames import make_string
from tests.support.history import START_MS, HistoryRig, floating, history_site, influx_table, loaded
from tests.support.influx import influxd, victoria_metrics
from tests.support.waiting import until

AWKWARD = 'a "b", c=d \\ é%s\\'


@pytest.fixture(scope="module")
def shared_influx(tmp_path_factory):
    with influxd(tmp_path_factory.mktemp("influx")) as server:
        yield server


@pytest.fixture
def influx(shared_influx):
    shared_influx.query("DROP DATABASE jarwatch")
    return shared_influx


async def ship_all(rig):
    async with connect(rig.site.influxdb) as server:
        await server.prepare()
        while await rig.influx_writer.send_batch(server):
            pass


@asynccontextmanager
async def mock_server(handle, **options):
    """A server whose answers are those that InfluxDB 2.x documents."""
    app = web.Application()
    app.router.add_route("*", "/{path:.*}", handle)
    server = TestServer(app, host="127.0.0.1")
    await server.start_server(**options)
    async with server:
        yield str(server.make_url(""))


async def test_a_jar_has_exactly_the_promised_tags_and_fields(tmp_path, influx):
    rig = HistoryRig(history_site(tmp_path, influx_table(influx)))
    await rig.take([floating(1, jar_c=[25.3, None]), floating(2, jar_v=[None, None], voltage_v=0)])
    await ship_all(rig)
    tags = {"site": "hq", "cabinet": "ups1", "string": "a"}
    assert influx.points("SELECT * FROM jar GROUP BY *") == [
        {**tags, "jar": "1", "time": START_MS + 1000, "voltage_v": 13.62, "temperature_c": 25.3},
        {**tags, "jar": "1", "time": START_MS + 2000, "voltage_v": None, "temperature_c": 25},
        {**tags, "jar": "2", "time": START_MS + 1000, "voltage_v": 13.61, "temperature_c": None},
        {**tags, "jar": "2", "time": START_MS + 2000, "voltage_v": None, "temperature_c": 25},
    ]
    assert [point["voltage_v"] for point in influx.points('SELECT * FROM "string"')] == [
        27.23,
        None,
    ]


async def test_an_outage_leaves_events_a_record_and_health_for_life(tmp_path, influx):
    rig = HistoryRig(history_site(tmp_path, influx_table(influx, 10, "retention_days = 30")))
    rippled = make_string([13.6, 13.6], 0.0).model_copy(
        update={"ripple": Ripple(voltage_rms_v=0.2)}
    )
    await rig.take([floating(1, strings=[rippled])])
    await rig.take((loaded if 100 <= n < 400 else floating)(n) for n in range(2, 500))
    await ship_all(rig)
    policies = influx.points("SHOW RETENTION POLICIES ON jarwatch")
    assert [(p["name"], p["duration"], p["default"]) for p in policies] == [
        ("autogen", "720h0m0s", True),
        ("lifetime", "0s", False),
    ]
    power = influx.points("SELECT code FROM event WHERE kind = 'power'")
    assert [point["code"] for point in power] == ["battery", "mains"]
    assert influx.points("SELECT * FROM ripple")[0]["voltage_rms_v"] == 0.2
    assert influx.points("SELECT count(mains) FROM cabinet WHERE mains = 0")[0]["count"] == 300
    assert {"battery", "mains"} <= {p["power"] for p in influx.points("SELECT * FROM state")}
    (record,) = influx.points("SELECT * FROM lifetime.discharge")
    assert (record["time"], record["delivered_ah"]) == (START_MS + 100_000, 1.0)
    assert len(influx.points("SELECT lowest_v FROM lifetime.jar_discharge")) == 2
    health = influx.points("SELECT verdict FROM lifetime.jar_health GROUP BY jar")
    assert [(p["jar"], p["time"] % 86_400_000) for p in health] == [("1", 0), ("2", 0)]


async def test_an_existing_database_keeps_its_retention(influx):
    for days in (0, 1):
        async with connect(Influx(url=influx.url, retention_days=days)) as server:
            await server.prepare()
    assert {p["duration"] for p in influx.points("SHOW RETENTION POLICIES ON jarwatch")} == {"0s"}


async def test_text_stays_text(influx):
    bucket = 'it\'s "odd"; DROP DATABASE x'
    async with connect(Influx(url=influx.url, bucket=bucket)) as server:
        await server.prepare()
        fields = {"message": AWKWARD + "\nevent x=1", "nan": float("nan")}
        text = line(series("event", kind=AWKWARD), fields, START_MS * 10**6)
        assert await server.write(text.encode()) == 0
    assert influx.points("SELECT * FROM event", bucket) == [
        {"time": START_MS, "kind": AWKWARD.replace("\\", "/"), "message": AWKWARD + " event x=1"}
    ]


@pytest.mark.failure(22)
async def test_a_refused_point_is_counted_and_all_others_arrive(tmp_path, influx):
    influx.query("CREATE DATABASE jarwatch")
    influx.call("/write", f'ripple voltage_rms_v="text" {START_MS}000000'.encode(), db="jarwatch")
    rig = HistoryRig(history_site(tmp_path, influx_table(influx)))
    rippled = make_string([13.6, 13.6], 0.0).model_copy(
        update={"ripple": Ripple(voltage_rms_v=0.2)}
    )
    await rig.take([floating(1), floating(2, strings=[rippled]), floating(3)])
    await ship_all(rig)
    assert influx.points("SELECT count(voltage_v) FROM jar")[0]["count"] == 6
    assert rig.history.counters.influx_refused == 1
    assert "conflict" in rig.recorder.faults["history_dropped"]


@pytest.mark.failure(22)
async def test_an_hour_without_influxdb_waits_on_the_disk_not_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(influx_writer, "DELAYED_AFTER_S", 0.0)
    influx = influxd(tmp_path)
    rig = HistoryRig(history_site(tmp_path, influx_table(influx)))
    async with running(rig.influx_writer.run()):
        await until(lambda: "Cannot connect" in rig.influx_writer.faults.get("history_delayed", ""))
        held = []
        tracemalloc.start()
        for minute in range(60):
            await rig.take(floating(60 * minute + n) for n in range(1, 61))
            ours = [tracemalloc.Filter(True, "*/jarwatch_controller/history/*")]
            if minute in (10, 59):
                traces = tracemalloc.take_snapshot().filter_traces(ours).traces
                held.append(sum(trace.size for trace in traces))
        tracemalloc.stop()
        assert held[1] - held[0] < 50_000
        with influx:
            count = "SELECT count(voltage_v) FROM jar"
            await until(lambda: influx.points(count) == [{"time": 0, "count": 7200}])
            await until(lambda: not rig.influx_writer.faults)
    assert rig.history.counters.dropped == 0


@pytest.mark.failure(22)
async def test_a_backlog_beyond_its_room_loses_the_oldest_and_counts_them(tmp_path, influx):
    more = influx_table(influx) + "[history]\nmax_mb = 1\ndays = 0.001"
    rig = HistoryRig(history_site(tmp_path, more, strings="a = 100"))
    await rig.take(floating(n, jar_v=[13.6] * 100) for n in range(1, 1501))
    kept = rig.seconds()
    assert rig.history.counters.disk_bytes <= 1e6
    assert 500 < len(kept) == 1500 - rig.history.counters.dropped < 1500
    assert kept[-1] == 1500
    assert "max_mb" in rig.recorder.faults["history_dropped"]


async def test_the_2x_write_call_is_accepted_by_a_real_server(tmp_path):
    with victoria_metrics(tmp_path) as victoria:
        rig = HistoryRig(history_site(tmp_path, influx_table(victoria, more='org = "acme"')))
        await rig.take([loaded(1), loaded(2)])
        await ship_all(rig)
        name = 'jar_voltage_v{jar="1"}'
        (found,) = await until(lambda: victoria.samples(name))
    assert found["metric"].items() >= {"site": "hq", "cabinet": "ups1", "string": "a"}.items()
    assert found["values"] == [12.3999, 12.3998]
    assert found["timestamps"] == [START_MS + 1000, START_MS + 2000]


async def test_2x_gets_its_token_its_buckets_and_its_organisation(monkeypatch):
    monkeypatch.setenv("TOKEN", "s3cret==")
    created, written = [], []

    async def handle(request):
        assert request.headers["Authorization"] == "Token s3cret=="
        match request.method, request.path:
            case "GET", "/api/v2/orgs":
                return web.json_response({"orgs": [{"id": "0a", "name": "acme"}]})
            case "GET", "/api/v2/buckets":
                return web.json_response({"message": "bucket not found"}, status=404)
            case "POST", "/api/v2/buckets":
                created.append(await request.json())
            case "POST", "/api/v2/write":
                written.append((request.query["org"], request.query["bucket"]))
        return web.Response(status=204, headers={"X-Influxdb-Version": "v2.9.0"})

    async with (
        mock_server(handle) as url,
        connect(Influx(url=url, token={"env": "TOKEN"})) as server,
    ):
        await server.prepare()
        await server.write(b"m v=1\n")
        await server.write(b"m v=1\n", lifetime=True)
    assert [(b["name"], b["retentionRules"][0]["everySeconds"]) for b in created] == [
        ("jarwatch", 400 * 86_400),
        ("jarwatch/lifetime", 0),
    ]
    assert written == [("acme", "jarwatch"), ("acme", "jarwatch/lifetime")]


@pytest.mark.failure(22)
async def test_a_server_that_rejects_whole_batches_gets_every_good_line():
    stored = []

    async def handle(request):
        lines = (await request.text()).splitlines()
        if len(lines) > 20 or any("bad" in text for text in lines):
            status = 413 if len(lines) > 20 else 400
            return web.json_response({"message": "unable to parse"}, status=status)
        stored.extend(text for text in lines if text.startswith("m "))
        return web.Response(status=204)

    lines = [f"m v={'bad' if n in (0, 37, 99) else n}" for n in range(100)]
    async with mock_server(handle) as url, connect(Influx(url=url)) as server:
        assert await server.write("\n".join([*lines, ""]).encode()) == 3
    assert stored == [text for text in lines if "bad" not in text]


@pytest.mark.parametrize("status", [400, 401, 404, 429, 503])
async def test_a_server_that_refuses_everything_costs_no_point(tmp_path, monkeypatch, status):
    monkeypatch.setenv("TOKEN", "s3cret")

    async def handle(request):
        refusal = web.json_response({"message": "no, s3cret"}, status=status)
        return web.Response(status=204) if request.path == "/ping" else refusal

    async with mock_server(handle) as url:
        table = f'[influxdb]\nurl = "{url}"\ntoken = {{ env = "TOKEN" }}'
        rig = HistoryRig(history_site(tmp_path, table))
        await rig.take([loaded(1), loaded(2)])
        with pytest.raises(InfluxError, match=f"^HTTP {status}: no, …$"):
            await ship_all(rig)
    assert (rig.history.counters.dropped, rig.recorder.file.backlog(9, 0).waiting) == (0, 2)


async def test_a_1x_account_that_may_only_write_still_gets_everything(tmp_path, monkeypatch):
    with influxd(tmp_path, "auth-enabled = true") as influx:
        influx.call("/query", b"", q="CREATE USER boss WITH PASSWORD 'b' WITH ALL PRIVILEGES")
        boss = {"u": "boss", "p": "b", "db": "jarwatch"}
        setup = "CREATE DATABASE jarwatch; CREATE USER w WITH PASSWORD 'pw'"
        influx.call("/query", b"", q=f"{setup}; GRANT WRITE ON jarwatch TO w", **boss)
        monkeypatch.setenv("TOKEN", "w:pw")
        table = influx_table(influx, more='token = { env = "TOKEN" }')
        rig = HistoryRig(history_site(tmp_path, table))
        await rig.take([floating(1)])
        await ship_all(rig)
        assert "13.62" in influx.call("/query", q="SELECT * FROM jar", **boss)
        assert "verdict" in influx.call("/query", q="SELECT * FROM jar_health", **boss)


async def test_https_needs_a_certificate_from_the_named_authority(tmp_path):
    async def handle(request):
        return web.Response(status=204)

    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    async with mock_server(handle, ssl=context) as url:
        async with connect(Influx(url=url, ca_file=ca_file)) as server:
            assert await server.write(b"m v=1\n") == 0
        with pytest.raises(InfluxError, match="certificate verify failed"):
            async with connect(Influx(url=url)):
                pass


async def test_a_missing_token_is_an_alarm_and_not_a_stop(tmp_path, monkeypatch, influx):
    monkeypatch.setattr(influx_writer, "DELAYED_AFTER_S", 0.0)
    rig = HistoryRig(history_site(tmp_path, influx_table(influx, more='token = { file = "none" }')))
    async with running(rig.influx_writer.run()):
        await until(lambda: "influxdb.token" in rig.influx_writer.faults.get("history_delayed", ""))


@pytest.mark.parametrize(
    "url", ["127.0.0.1:8086", "http://u:s3cret@127.0.0.1", "http://127.0.0.1:s3cret"]
)
def test_a_bad_address_is_refused_without_being_shown(tmp_path, url):
    with pytest.raises(SiteError, match=r"influxdb\.url") as refusal:
        history_site(tmp_path, f'[influxdb]\nurl = "{url}"')
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(("header", "wait_s"), [("30", 30), ("86400", 300), ("soon", 0.5)])
async def test_a_server_that_asks_for_a_pause_gets_it(tmp_path, monkeypatch, header, wait_s):
    pauses_s = []

    async def handle(request):
        return web.json_response({}, status=429, headers={"Retry-After": header})

    async def sleep(seconds):
        pauses_s.append(seconds)
        await asyncio.Event().wait()

    patched = SimpleNamespace(**vars(asyncio) | {"sleep": sleep})
    monkeypatch.setattr(influx_writer, "asyncio", patched)
    async with mock_server(handle) as url:
        rig = HistoryRig(history_site(tmp_path, f'[influxdb]\nurl = "{url}"'))
        await rig.take([loaded(1)])
        async with running(rig.influx_writer.run()):
            assert await until(lambda: pauses_s) == [wait_s]
