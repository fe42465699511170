"""Every query of every dashboard, on a real influxd that the real controller has filled."""

import asyncio
import re

import pytest

from tests.support.grafana import DASHBOARDS, interpolate, live_through_an_outage, rows, seconds
from tests.support.influx import influxd
from tests.support.servers import mosquitto


def variables(dashboard, cabinet):
    """As the dashboard opens, with `cabinet` wherever only one can be chosen."""
    single = {"site": "hq", "cabinet": cabinet, "cells": "6", "datasource": "jarwatch"}
    return {
        each["name"]: None if each["includeAll"] else single[each["name"]]
        for each in dashboard["templating"]["list"]
    }


def ask(influx, dashboard, query, cabinet, panel=None):
    panel = panel or {}
    span_s = seconds(panel.get("timeFrom", dashboard["time"]["from"]))
    step_s = seconds(panel.get("interval", "1s"))
    return influx.query(interpolate(query, variables(dashboard, cabinet), span_s, step_s))


def answers(influx, dashboard, query, panel=None):
    """No one cabinet has both a discharge and a settled float."""
    return [s for name in ("ups.1", "ups-1") for s in ask(influx, dashboard, query, name, panel)]


def shown(influx, name, title, cabinet="ups.1"):
    panel = next(panel for panel in DASHBOARDS[name]["panels"] if panel["title"].startswith(title))
    return rows(ask(influx, DASHBOARDS[name], panel["targets"][0]["query"], cabinet, panel))


def panel_faults(panel, target, series):
    if not (table := rows(series)):
        yield "no data"
        return
    filled = {key for row in table for key, value in row.items() if value is not None}
    if empty := set(table[0]) - filled:
        yield f"nothing in {empty}"
    if panel["type"] == "table":
        arranged = panel["transformations"][0]["options"]["indexByName"]
        if {"Time", *arranged} != set(table[0]):
            yield f"it dresses {set(arranged)} and gets {set(table[0])}"
    elif panel["type"] == "stat":
        if len(table[0]) != 2 or any(len(each["values"]) != 1 for each in series):
            yield "more than one figure"
    else:
        named = set(re.findall(r"\$tag_(\w+)", target["alias"]))
        if named != set(series[0].get("tags", {})):
            yield "the alias does not tell its series apart"
        if len(series[0]["columns"]) > 2 and "$col" not in target["alias"]:
            yield "the alias does not tell its columns apart"


def faults(influx, dashboard):
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            series = answers(influx, dashboard, target["query"], panel)
            yield from (f"{panel['title']}: {f}" for f in panel_faults(panel, target, series))
    for annotation in dashboard["annotations"]["list"]:
        marks = rows(answers(influx, dashboard, annotation["target"]["query"]))
        # Grafana drops a row that has a null.
        if not marks or not all(m["cabinet"] and m["message"] and m["code"] for m in marks):
            yield f"annotation {annotation['name']}: {marks}"
    expected = {"site": {"hq"}, "cabinet": {"ups.1", "ups-1", "mute"}, "string": {"a", "b"}}
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            offered = {row["value"] for row in rows(answers(influx, dashboard, variable["query"]))}
            if offered != expected[variable["name"]]:
                yield f"variable {variable['name']}: {offered}"


def test_every_query_has_data_in_the_shape_that_its_panel_needs_and_tells_the_truth(tmp_path):
    """One test, so that parallel workers do not each simulate the fleet."""
    with influxd(tmp_path) as influx, mosquitto(tmp_path) as broker:
        asyncio.run(live_through_an_outage(tmp_path, broker, influx))
        assert [f"{name}: {f}" for name, d in DASHBOARDS.items() for f in faults(influx, d)] == []

        fleet = shown(influx, "fleet", "Cabinets, worst first")
        assert {row["cabinet"] for row in fleet} == {"ups.1", "ups-1", "mute"}
        critical = sum(row["severity"] == 3 for row in fleet)
        assert shown(influx, "fleet", "Critical cabinets")[0]["sum"] == critical
        assert shown(influx, "fleet", "Not reporting in these sites")[0]["sum"] == 1
        assert shown(influx, "fleet", "On battery")[0]["sum"] == 0
        assert shown(influx, "fleet", "Jars to replace")[0]["sum"] >= 1

        # The dot of ups.1 must not match the dash of ups-1, which has a string b.
        assert {row["string"] for row in shown(influx, "cabinet", "Jars, lowest")} == {"a"}
        (outage,) = shown(influx, "discharge", "Every discharge")
        assert outage["cutoff_jar"] == 3
        lasted_ms = outage["end_ms"] - outage["start_ms"]
        assert lasted_ms == pytest.approx(1000 * outage["duration_s"], abs=10_000)
        weakest = min(shown(influx, "discharge", "Jars in"), key=lambda row: row["lowest_v"])
        worn = max(shown(influx, "health", "Jars, most worn"), key=lambda row: row["wear"])
        assert (weakest["jar"], worn["jar"], worn["verdict"]) == ("3", "3", "replace")
