"""The System dashboard: the controller's frames, losses, history backlog, CPU and memory."""

from grafana.generator import formats
from grafana.generator.formats import FieldFormat
from grafana.generator.influxql import SITES, Query, latest, over_time
from grafana.generator.panels import NOW, Panel, TableColumn, graph, table_panel
from grafana.generator.shared import SITE, Dashboard, page, tag_variable


def dashboard() -> Dashboard:
    online = _each_site("min(cabinets_online) AS online, max(cabinets) AS configured")
    losses = _increases("frames_refused", "frames_late", "messages_dropped", "history_dropped")
    graphs = [
        graph("Cabinets", formats.COUNT, online),
        graph("Frames a second", FieldFormat(), _each_site("mean(frames_per_s) AS frames")),
        graph("Refused, late and dropped", formats.COUNT, losses),
        graph("Catching up", formats.COUNT, _increases("frames_backfilled", "broker_connections")),
        graph("Readings that wait for InfluxDB", formats.COUNT, _each_site("max(backlog) AS wait")),
        graph("History file", formats.BYTES, _each_site("max(history_bytes) AS disk")),
        graph("Processor, of one core", formats.PERCENT, _each_site("mean(cpu_pct) AS cpu")),
        graph("Memory", formats.BYTES, _each_site("max(memory_bytes) AS memory")),
    ]
    panels = [_controllers(), *(panel.min(0).interval("10s") for panel in graphs)]
    return page("system", [tag_variable("site", several=True)], panels, annotated=["Commands"])


def _each_site(select: str) -> Query:
    return over_time(select, "system", SITES, "$tag_site $col", "site")


def _increases(*counters: str) -> Query:
    """The increase of each counter per interval. A reset at a restart is ignored."""
    return _each_site(", ".join(f"non_negative_difference(max({c})) AS {c}" for c in counters))


def _controllers() -> Panel:
    metrics = [
        TableColumn("cabinets", "Cabinets", formats.COUNT),
        TableColumn("cabinets_online", "Online", formats.COUNT),
        TableColumn("backlog", "Waiting", formats.COUNT),
        TableColumn("frames_refused", "Frames refused", formats.WARNING_COUNT),
        TableColumn("messages_dropped", "Messages dropped", formats.CRITICAL_COUNT),
        TableColumn("history_dropped", "History dropped", formats.CRITICAL_COUNT),
        TableColumn("influx_refused", "Refused by InfluxDB", formats.CRITICAL_COUNT),
        TableColumn("broker_connections", "Connections made", formats.COUNT),
    ]
    query = latest([column.field for column in metrics], "system", SITES, "site")
    title = "Controllers that are reporting, with counts since each started"
    return table_panel(title, query, [SITE, *metrics], order=["Site"], height=6, within=NOW)
