"""The Fleet dashboard: all cabinets, the worst first."""

from grafana.generator import formats
from grafana.generator.influxql import CABINETS, SITES, Query, fleet_total, latest, over_time
from grafana.generator.panels import NOW, TODAY, Panel, TableColumn, graph, stat_panel, table_panel
from grafana.generator.shared import CABINET, SITE, Dashboard, events, page, row_link, tag_variable

_CRITICAL = "floor(last(severity) / 3)"
_HEALTH = "lifetime.cabinet_health"


def dashboard() -> Dashboard:
    variables = [tag_variable(tag, several=True) for tag in ("site", "cabinet")]
    panels = [*_totals(), _cabinets(), _jars_to_order(), *_extremes(), events()]
    return page("fleet", variables, panels, since="1h", annotated=["Critical alarms"])


def _totals() -> list[Panel]:
    critical = fleet_total("sum", _CRITICAL, "state", CABINETS)
    on_battery = fleet_total("sum", "last(on_battery)", "cabinet", CABINETS)
    silent = fleet_total("sum", "last(cabinets) - last(cabinets_online)", "system", SITES)
    runtime = fleet_total("min", "last(runtime_s)", "state", CABINETS)
    hottest = fleet_total("max", "last(temperature_c)", "cabinet", CABINETS)
    worn = fleet_total("sum", "last(jars_to_replace)", _HEALTH, CABINETS)
    return [
        stat_panel("Critical cabinets", critical, formats.CRITICAL_COUNT),
        stat_panel("On battery", on_battery, formats.WARNING_COUNT),
        stat_panel("Not reporting in these sites", silent, formats.CRITICAL_COUNT),
        stat_panel("Shortest runtime", runtime, formats.RUNTIME),
        stat_panel("Hottest jar", hottest, formats.TEMPERATURE),
        stat_panel("Jars to replace", worn, formats.WARNING_COUNT, within=TODAY),
    ]


def _cabinets() -> Panel:
    state = [
        TableColumn("severity", "Alarm", formats.SEVERITY, width=100),
        TableColumn("status", "Link", formats.STATE, width=90),
        TableColumn("power", "Power", formats.STATE, width=100),
        TableColumn("supply", "Load", formats.STATE, width=130),
        TableColumn("stage", "Stage", formats.STATE, width=110),
        TableColumn("soc_pct", "Charge", formats.CHARGE, width=100),
        TableColumn("runtime_s", "Runtime", formats.RUNTIME, width=110),
        TableColumn("alarm", "Most severe alarm"),
    ]
    query = latest([column.field for column in state], "state", CABINETS, "site", "cabinet")
    columns, order = [SITE, CABINET, *state], ["-Alarm", "Runtime"]
    return table_panel("Cabinets, worst first", query, columns, order=order, height=12, within=NOW)


def _jars_to_order() -> Panel:
    health = [
        TableColumn("verdict", "Verdict", formats.VERDICT, width=100),
        TableColumn("jars_to_replace", "Replace", formats.WARNING_COUNT, width=100),
        TableColumn("jars_to_watch", "Watch", formats.WARNING_COUNT, width=100),
        TableColumn("advice", "Advice"),
    ]
    query = latest([column.field for column in health], _HEALTH, CABINETS, "site", "cabinet")
    columns = [SITE, CABINET._replace(link=row_link("health")), *health]
    return table_panel("Jars to order", query, columns, order=["-Replace", "-Watch"], within=TODAY)


def _extremes() -> list[Panel]:
    """Graphs of the worst value, with one line per site. A line per cabinet would be unreadable."""

    def each_site(select: str, source: str) -> Query:
        return over_time(select, source, CABINETS, "$tag_site", "site")

    panels = [
        graph("Shortest runtime", formats.RUNTIME, each_site("min(runtime_s)", "state"), span=8),
        graph("Lowest charge", formats.CHARGE, each_site("min(soc_pct)", "state"), span=8),
        graph(
            "Hottest jar", formats.TEMPERATURE, each_site("max(temperature_c)", "cabinet"), span=8
        ),
    ]
    # A shorter step would miss the worst cabinet in some steps, and the line would jump.
    return [panel.interval("30s") for panel in panels]
