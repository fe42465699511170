"""The Discharge dashboard: a list of discharges, and graphs that zoom to the selected one."""

from grafana.generator import formats, readings
from grafana.generator.influxql import CABINETS, STRINGS, Query
from grafana.generator.panels import Panel, TableColumn, graph, table_panel
from grafana.generator.shared import JAR, STRING, Dashboard, events, one_cabinet, page

_ZOOM = (
    "/d/jarwatch-discharge?${__all_variables}"
    "&from=${__data.fields.start_ms.numeric}&to=${__data.fields.end_ms.numeric}"
)


def dashboard() -> Dashboard:
    load = readings.of_cabinet('-1 * mean(voltage_v) * mean(current_a) AS "From the battery"')
    panels = [
        _discharges(),
        readings.jar_voltages(),
        _jars(),
        readings.currents(),
        readings.runtime(),
        readings.charge(),
        graph("Power", formats.WATTS, load),
        readings.jar_temperatures(),
        events(),
    ]
    variables = [*one_cabinet(), readings.cells_variable()]
    return page("discharge", variables, panels, since="24h", refresh="1m")


def _discharges() -> Panel:
    columns = [
        TableColumn("start_ms", "Began", formats.DATE, link=_ZOOM, width=180),
        TableColumn("end_ms", "Ended", formats.DATE, width=180),
        TableColumn("kind", "Kind"),
        TableColumn("duration_s", "Lasted", formats.DURATION),
        TableColumn("delivered_ah", "Delivered", formats.AMP_HOURS),
        TableColumn("mean_load_w", "Mean load", formats.WATTS),
        TableColumn("peak_current_a", "Peak current", formats.AMPS),
        TableColumn("end_soc_pct", "Charge left", formats.CHARGE),
        TableColumn("cutoff_string", "Cut off by string"),
        TableColumn("cutoff_jar", "Cut off by jar", formats.COUNT),
    ]
    # No time filter: the list must stay whole while the graphs show one of its rows.
    query = Query(
        f"SELECT {', '.join(column.field for column in columns)} FROM lifetime.discharge "
        f"WHERE {CABINETS} ORDER BY time DESC LIMIT 200"
    )
    title = "Every discharge: click its start to zoom in"
    return table_panel(title, query, columns, order=["-Began"], height=7)


def _jars() -> Panel:
    query = Query(
        "SELECT min(voltage_v) AS lowest_v, max(temperature_c) AS hottest_c FROM jar "
        f'WHERE {STRINGS} AND $timeFilter GROUP BY "string", "jar"'
    )
    columns = [
        STRING,
        JAR,
        TableColumn("lowest_v", "Lowest", formats.VOLTS),
        TableColumn("hottest_c", "Hottest", formats.TEMPERATURE),
    ]
    return table_panel(
        "Jars in this range, weakest first", query, columns, order=["Lowest"], span=12
    )
