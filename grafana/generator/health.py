"""Health and ripple: which jars to change, and the years of figures behind that."""

from grafana.generator import looks
from grafana.generator.influxql import STRINGS, by_jar, by_string, latest
from grafana.generator.looks import Look
from grafana.generator.pages import JAR, STRING, Dashboard, one_cabinet, page
from grafana.generator.panels import TODAY, Column, Panel, graph, listing, with_limit

_JARS, _STRINGS = "lifetime.jar_health", "lifetime.string_health"


def dashboard() -> Dashboard:
    panels = [
        _jars(),
        _strings(),
        _of_jars("Resistance at 25 °C", "resistance_mohm", looks.MILLIOHMS),
        _of_jars("Capacity", "capacity_pct", looks.CAPACITY),
        _of_jars("Float offset from the median", "float_offset_v_per_cell", looks.VOLTS_PER_CELL),
        _against("Float current", "float_current_a", "float_alarm_a", looks.SMALL_AMPS),
        _against("Ripple", "ripple_voltage_rms_v", "ripple_voltage_limit_v", looks.SMALL_VOLTS),
        _against(
            "Ripple current", "ripple_current_rms_a", "ripple_current_limit_a", looks.SMALL_AMPS
        ),
        _recent_ripple(),
        _of_jars("Service life used", "life_used_pct", looks.PERCENT._replace(decimals=1)),
    ]
    return page("health", one_cabinet(), panels, since="1y", refresh="1h", annotated=["Warnings"])


def _jars() -> Panel:
    health = [
        Column("verdict", "Verdict", looks.VERDICT, width=100),
        Column("wear", "Wear", looks.WEAR, width=90),
        Column("resistance_mohm", "Resistance", looks.MILLIOHMS, width=120),
        Column("resistance_rise_pct", "Rise", looks.PERCENT, width=90),
        Column("capacity_pct", "Capacity", looks.CAPACITY, width=110),
        Column("life_used_pct", "Life used", looks.PERCENT, width=110),
        Column("reasons", "Why"),
    ]
    query = latest([column.field for column in health], _JARS, STRINGS, "string", "jar")
    columns = [STRING, JAR, *health]
    return listing("Jars, most worn first", query, columns, order=["-Wear"], within=TODAY)


def _strings() -> Panel:
    health = [
        Column("float_state", "Float"),
        Column("float_spread_v_per_cell", "Spread", looks.VOLTS_PER_CELL),
        Column("ripple_verdict", "Ripple", looks.RIPPLE_VERDICT),
        Column("ripple_voltage_pct", "Of float voltage", looks.PERCENT._replace(decimals=2)),
        Column("ripple_frequency_hz", "Frequency", Look("hertz", 0)),
        Column("ripple_temperature_rise_c", "Warms a jar by", Look("celsius", 1)),
        Column("ripple_life_lost_pct", "Life lost", looks.PERCENT),
    ]
    query = latest([column.field for column in health], _STRINGS, STRINGS, "string")
    return listing("Strings", query, [STRING, *health], height=5, within=TODAY)


def _of_jars(title: str, field: str, look: Look) -> Panel:
    return graph(title, look, by_jar(f"last({field})", _JARS, step="1d"), daily=True)


def _against(title: str, field: str, limit: str, look: Look) -> Panel:
    measured = by_string(f"last({field})", _STRINGS, step="1d")
    allowed = by_string(f"last({limit})", _STRINGS, "limit", step="1d")
    return with_limit(graph(title, look, measured, allowed, daily=True), "B")


def _recent_ripple() -> Panel:
    query = by_string("max(voltage_rms_v)", "ripple")
    return graph("Ripple, as measured", looks.SMALL_VOLTS, query).time_from("24h").min(0)
