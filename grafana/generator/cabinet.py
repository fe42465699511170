"""The Cabinet dashboard: one cabinet's current state, and every jar over time."""

from grafana.generator import formats, readings
from grafana.generator.formats import FieldFormat
from grafana.generator.influxql import CABINETS, STRINGS, latest, over_time
from grafana.generator.panels import (
    NOW,
    Panel,
    TableColumn,
    graph,
    stat_panel,
    table_panel,
    timeline,
)
from grafana.generator.shared import JAR, STRING, Dashboard, events, one_cabinet, page

_STATES = 'last(status) AS "Link", last(power) AS "Power", last(supply) AS "Load", '
_STATES += 'last(stage) AS "Stage"'


def dashboard() -> Dashboard:
    panels = [
        _current_value("Alarm", "severity", formats.SEVERITY),
        _current_value("Link", "status", formats.STATE),
        _current_value("Power", "power", formats.STATE),
        _current_value("Stage", "stage", formats.STATE),
        _current_value("Charge", "soc_pct", formats.CHARGE),
        _current_value("Runtime", "runtime_s", formats.RUNTIME),
        _current_value("Most severe alarm", "alarm", formats.TEXT).span(24).height(3),
        timeline("State", over_time(_STATES, "state", CABINETS), formats.STATE),
        readings.jar_voltages(),
        _jars(),
        readings.jar_temperatures(),
        readings.currents(),
        _charger(),
        readings.charge(),
        readings.runtime(),
        events(),
    ]
    return page("cabinet", [*one_cabinet(), readings.cells_variable()], panels, refresh="10s")


def _current_value(title: str, field: str, field_format: FieldFormat) -> Panel:
    return stat_panel(title, latest([field], "state", CABINETS), field_format)


def _jars() -> Panel:
    query = latest(["voltage_v", "temperature_c"], "jar", STRINGS, "string", "jar")
    columns = [
        STRING,
        JAR,
        TableColumn("voltage_v", "Voltage", formats.VOLTS._replace(decimals=3)),
        TableColumn("temperature_c", "Temperature", formats.TEMPERATURE),
    ]
    return table_panel("Jars, lowest first", query, columns, order=["Voltage"], span=12, within=NOW)


def _charger() -> Panel:
    measured = readings.of_cabinet('mean(voltage_v) AS "Measured"')
    ordered = over_time('last(voltage_v) AS "Setpoint"', "setpoint", CABINETS)
    return graph("Battery voltage and setpoint", formats.VOLTS, measured, ordered)
