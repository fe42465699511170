"""The Life dashboard: the register, when to replace each jar, and years of daily summaries."""

from grafana.generator import formats
from grafana.generator.formats import FieldFormat
from grafana.generator.influxql import CABINETS, STRINGS, by_jar, by_string, latest, over_time
from grafana.generator.panels import TODAY, Panel, TableColumn, graph, table_panel
from grafana.generator.shared import JAR, STRING, Dashboard, one_cabinet, page

_JARS, _STRINGS = "lifetime.jar_day", "lifetime.string_day"


def dashboard() -> Dashboard:
    ripple = by_string("last(ripple_voltage_rms_v)", _STRINGS, step="1d")
    panels = [
        _register(),
        _jar_graph("Resistance over its baseline", "resistance_rise_pct", formats.PERCENT),
        _jar_graph("Capacity", "capacity_pct", formats.CAPACITY),
        _jar_graph("Float voltage", "float_voltage_v", formats.VOLTS),
        _jar_graph("Mean temperature", "temperature_c", formats.TEMPERATURE),
        _ambient(),
        graph("Ripple on float", formats.SMALL_VOLTS, ripple, daily=True),
    ]
    return page("life", one_cabinet(), panels, since="5y", refresh="1h", annotated=["Commands"])


def _register() -> Panel:
    entry = [
        TableColumn("model", "Model"),
        TableColumn("serial", "Serial number"),
        TableColumn("fitted_on", "Fitted", width=120),
        TableColumn("replacements", "Replacements", formats.COUNT, width=130),
        TableColumn("replace", "Replace"),
    ]
    fields = [column.field for column in entry]
    query = latest(fields, "lifetime.jar_life", STRINGS, "string", "jar")
    return table_panel("Register", query, [STRING, JAR, *entry], within=TODAY)


def _jar_graph(title: str, field: str, field_format: FieldFormat) -> Panel:
    return graph(title, field_format, by_jar(f"last({field})", _JARS, step="1d"), daily=True)


def _ambient() -> Panel:
    select = "min(ambient_min_c) AS lowest, mean(ambient_c) AS mean, max(ambient_max_c) AS highest"
    query = over_time(select, _STRINGS, CABINETS, step="1d")
    return graph("Room temperature", formats.TEMPERATURE, query, daily=True)
