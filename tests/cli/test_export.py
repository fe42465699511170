import asyncio
import csv
import json
import sys
from datetime import timedelta, timezone

import pytest

from jarwatch.main import main
from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.influx import connect
from tests.support.frames import make_string
from tests.support.history import HistoryRig, at, floating, history_site, influx_table, loaded
from tests.support.influx import influxd
from tests.support.servers import run_jarwatch

OUTAGE = [(loaded if 600 <= n < 1800 else floating)(n, ambient_c=21.5) for n in range(1, 2400)]


@pytest.fixture
def export(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        command = ["jarwatch", "export", tmp_path / "site.toml", *arguments]
        monkeypatch.setattr(sys, "argv", [str(part) for part in command])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return ended.value.code, list(csv.DictReader(out.splitlines())), err

    return run


def kept(site, frames, cabinet="ups1"):
    rig = HistoryRig(site)
    asyncio.run(rig.take(frames, cabinet))
    return rig


def iso(second):
    return f"{at(second):%Y-%m-%dT%H:%M:%SZ}"


@pytest.mark.slow
def test_a_range_is_written_by_the_second(tmp_path, export):
    kept(history_site(tmp_path), OUTAGE)
    in_india = at(601).astimezone(timezone(timedelta(hours=5.5))).isoformat()
    status, rows, _ = export("--from", iso(599).rstrip("Z"), "--to", in_india)
    assert status == 0
    assert ",".join(rows[0]) == (
        "time,cabinet,string,mains,ambient_c,current_a,voltage_v,jar_1_v,jar_2_v,jar_1_c,jar_2_c"
    )
    assert [",".join(row.values()) for row in rows] == [
        f"{iso(599)},ups1,a,1,21.5,0.01,27.23,13.62,13.61,25.0,25.0",
        f"{iso(600)},ups1,a,0,21.5,-12.0,24.64,12.34,12.3,25.0,25.0",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("by", "strings"), [("second", "a"), ("minute", "a"), ("second", "ab")])
def test_analyze_reads_an_export_back(tmp_path, export, by, strings):
    site = history_site(tmp_path, strings=", ".join(f"{name} = 2" for name in strings))
    frames = [
        frame.model_copy(
            update={"strings": [frame.strings[0].model_copy(update={"id": s}) for s in strings]}
        )
        for frame in OUTAGE
    ]
    kept(site, frames).recorder.file.close()
    files = sorted(site.data_dir.iterdir())
    assert export("--by", by, "-o", tmp_path / "out.csv")[0] == 0
    assert sorted(site.data_dir.iterdir()) == files
    result = run_jarwatch("analyze", tmp_path / "out.csv", "--capacity-ah", 24, "--json")
    assert result.returncode == 0, result.stderr
    (discharge,) = json.loads(result.stdout)["discharges"]
    assert discharge["duration_s"] == pytest.approx(1200, abs=1)
    assert discharge["delivered_ah"] == pytest.approx(4.0 * len(strings), rel=0.002)
    assert len(discharge["jars"]) == 2 * len(strings)


def test_cabinets_share_a_file_and_what_is_unknown_stays_empty(tmp_path, export):
    site = history_site(tmp_path, cabinets=["ups1", "ups2"])
    kept(site, [floating(1)])
    kept(
        site,
        [floating(1, mains=None, strings=[make_string([13.6, 13.6], None, jar_c=None)])],
        "ups2",
    )
    assert [row["cabinet"] for row in export()[1]] == ["ups1", "ups2"]
    (row,) = export("--cabinet", "ups2", "--from", "1d")[1]
    assert [row[key] for key in ("mains", "current_a", "jar_1_c", "jar_1_v")] == [
        "",
        "",
        "",
        "13.6",
    ]


def test_what_the_controller_has_no_more_comes_from_influxdb(tmp_path, export):
    async def send_batch(rig):
        async with connect(rig.site.influxdb) as server:
            await server.prepare()
            while await rig.influx_writer.send_batch(server):
                pass

    with influxd(tmp_path) as influx:
        site = history_site(tmp_path, influx_table(influx))
        rig = kept(site, OUTAGE)
        asyncio.run(send_batch(rig))
        whole = {by: export("--by", by)[1] for by in ("second", "minute")}
        rig.recorder.file.prune(round(at(31 * 86_400 + 1000).timestamp() * 1000))
        assert len(export()[1]) == 1400
        rig.recorder.file.close()
        for by, rows in whole.items():
            found = export("--by", by, "--from", "2001-01-01")[1]
            assert [row["time"] for row in found] == [row["time"] for row in rows]
            for got, expected in zip(found, rows, strict=True):
                numbers = [[float(v) for v in list(row.values())[3:]] for row in (got, expected)]
                assert numbers[0] == pytest.approx(numbers[1], abs=0.00011)
    status, rows, error = export("--from", "1d")
    assert (status, len(rows)) == (1, 1400)
    assert "may lack readings before" in error
    assert export("--from", "1d", "--local")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["--from", "yesterday"], "'yesterday' is not a time"),
        (["--from", "1h", "--to", "2h"], "must be before"),
        (["--cabinet", "ups"], "did you mean ups1"),
        (["-o", "site.toml"], "would overwrite"),
        (["-o", "nowhere/out.csv"], "cannot write"),
        (["-o", "."], "cannot write"),
    ],
)
def test_bad_usage_is_explained(tmp_path, export, monkeypatch, arguments, says):
    history_site(tmp_path)
    monkeypatch.chdir(tmp_path)
    status, _, error = export(*arguments)
    assert (status, says in error) == (2, True)


def test_no_history_is_said_and_is_no_error(tmp_path, export):
    history_site(tmp_path)
    status, rows, error = export()
    assert (status, rows, "no history yet" in error) == (0, [], True)


def test_a_failed_export_leaves_the_earlier_file_as_it_was(tmp_path, export):
    site = history_site(tmp_path)
    site.data_dir.mkdir()
    history_path(site).write_bytes(b"\xa5" * 5000)
    (out := tmp_path / "out.csv").write_text("earlier")
    status, _, error = export("-o", out)
    assert (status, "cannot read" in error, out.read_text()) == (1, True, "earlier")
    assert {path.name for path in tmp_path.iterdir()} == {"site.toml", "data", "out.csv"}
