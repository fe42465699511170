"""The Health and ripple dashboard: which jars to replace, and their long-term trends."""

from grafana.generator import formats
from grafana.generator.formats import FieldFormat
from grafana.generator.influxql import STRINGS, by_jar, by_string, latest
from grafana.generator.panels import TODAY, Panel, TableColumn, graph, table_panel, with_limit
from grafana.generator.shared import JAR, STRING, Dashboard, one_cabinet, page

_JARS, _STRINGS = "lifetime.jar_health", "lifetime.string_health"


def dashboard() -> Dashboard:
    panels = [
        _jars(),
        _strings(),
        _jar_graph("Resistance at 25 °C", "resistance_mohm", formats.MILLIOHMS),
        _jar_graph("Capacity", "capacity_pct", formats.CAPACITY),
        _jar_graph(
            "Float offset from the median", "float_offset_v_per_cell", formats.VOLTS_PER_CELL
        ),
        _graph_with_limit("Float current", "float_current_a", "float_alarm_a", formats.SMALL_AMPS),
        _graph_with_limit(
            "Ripple", "ripple_voltage_rms_v", "ripple_voltage_limit_v", formats.SMALL_VOLTS
        ),
        _graph_with_limit(
            "Ripple current", "ripple_current_rms_a", "ripple_current_limit_a", formats.SMALL_AMPS
        ),
        _recent_ripple(),
        _jar_graph("Service life used", "life_used_pct", formats.PERCENT._replace(decimals=1)),
    ]
    return page("health", one_cabinet(), panels, since="1y", refresh="1h", annotated=["Warnings"])


def _jars() -> Panel:
    health = [
        TableColumn("verdict", "Verdict", formats.VERDICT, width=100),
        TableColumn("wear", "Wear", formats.WEAR, width=90),
        TableColumn("resistance_mohm", "Resistance", formats.MILLIOHMS, width=120),
        TableColumn("resistance_rise_pct", "Rise", formats.PERCENT, width=90),
        TableColumn("capacity_pct", "Capacity", formats.CAPACITY, width=110),
        TableColumn("life_used_pct", "Life used", formats.PERCENT, width=110),
        TableColumn("reasons", "Why"),
    ]
    query = latest([column.field for column in health], _JARS, STRINGS, "string", "jar")
    columns = [STRING, JAR, *health]
    return table_panel("Jars, most worn first", query, columns, order=["-Wear"], within=TODAY)


def _strings() -> Panel:
    health = [
        TableColumn("float_state", "Float"),
        TableColumn("float_spread_v_per_cell", "Spread", formats.VOLTS_PER_CELL),
        TableColumn("ripple_verdict", "Ripple", formats.RIPPLE_VERDICT),
        TableColumn("ripple_voltage_pct", "Of float voltage", formats.PERCENT._replace(decimals=2)),
        TableColumn("ripple_frequency_hz", "Frequency", FieldFormat("hertz", 0)),
        TableColumn("ripple_temperature_rise_c", "Warms a jar by", FieldFormat("celsius", 1)),
        TableColumn("ripple_life_lost_pct", "Life lost", formats.PERCENT),
    ]
    query = latest([column.field for column in health], _STRINGS, STRINGS, "string")
    return table_panel("Strings", query, [STRING, *health], height=5, within=TODAY)


def _jar_graph(title: str, field: str, field_format: FieldFormat) -> Panel:
    return graph(title, field_format, by_jar(f"last({field})", _JARS, step="1d"), daily=True)


def _graph_with_limit(title: str, field: str, limit: str, field_format: FieldFormat) -> Panel:
    measured = by_string(f"last({field})", _STRINGS, step="1d")
    allowed = by_string(f"last({limit})", _STRINGS, "limit", step="1d")
    return with_limit(graph(title, field_format, measured, allowed, daily=True), "B")


def _recent_ripple() -> Panel:
    query = by_string("max(voltage_rms_v)", "ripple")
    return graph("Ripple, as measured", formats.SMALL_VOLTS, query).time_from("24h").min(0)
