"""The system itself: is every frame arriving, and is history keeping up?"""

from grafana.generator import looks
from grafana.generator.influxql import SITES, Query, latest, over_time
from grafana.generator.looks import Look
from grafana.generator.pages import SITE, Dashboard, page, tag_variable
from grafana.generator.panels import NOW, Column, Panel, graph, listing


def dashboard() -> Dashboard:
    online = _each_site("min(cabinets_online) AS online, max(cabinets) AS configured")
    losses = _new("frames_refused", "frames_late", "messages_dropped", "history_dropped")
    graphs = [
        graph("Cabinets", looks.COUNT, online),
        graph("Frames a second", Look(), _each_site("mean(frames_per_s) AS frames")),
        graph("Refused, late and dropped", looks.COUNT, losses),
        graph("Catching up", looks.COUNT, _new("frames_backfilled", "broker_connections")),
        graph("Readings that wait for InfluxDB", looks.COUNT, _each_site("max(backlog) AS wait")),
        graph("History file", looks.BYTES, _each_site("max(history_bytes) AS disk")),
        graph("Processor, of one core", looks.PERCENT, _each_site("mean(cpu_pct) AS cpu")),
        graph("Memory", looks.BYTES, _each_site("max(memory_bytes) AS memory")),
    ]
    panels = [_controllers(), *(panel.min(0).interval("10s") for panel in graphs)]
    return page("system", [tag_variable("site", several=True)], panels, annotated=["Commands"])


def _each_site(select: str) -> Query:
    return over_time(select, "system", SITES, "$tag_site $col", "site")


def _new(*counters: str) -> Query:
    """What each step added. A restart sets the counters back, which is no loss."""
    return _each_site(", ".join(f"non_negative_difference(max({c})) AS {c}" for c in counters))


def _controllers() -> Panel:
    vitals = [
        Column("cabinets", "Cabinets", looks.COUNT),
        Column("cabinets_online", "Online", looks.COUNT),
        Column("backlog", "Waiting", looks.COUNT),
        Column("frames_refused", "Frames refused", looks.NONE_IS_GOOD),
        Column("messages_dropped", "Messages dropped", looks.ANY_IS_BAD),
        Column("history_dropped", "History dropped", looks.ANY_IS_BAD),
        Column("influx_refused", "Refused by InfluxDB", looks.ANY_IS_BAD),
        Column("broker_connections", "Connections made", looks.COUNT),
    ]
    query = latest([column.field for column in vitals], "system", SITES, "site")
    title = "Controllers that are reporting, with counts since each started"
    return listing(title, query, [SITE, *vitals], order=["Site"], height=6, within=NOW)
