"""Home Assistant's MQTT device discovery: a device for each cabinet, fed by its `state` topic."""

import asyncio
import json
import re
from importlib.metadata import version
from typing import Any

from jarwatch_controller.integrations.base import ControllerApi, Integration
from jarwatch_runtime.mqtt.link import Lane
from jarwatch_schemas.messages import ONLINE, Stage, Status, Supply
from jarwatch_schemas.site.integrations import HomeAssistant
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_schemas.topics import CONTROLLER, Leaf, topic

Config = dict[str, Any]

_VERSION = version("jarwatch")
_PACE_S = 0.005
"""The pause between two devices, so that a large fleet's discovery does not delay replies."""
_REST_S = 1.0


def _sensor(name: str, value: str, **options: object) -> Config:
    """A null renders as `None`, which Home Assistant shows as unknown."""
    return {"platform": "sensor", "name": name, "value_template": f"{{{{ {value} }}}}"} | options


def _measure(name: str, field: str, device_class: str, unit: str, digits: int) -> Config:
    return _sensor(
        name,
        f"value_json.{field}",
        device_class=device_class,
        unit_of_measurement=unit,
        state_class="measurement",
        suggested_display_precision=digits,
    )


def _choice(name: str, field: str, choices: type[Stage | Status | Supply]) -> Config:
    return _sensor(name, f"value_json.{field}", device_class="enum", options=list(choices))


def _flag(name: str, condition: str, device_class: str) -> Config:
    sensor = _sensor(name, f"'ON' if {condition} else 'OFF'", device_class=device_class)
    return sensor | {"platform": "binary_sensor"}


_MEASURED = {
    "charge": _measure("Charge", "soc_pct", "battery", "%", 0),
    "runtime": _measure("Runtime", "runtime_s", "duration", "s", 0),
    "voltage": _measure("Voltage", "voltage_v", "voltage", "V", 2),
    "current": _measure("Current", "current_a", "current", "A", 2),
    "temperature": _measure("Hottest jar", "temperature_c", "temperature", "°C", 1),
    "lowest_jar_voltage": _measure("Lowest jar voltage", "lowest_jar_v", "voltage", "V", 2),
    "lowest_jar": _sensor(
        "Lowest jar",
        "value_json.lowest_jar and value_json.lowest_string ~ ' ' ~ value_json.lowest_jar",
    ),
    "mains": _flag("Mains", "value_json.power == 'mains'", "power"),
    "supply": _choice("Supply", "supply", Supply),
}
_DRIVEN = {
    "stage": _choice("Charge stage", "stage", Stage),
    "testing": _flag("Battery test", "value_json.testing", "running"),
}
_ABOUT_THE_CABINET = {
    "status": _choice("Status", "status", Status),
    "problem": _flag(
        "Problem", "value_json.alarms | rejectattr('severity', 'eq', 'info') | list", "problem"
    ),
    "alarm": _sensor(
        "Most severe alarm",
        "value_json.alarms[0].message[:255] if value_json.alarms else 'No alarm'",
    ),
}
"""These stay available when frames stop, because they are what reports that."""


def device_id(site: str, cabinet: str) -> str:
    """An id must not have a dot. Dots and underscores are written in hex, to keep ids unique."""
    names = (re.sub(r"[._]", lambda m: f"_{ord(m[0]):x}", name) for name in (site, cabinet))
    return "__".join(["jarwatch", *names])


def discovery(spec: CabinetSpec) -> Config:
    identity, state = device_id(spec.site, spec.name), topic(spec.site, spec.name, Leaf.STATE)
    controller_online = {
        "topic": topic(spec.site, CONTROLLER, Leaf.PRESENCE),
        "value_template": "{{ 'online' if value_json.online else 'offline' }}",
    }
    cabinet_online = {
        "topic": state,
        "value_template": "{{ 'online' if value_json.status == 'online' else 'offline' }}",
    }
    acknowledge = {
        "platform": "button",
        "name": "Acknowledge alarms",
        "command_topic": topic(spec.site, spec.name, Leaf.COMMAND, "acknowledge"),
        "payload_press": json.dumps({"note": "Home Assistant"}),
    }
    entities = _MEASURED | (_DRIVEN if spec.drives_charger else {})
    for key, entity in (_ABOUT_THE_CABINET | {"acknowledge": acknowledge}).items():
        entities[key] = entity | {"availability": [controller_online]}
    components = {key: e | {"unique_id": f"{identity}__{key}"} for key, e in entities.items()}
    # Naming only its platform removes an entity that an earlier charge_mode had.
    removed = {key: {"platform": entity["platform"]} for key, entity in _DRIVEN.items()}
    return {
        "device": {
            "identifiers": [identity],
            "name": f"{spec.site} {spec.name}",
            "manufacturer": "jarwatch",
            "model": spec.settings.battery,
        },
        "origin": {"name": "jarwatch", "sw_version": _VERSION},
        "state_topic": state,
        "availability": [controller_online, cabinet_online],
        "availability_mode": "all",
        "components": removed | components,
    }


class Discovery(Integration):
    """Owns the site's retained discovery messages. It removes those of cabinets that are gone."""

    def __init__(self, controller: ControllerApi, settings: HomeAssistant) -> None:
        self._controller = controller
        self._birth = f"{settings.prefix}/status"
        self._prefix = settings.prefix
        self._specs = self._specs_by_topic()
        self._ours = f"{settings.prefix}/device/{device_id(controller.site.site, '')}"
        self._due = asyncio.Event()
        self.subscriptions = [self._birth, f"{settings.prefix}/device/+/config"]

    def on_connect(self) -> None:
        self._due.set()

    def on_site(self) -> None:
        before, self._specs = self._specs, self._specs_by_topic()
        for gone in before.keys() - self._specs.keys():
            self._controller.publish(gone, b"", retain=True, lane=Lane.KEPT)
        self._due.set()

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._birth and payload == ONLINE and not retained:
            self._due.set()
        elif retained and payload and topic.startswith(self._ours) and topic not in self._specs:
            # This cabinet is no longer in the site file.
            self._controller.publish(topic, b"", retain=True, lane=Lane.KEPT)

    async def run(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            for name, spec in self._specs.items():
                payload = json.dumps(discovery(spec), separators=(",", ":")).encode()
                self._controller.publish(name, payload, retain=True, lane=Lane.KEPT)
                await asyncio.sleep(_PACE_S)
            await asyncio.sleep(_REST_S)

    def _specs_by_topic(self) -> dict[str, CabinetSpec]:
        site = self._controller.site.site
        return {
            f"{self._prefix}/device/{device_id(site, name)}/config": cabinet.spec
            for name, cabinet in self._controller.views.items()
        }
