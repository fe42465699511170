"""Falsify a scan as broken sensors would."""

from jarwatch_edge.ports import Scan
from jarwatch_schemas.messages import StringFrame


def falsify(scan, faults, first_sample):
    """`first_sample` holds the faults that have only just begun."""
    if any(fault.kind == "bus" for fault in faults):
        return Scan([StringFrame(id=s.id) for s in scan.strings], None, None, {"bus_fault": "down"})
    mains = scan.mains
    strings = {string.id: string.model_dump() for string in scan.strings}
    for fault in faults:
        string, index, value = strings[fault.string], fault.jar - 1, fault.value
        jar_v = string["jar_v"]
        match fault.kind:
            case "jar":
                jar_v[index] = value
            case "string":
                string["voltage_v"] = _scaled(string["voltage_v"], value)
            case "lead" if len(jar_v) > 1:
                index = min(index, len(jar_v) - 2)
                for offset, shift_v in enumerate((-value, value), index):
                    jar_v[offset] = jar_v[offset] and jar_v[offset] + shift_v
            case "spike" if fault in first_sample:
                string["jar_v"] = [_scaled(voltage_v, value) for voltage_v in jar_v]
                string["voltage_v"] = _scaled(string["voltage_v"], value)
            case "probe":
                string["jar_c"][index] = value
            case "current":
                string["current_a"] = value
            case "offset" if string["current_a"] is not None:
                string["current_a"] += value
            case "mains":
                mains = value
    return scan._replace(strings=[StringFrame(**s) for s in strings.values()], mains=mains)


def _scaled(value, factor):
    return None if value is None or factor is None else value * factor
