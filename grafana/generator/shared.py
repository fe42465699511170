"""What the dashboards share: variables, links, annotations, and the list of events."""

import json
from collections.abc import Sequence
from typing import Any

from grafana_foundation_sdk.builders import dashboard as sdk
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import VariableOption

from grafana.generator import formats
from grafana.generator.influxql import CABINETS, DATASOURCE, SITES, Query, Target, tag_filter
from grafana.generator.panels import Panel, TableColumn, table_panel

Dashboard = Any

_TITLES = {
    "fleet": "Fleet",
    "cabinet": "Cabinet",
    "discharge": "Discharge",
    "health": "Health and ripple",
    "life": "Life",
    "system": "System",
}
_TAGS = ("site", "cabinet", "string")
_ON_LOAD, _NATURAL_ORDER, _SHARED_CROSSHAIR = 1, 7, 1
_ANNOTATIONS = {
    "Critical alarms": ("red", "kind = 'alarm_raised' AND severity = 'critical'"),
    "Warnings": ("orange", "kind = 'alarm_raised' AND severity = 'warning'"),
    "Power and orders": ("blue", "kind =~ /^(power|order|test|bank)$/"),
    "Commands": ("purple", "kind = 'command'"),
}


def row_link(name: str) -> str:
    """From a table's row to a dashboard of that row's cabinet."""
    row = "var-site=${__data.fields.site}&var-cabinet=${__data.fields.cabinet}"
    return f"/d/jarwatch-{name}?${{datasource:queryparam}}&{row}"


SITE = TableColumn("site", "Site", width=110)
CABINET = TableColumn("cabinet", "Cabinet", link=row_link("cabinet"), width=130)
STRING = TableColumn("string", "String", width=90)
JAR = TableColumn("jar", "Jar", width=80)


def tag_variable(tag: str, *, several: bool) -> Any:
    """A drop-down of a tag's values, filtered by the earlier drop-downs.

    Sites and cabinets come from `state`, which is written even for a cabinet that is offline.
    """
    above = _TAGS[: _TAGS.index(tag)]
    source = "jar" if tag == "string" else "state"
    where = f" WHERE {tag_filter(*above)}" if above else ""
    variable = (
        sdk.QueryVariable(tag)
        .label(tag.capitalize())
        .datasource(DATASOURCE)
        .query(f'SHOW TAG VALUES FROM {source} WITH KEY = "{tag}"{where}')
        .refresh(_ON_LOAD)
        .sort(_NATURAL_ORDER)
        .allow_custom_value(False)
    )
    if several:
        everything = VariableOption(text="All", value="$__all")
        variable.multi(True).include_all(True).all_value(".*").current(everything)
    return variable


def one_cabinet() -> list[Any]:
    return [tag_variable(tag, several=tag == "string") for tag in _TAGS]


def events() -> Panel:
    query = Query(
        'SELECT "site", "cabinet", severity, kind, message FROM event '
        f"WHERE {CABINETS} AND $timeFilter ORDER BY time DESC LIMIT 200"
    )
    columns = [
        TableColumn("Time", "Time", formats.DATE, width=180),
        SITE,
        CABINET,
        TableColumn("severity", "Severity", formats.EVENT_SEVERITY, width=110),
        TableColumn("kind", "Kind", width=130),
        TableColumn("message", "Event"),
    ]
    return table_panel("Latest events", query, columns, order=["-Time"])


def page(
    name: str,
    variables: Sequence[Any],
    panels: Sequence[Panel],
    *,
    since: str = "6h",
    refresh: str = "30s",
    annotated: Sequence[str] = tuple(_ANNOTATIONS),
) -> Dashboard:
    source = sdk.DatasourceVariable("datasource").label("Data source").type("influxdb")
    source.current(VariableOption(text="jarwatch", value="jarwatch"))
    names = [variable.build().name for variable in variables]
    where = CABINETS if "cabinet" in names else SITES
    builder = (
        sdk.Dashboard(f"jarwatch: {_TITLES[name]}")
        .uid(f"jarwatch-{name}")
        .tags(["jarwatch"])
        .time(f"now-{since}", "now")
        .refresh(refresh)
        .tooltip(_SHARED_CROSSHAIR)
        .variables([source, *variables])
        .links([_link(name, other) for other in _TITLES if other != name])
        .annotations([_annotation(title, where) for title in annotated])
    )
    for number, panel in enumerate(panels, 1):
        builder.with_panel(panel.id(number))
    return builder.build()


def to_json(dashboard: Dashboard) -> str:
    plain = json.loads(JSONEncoder().encode(dashboard))
    # Remove two SDK defaults: links and annotations in a menu, and interval settings on every
    # variable.
    for control in (*plain["links"], *plain["annotations"].get("list", [])):
        del control["placement"]
    for variable in plain["templating"]["list"]:
        for key in ("auto", "auto_min", "auto_count"):
            del variable[key]
    for panel in plain["panels"]:
        panel["options"].pop("footer", None)  # Grafana 12 moved a table's footer to its fields.
    return json.dumps(plain, indent=1, sort_keys=True, ensure_ascii=False) + "\n"


def _link(here: str, name: str) -> Any:
    # Keep the selected variables only between single-cabinet dashboards. Fleet and System allow
    # All, which the others do not.
    narrow = {here, name}.isdisjoint({"fleet", "system"})
    url = f"/d/jarwatch-{name}" + ("" if narrow else "?${datasource:queryparam}")
    return sdk.DashboardLink(_TITLES[name]).url(url).icon("dashboard").include_vars(narrow)


def _annotation(title: str, where: str) -> Any:
    color, which = _ANNOTATIONS[title]
    target = {
        "refId": "events",
        "fromAnnotations": True,
        "query": f'SELECT "cabinet", message, code FROM event WHERE {where} AND {which} '
        "AND $timeFilter ORDER BY time DESC LIMIT 500",
        # Grafana names a column `measurement.field`, and wants the title's in full.
        "titleColumn": "event.cabinet",
        "textColumn": "message",
        "tagsColumn": "code",
    }
    annotation = sdk.AnnotationQuery().name(title).datasource(DATASOURCE).icon_color(color)
    return annotation.target(Target(target))
