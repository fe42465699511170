"""One cabinet: its state now, and every jar over time."""

from grafana.generator import looks, readings
from grafana.generator.influxql import CABINETS, STRINGS, latest, over_time
from grafana.generator.looks import Look
from grafana.generator.pages import JAR, STRING, Dashboard, events, one_cabinet, page
from grafana.generator.panels import NOW, Column, Panel, figure, graph, listing, timeline

_STATES = 'last(status) AS "Link", last(power) AS "Power", last(supply) AS "Load", '
_STATES += 'last(stage) AS "Stage"'


def dashboard() -> Dashboard:
    panels = [
        _now("Alarm", "severity", looks.SEVERITY),
        _now("Link", "status", looks.STATE),
        _now("Power", "power", looks.STATE),
        _now("Stage", "stage", looks.STATE),
        _now("Charge", "soc_pct", looks.CHARGE),
        _now("Runtime", "runtime_s", looks.RUNTIME),
        _now("Gravest alarm", "alarm", looks.TEXT).span(24).height(3),
        timeline("State", over_time(_STATES, "state", CABINETS), looks.STATE),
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


def _now(title: str, field: str, look: Look) -> Panel:
    return figure(title, latest([field], "state", CABINETS), look)


def _jars() -> Panel:
    query = latest(["voltage_v", "temperature_c"], "jar", STRINGS, "string", "jar")
    columns = [
        STRING,
        JAR,
        Column("voltage_v", "Voltage", looks.VOLTS._replace(decimals=3)),
        Column("temperature_c", "Temperature", looks.TEMPERATURE),
    ]
    return listing("Jars, lowest first", query, columns, order=["Voltage"], span=12, within=NOW)


def _charger() -> Panel:
    measured = readings.of_cabinet('mean(voltage_v) AS "Measured"')
    ordered = over_time('last(voltage_v) AS "Setpoint"', "setpoint", CABINETS)
    return graph("Battery voltage and setpoint", looks.VOLTS, measured, ordered)
