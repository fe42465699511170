"""The point list: one CSV row for each point of each cabinet, with its address in each protocol."""

import csv
from collections.abc import Iterator
from typing import TextIO

from jarwatch_controller.gateway.bacnet.identifiers import OBJECT_TYPES, instance_of, is_served
from jarwatch_controller.gateway.modbus import registers_of
from jarwatch_controller.gateway.points import Analog, MultiState, by_number, points_of
from jarwatch_controller.gateway.snmp.site_mib import dotted, oid_of, root_of
from jarwatch_schemas.site.gateway import GatewaySettings
from jarwatch_schemas.site.model import CabinetSpec, Site

COLUMNS = (
    "cabinet",
    "point",
    "unit",
    "states",
    "modbus_unit",
    "modbus_register",
    "scale",
    "bacnet_type",
    "bacnet_instance",
    "snmp_oid",
    "snmp_scale",
    "description",
)


def write_point_list(site: Site, file: TextIO) -> None:
    """A protocol's columns are empty where the point has no address in it."""
    specs = [site.cabinet(name) for name in site.cabinets]
    by_number(specs)  # Refuses a cabinet that has too many jars, before anything is written.
    writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
    writer.writeheader()
    for spec in specs:
        writer.writerows(_rows(spec, site.gateway or GatewaySettings()))


def numbered_states(kind: MultiState) -> str:
    return ", ".join(f"{number} {state}" for number, state in enumerate(kind.states, 1))


def _rows(spec: CabinetSpec, settings: GatewaySettings) -> Iterator[dict[str, object]]:
    number, registers = spec.settings.number, registers_of(spec)
    root = root_of(settings.snmp) if settings.snmp else None
    for placed in points_of(spec):
        kind = placed.point.kind
        row: dict[str, object] = {
            "cabinet": spec.name,
            "point": placed.name,
            "unit": kind.unit if isinstance(kind, Analog) else "",
            "states": numbered_states(kind) if isinstance(kind, MultiState) else "",
            "description": placed.point.description,
        }
        if number:
            scale = registers[placed.address].point.kind.scale
            row |= {"modbus_unit": number, "modbus_register": placed.address, "scale": scale}
        if number and settings.bacnet and is_served(placed, settings.bacnet):
            row["bacnet_type"] = OBJECT_TYPES[type(kind)]
            row["bacnet_instance"] = instance_of(number, placed)
        if root:
            row |= {"snmp_oid": dotted(oid_of(root, placed)), "snmp_scale": kind.scale}
        yield row
