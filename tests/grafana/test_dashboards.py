import json
import re
import subprocess
from itertools import combinations

import pytest

from grafana.generator import dashboards
from tests.support.data import ROOT
from tests.support.grafana import DASHBOARDS
from tests.support.servers import find_program

PANEL_TYPES = {
    "stat": "Stat",
    "table": "Table",
    "timeseries": "TimeSeries",
    "state-timeline": "StateTimeline",
}
PREAMBLE = """
import type { Dashboard } from "@grafana/schema";
// JSON has the values of an enum, and TypeScript would ask for its members.
type Json<T> = T extends string ? `${T}` : T extends number ? number
  : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
"""
each_dashboard = pytest.mark.parametrize("dashboard", DASHBOARDS.values(), ids=DASHBOARDS)


def typescript(dashboard):
    yield PREAMBLE
    for name in PANEL_TYPES.values():
        module = f"@grafana/schema/dist/esm/raw/composable/{name.lower()}/panelcfg/x"
        yield f'import type * as {name} from "{module}/{name}PanelCfg_types.gen";'
    for panel in dashboard["panels"]:
        name, custom = PANEL_TYPES[panel["type"]], panel["fieldConfig"]["defaults"].get("custom")
        yield f"({json.dumps(panel['options'])}) satisfies Json<{name}.Options>;"
        if custom:
            yield f"({json.dumps(custom)}) satisfies Json<{name}.FieldConfig>;"
    # An annotation's target belongs to the data source, whose types are not published.
    marks = [mark | {"target": {"refId": "A"}} for mark in dashboard["annotations"]["list"]]
    yield f"({json.dumps(dashboard | {'annotations': {'list': marks}})}) satisfies Json<Dashboard>;"


def test_the_files_are_what_the_generator_writes():
    generated = {name: json.loads(text) for name, text in dashboards().items()}
    assert generated == {f"{name}.json": d for name, d in DASHBOARDS.items()}, "make dashboards"


def test_grafanas_types_accept_each_dashboard_and_refuse_a_spoilt_one(tmp_path):
    (tmp_path / "node_modules").symlink_to(ROOT / "node_modules")
    spoilt = json.loads(json.dumps(DASHBOARDS["fleet"]).replace('"absolute"', '"absolut"'))
    for name, dashboard in (DASHBOARDS | {"spoilt": spoilt}).items():
        (tmp_path / f"{name}.ts").write_text("\n".join(typescript(dashboard)))
    options = {"strict": True, "noEmit": True, "skipLibCheck": True, "types": []}
    options |= {"module": "esnext", "moduleResolution": "bundler", "lib": ["es2020"]}
    (tmp_path / "tsconfig.json").write_text(json.dumps({"compilerOptions": options}))
    command = [find_program("node"), ROOT / "node_modules/typescript/bin/tsc"]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    refused = set(re.findall(r"^(\w+)\.ts\(", checked.stdout, re.MULTILINE))
    assert refused == {"spoilt"}, checked.stdout + checked.stderr


@each_dashboard
def test_panels_fit_the_grid_and_do_not_overlap(dashboard):
    places = [panel["gridPos"] for panel in dashboard["panels"]]
    cells = [
        {(p["x"] + x, p["y"] + y) for x in range(p["w"]) for y in range(p["h"])} for p in places
    ]
    assert max(place["x"] + place["w"] for place in places) == 24
    assert not any(one & other for one, other in combinations(cells, 2))


@each_dashboard
def test_links_lead_to_dashboards_and_use_columns_that_exist(dashboard):
    known = {each["uid"] for each in DASHBOARDS.values()}
    assert known - {dashboard["uid"]} <= set(re.findall(r"/d/([\w-]+)", json.dumps(dashboard)))
    assert set(re.findall(r"/d/([\w-]+)", json.dumps(dashboard))) <= known
    for panel in (panel for panel in dashboard["panels"] if panel["type"] == "table"):
        fields = set(panel["transformations"][0]["options"]["indexByName"])
        assert set(re.findall(r"__data\.fields\.(\w+)", json.dumps(panel))) <= fields
        settings = [s for each in panel["fieldConfig"]["overrides"] for s in each["properties"]]
        headings = {setting["value"] for setting in settings if setting["id"] == "displayName"}
        assert {sort["displayName"] for sort in panel["options"]["sortBy"]} <= headings
