"""The fleet: what needs attention first."""

from grafana.generator import looks
from grafana.generator.influxql import CABINETS, SITES, Query, across, latest, over_time
from grafana.generator.pages import CABINET, SITE, Dashboard, events, page, row_link, tag_variable
from grafana.generator.panels import NOW, TODAY, Column, Panel, figure, graph, listing

_CRITICAL = "floor(last(severity) / 3)"
_HEALTH = "lifetime.cabinet_health"


def dashboard() -> Dashboard:
    variables = [tag_variable(tag, several=True) for tag in ("site", "cabinet")]
    panels = [*_figures(), _cabinets(), _upkeep(), *_extremes(), events()]
    return page("fleet", variables, panels, since="1h", annotated=["Critical alarms"])


def _figures() -> list[Panel]:
    critical = across("sum", _CRITICAL, "state", CABINETS)
    on_battery = across("sum", "last(on_battery)", "cabinet", CABINETS)
    silent = across("sum", "last(cabinets) - last(cabinets_online)", "system", SITES)
    runtime = across("min", "last(runtime_s)", "state", CABINETS)
    hottest = across("max", "last(temperature_c)", "cabinet", CABINETS)
    worn = across("sum", "last(jars_to_replace)", _HEALTH, CABINETS)
    return [
        figure("Critical cabinets", critical, looks.ANY_IS_BAD),
        figure("On battery", on_battery, looks.NONE_IS_GOOD),
        figure("Silent in these sites", silent, looks.ANY_IS_BAD),
        figure("Shortest runtime", runtime, looks.RUNTIME),
        figure("Hottest jar", hottest, looks.TEMPERATURE),
        figure("Jars to replace", worn, looks.NONE_IS_GOOD, within=TODAY),
    ]


def _cabinets() -> Panel:
    state = [
        Column("severity", "Alarm", looks.SEVERITY, width=100),
        Column("status", "Link", looks.STATE, width=90),
        Column("power", "Power", looks.STATE, width=100),
        Column("supply", "Load", looks.STATE, width=130),
        Column("stage", "Stage", looks.STATE, width=110),
        Column("soc_pct", "Charge", looks.CHARGE, width=100),
        Column("runtime_s", "Runtime", looks.RUNTIME, width=110),
        Column("alarm", "Gravest alarm"),
    ]
    query = latest([column.field for column in state], "state", CABINETS, "site", "cabinet")
    columns, order = [SITE, CABINET, *state], ["-Alarm", "Runtime"]
    return listing("Cabinets, worst first", query, columns, order=order, height=12, within=NOW)


def _upkeep() -> Panel:
    health = [
        Column("verdict", "Verdict", looks.VERDICT, width=100),
        Column("jars_to_replace", "Replace", looks.NONE_IS_GOOD, width=100),
        Column("jars_to_watch", "Watch", looks.NONE_IS_GOOD, width=100),
        Column("advice", "Advice"),
    ]
    query = latest([column.field for column in health], _HEALTH, CABINETS, "site", "cabinet")
    columns = [SITE, CABINET._replace(link=row_link("health")), *health]
    return listing("Jars to order", query, columns, order=["-Replace", "-Watch"], within=TODAY)


def _extremes() -> list[Panel]:
    """One line for a site, since a line for each of 2,000 cabinets shows nothing."""

    def each_site(select: str, source: str) -> Query:
        return over_time(select, source, CABINETS, "$tag_site", "site")

    panels = [
        graph("Shortest runtime", looks.RUNTIME, each_site("min(runtime_s)", "state"), span=8),
        graph("Lowest charge", looks.CHARGE, each_site("min(soc_pct)", "state"), span=8),
        graph("Hottest jar", looks.TEMPERATURE, each_site("max(temperature_c)", "cabinet"), span=8),
    ]
    # A shorter step would miss the worst cabinet in some steps, and the line would jump.
    return [panel.interval("30s") for panel in panels]
