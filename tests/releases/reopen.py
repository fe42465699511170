"""Start a site on the recorded data_dir, and note what it shows. Either release can run this."""

import json
import re
import sqlite3
from contextlib import closing
from datetime import datetime
from types import SimpleNamespace

from prometheus_client.parser import text_string_to_metric_families

from tests.releases.data_dir import CABINETS, put_back
from tests.releases.live import live_site

_ALL_TIME = ("--from", "2020-01-01T00:00", "--to", "2100-01-01T00:00", "--local")
_JSON_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean"}


def reopen(folder, source, unsent):
    """`unsent` has each cabinet's frames that only its spool holds."""
    found = SimpleNamespace()
    with live_site(folder) as site:
        put_back(site.data_dir)
        found.saved_before = saved_state(site.data_dir)
        site.start_controller(source)
        found.export = source.python("-m", "jarwatch", "export", site.file, *_ALL_TIME)
        found.journals = {name: site.http(f"/api/cabinets/{name}/journal") for name in CABINETS}
        for name in CABINETS:
            site.command(name, "maintenance", duration_s=3600)  # So that all its state is saved.
        site.stop_controller()
        found.saved_after = saved_state(site.data_dir)

        site.start_controller(source)
        for name in CABINETS:
            site.seen.publish("telemetry", unsent[name][0], name)
            site.wait_for_frame(name, unsent[name][0])
        found.states = {name: site.state(name) for name in CABINETS}
        found.routes = dict(_routes(site, unsent))
        found.metrics = dict(_metrics(site.http("/metrics")))

        found.spooled = list(site.data_dir.glob("edge/*/spool/*"))
        edges = {name: site.start_edge(source, name) for name in CABINETS}
        for edge in edges.values():
            edge.mains = False
            edge.step(1, frames=2)
        found.outputs = {name: edge.answers[0]["frame"]["outputs"] for name, edge in edges.items()}
        for name, edge in edges.items():
            _drain_spool(edge, [path for path in found.spooled if path.parts[-3] == name])
        found.export_after = source.python("-m", "jarwatch", "export", site.file, *_ALL_TIME)
        found.faults = {c for e in edges.values() for a in e.answers for c in a["frame"]["faults"]}
        found.alarms = {alarm["code"] for name in CABINETS for alarm in site.state(name)["alarms"]}
        for edge in edges.values():
            edge.stop()
        site.stop_controller()
    found.data_dir = site.data_dir
    return found


def saved_state(data_dir):
    """Each value that the controller has saved, by its path."""
    with closing(sqlite3.connect(data_dir / "state-hq.sqlite")) as database:
        parts = database.execute("SELECT cabinet, part, json FROM memory").fetchall()
    return dict(
        leaf for name, part, text in parts for leaf in leaves(json.loads(text), f"{name}.{part}")
    )


def leaves(value, path=""):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, f"{path}.{key}".lstrip("."))
    else:
        yield path, value


def _drain_spool(edge, files):
    edge.scan_until(lambda: not any(path.exists() for path in files), "the spool to drain")


def _history_path(cabinet, unsent):
    end_s = datetime.fromisoformat(unsent[cabinet][-1]["time"]).timestamp()
    return f"/api/cabinets/{cabinet}/history?span_s=1200&step_s=1&end_ms={round(1000 * end_s)}"


def _routes(site, unsent):
    paths = ("/", "/healthz", "/api/site", "/api/fleet", "/api/commands", "/api/events")
    answers = {f"GET {path}": [site.http(path)] for path in paths}
    static = re.search(r"static/[\w.-]+", answers["GET /"][0])[0]
    discharge = site.http("/api/cabinets/ups1/journal")["discharges"][0]["id"]
    answers |= {
        "GET /static/{name}": [site.http(f"/{static}")],
        "GET /reports/{cabinet}": [site.http("/reports/ups1")],
        "GET /reports/{cabinet}?discharge": [site.http(f"/reports/ups1?discharge={discharge}")],
        "GET /api/cabinets/{cabinet}": [site.http(f"/api/cabinets/{c}") for c in CABINETS],
        "GET /api/cabinets/{cabinet}/journal": [
            site.http(f"/api/cabinets/{c}/journal") for c in CABINETS
        ],
        "GET /api/cabinets/{cabinet}/history": [
            site.http(_history_path(c, unsent)) for c in CABINETS
        ],
        "POST /api/cabinets/{cabinet}/commands/{command}": [
            site.command(c, "status", id="pin") for c in CABINETS
        ],
    }
    types = {}
    for route, bodies in answers.items():
        for body in bodies:
            _note_types(types, f"{route} $", body)
    return ((path, {"types": sorted(found)}) for path, found in types.items())


def _note_types(types, path, value):
    found = types.setdefault(path, set())
    if value is not None:
        found.add(_JSON_TYPES.get(type(value), "number"))
    if isinstance(value, dict):
        for key, inner in value.items():
            _note_types(types, f"{path}.{'*' if key.isdigit() else key}", inner)
    elif isinstance(value, list):
        for inner in value:
            _note_types(types, f"{path}[]", inner)


def _metrics(text):
    for family in text_string_to_metric_families(text):
        if family.name.startswith("jarwatch_"):
            labels = sorted({label for sample in family.samples for label in sample.labels})
            yield family.name, {"kind": family.type, "labels": labels}
