"""The graphs of one cabinet's readings, shared by the Cabinet and Discharge dashboards."""

from typing import Any

from grafana_foundation_sdk.builders.dashboard import CustomVariable
from grafana_foundation_sdk.models.dashboard import VariableOption

from grafana.generator import formats
from grafana.generator.influxql import CABINETS, Query, by_jar, by_string, over_time
from grafana.generator.panels import Panel, graph, with_limit


def cells_variable() -> Any:
    return (
        CustomVariable("cells")
        .label("Cells in a jar")
        .description("History holds the cutoff in volts per cell. This scales it to a jar.")
        .values("1,2,3,4,6,8")
        .current(VariableOption(text="6", value="6"))
        .allow_custom_value(False)
    )


def of_cabinet(select: str) -> Query:
    return over_time(select, "cabinet", CABINETS)


def jar_voltages() -> Panel:
    # Use each interval's minimum. A mean would hide the dip that reached the cutoff.
    cutoff = by_string("max(cutoff_v_per_cell) * ${cells:regex}", '"string"', "cutoff")
    panel = graph("Jar voltage", formats.VOLTS, by_jar("min(voltage_v)"), cutoff, span=24)
    return with_limit(panel, "B").height(11)


def jar_temperatures() -> Panel:
    room = of_cabinet('mean(ambient_c) AS "Room"')
    return graph("Jar temperature", formats.TEMPERATURE, by_jar("max(temperature_c)"), room)


def currents() -> Panel:
    return graph(
        "String current (+ charges)", formats.AMPS, by_string("mean(current_a)", '"string"')
    )


def charge() -> Panel:
    query = of_cabinet('min(soc_pct) AS "Charge"')
    return graph("State of charge", formats.CHARGE, query).min(0).max(100)


def runtime() -> Panel:
    query = of_cabinet('min(runtime_s) AS "Expected", min(runtime_low_s) AS "At least"')
    return graph("Runtime", formats.RUNTIME, query).min(0)
