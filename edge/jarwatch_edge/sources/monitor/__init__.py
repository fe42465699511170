"""Bought per-jar monitors, over Modbus or SNMP.

A *map* is a data file that says where a kind of monitor keeps each value (`map`). `layout` applies
it to one cabinet, and lists the values to fetch. `modbus` or `snmp` fetches them as raw numbers.
`source` converts and checks them, and `ages` works out how old they are.
"""

from jarwatch_edge.sources.monitor.layout import Layout, Reader
from jarwatch_edge.sources.monitor.map import load_map
from jarwatch_edge.sources.monitor.source import MonitorSource
from jarwatch_runtime.extras import require_extra
from jarwatch_schemas.site.errors import FieldError, SiteError
from jarwatch_schemas.site.model import CabinetSpec


def lay_out(spec: CabinetSpec) -> Layout:
    """Load the cabinet's map, and check that it fits. Raises `SiteError`."""
    settings, table = spec.settings.monitor, f"cabinets.{spec.name}.monitor"
    assert settings is not None
    try:
        return Layout(load_map(settings.map), settings, spec.settings.strings)
    except SiteError as error:
        raise SiteError(f"{table}.map: {error}") from None
    except FieldError as error:
        raise SiteError(f"{table}.{error.field}: {error}") from None


def open_monitor(spec: CabinetSpec) -> MonitorSource:
    """The cabinet's monitor. It touches no device, and loads only the library that it needs."""
    layout = lay_out(spec)
    require_extra(layout.map.protocol, f"the monitor of cabinet {spec.name}")
    return MonitorSource(layout, _reader(layout), spec)


def _reader(layout: Layout) -> Reader:
    if layout.map.protocol == "snmp":
        from jarwatch_edge.sources.monitor.snmp import SnmpReader

        return SnmpReader(layout)
    from jarwatch_edge.sources.monitor.modbus import ModbusReader

    return ModbusReader(layout)
