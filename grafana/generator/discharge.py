"""A discharge: pick one from the list, and the graphs zoom to it."""

from grafana.generator import looks, readings
from grafana.generator.influxql import CABINETS, STRINGS, Query
from grafana.generator.pages import JAR, STRING, Dashboard, events, one_cabinet, page
from grafana.generator.panels import Column, Panel, graph, listing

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
        graph("Power", looks.WATTS, load),
        readings.jar_temperatures(),
        events(),
    ]
    variables = [*one_cabinet(), readings.cells_variable()]
    return page("discharge", variables, panels, since="24h", refresh="1m")


def _discharges() -> Panel:
    columns = [
        Column("start_ms", "Began", looks.DATE, link=_ZOOM, width=180),
        Column("end_ms", "Ended", looks.DATE, width=180),
        Column("kind", "Kind"),
        Column("duration_s", "Lasted", looks.DURATION),
        Column("delivered_ah", "Delivered", looks.AMP_HOURS),
        Column("mean_load_w", "Mean load", looks.WATTS),
        Column("peak_current_a", "Peak current", looks.AMPS),
        Column("end_soc_pct", "Charge left", looks.CHARGE),
        Column("cutoff_string", "Cut off by string"),
        Column("cutoff_jar", "Cut off by jar", looks.COUNT),
    ]
    # No time filter: the list must stay whole while the graphs show one of its rows.
    query = Query(
        f"SELECT {', '.join(column.field for column in columns)} FROM lifetime.discharge "
        f"WHERE {CABINETS} ORDER BY time DESC LIMIT 200"
    )
    title = "Every discharge: click its start to zoom in"
    return listing(title, query, columns, order=["-Began"], height=7)


def _jars() -> Panel:
    query = Query(
        "SELECT min(voltage_v) AS lowest_v, max(temperature_c) AS hottest_c FROM jar "
        f'WHERE {STRINGS} AND $timeFilter GROUP BY "string", "jar"'
    )
    columns = [
        STRING,
        JAR,
        Column("lowest_v", "Lowest", looks.VOLTS),
        Column("hottest_c", "Hottest", looks.TEMPERATURE),
    ]
    return listing("Jars in this range, weakest first", query, columns, order=["Lowest"], span=12)
