"""The console's command forms, generated from the command models so that they always match."""

from typing import Any

from jarwatch_schemas.commands import COMMANDS, Command
from jarwatch_schemas.site.model import CabinetSpec

_WITHOUT_A_FORM = {"status", "acknowledge", "set_baseline"}
_GROUPS = {
    "Load": ("shutdown", "cancel_shutdown", "restore"),
    "Charging": ("overcharge", "equalize", "float", "limit_charge_current", "inhibit_charge"),
}
_FOR_A_BANK = ("inhibit_charge", "maintenance", "set_mode", "replace_jar")
_NEEDS_THE_CHARGER = (*_GROUPS["Charging"], "battery_test", "abort_test")
_RISKS = {
    "shutdown": "Every server on this cabinet stops. With Stay off, they stay off until a restore.",
    "restore": "Servers that were signalled to shut down lose power for a moment, then start.",
    "equalize": "The battery gives off gas and gets warm. Check that its maker allows this.",
    "inhibit_charge": (
        "The battery is not charged during this time, even after an outage. "
        "A switched bank can run empty and drop its load."
    ),
    "battery_test": "The battery carries the load. If mains then fails, the runtime is shorter.",
    "maintenance": "No notifications are sent for this cabinet during this time.",
    "set_mode": "In manual mode, scheduled tests and equalizing do not run.",
    "replace_jar": "The old jar's baseline and capacity no longer count. This cannot be undone.",
}
"""A command listed here asks for confirmation."""
_REWORDED = {
    "shutdown": "Signal the servers to shut down. After the warning time, disconnect the load.",
    "stay_off": "With No, the load is power-cycled once the servers have stopped and mains is on.",
    "overcharge": "Start a charge that runs through absorption to float.",
}
"""Replaces a model's description where that uses a name that the form does not show."""


def offered(spec: CabinetSpec) -> list[str]:
    """The commands to show. Those that this kind of cabinet always refuses are left out."""
    if spec.settings.bank:
        return list(_FOR_A_BANK)
    return [name for name in COMMANDS if spec.drives_charger or name not in _NEEDS_THE_CHARGER]


def command_forms() -> list[dict[str, Any]]:
    return [_form(name, model) for name, model in COMMANDS.items() if name not in _WITHOUT_A_FORM]


def _form(name: str, model: type[Command]) -> dict[str, Any]:
    schema = model.model_json_schema()
    return {
        "name": name,
        "group": next((group for group, names in _GROUPS.items() if name in names), "Service"),
        "description": _wording(name, schema),
        "risk": _RISKS.get(name),
        "fields": [
            _field(key, value, required=key in schema.get("required", ()))
            for key, value in schema["properties"].items()
            if key not in Command.model_fields
        ],
    }


def _field(name: str, schema: dict[str, Any], *, required: bool) -> dict[str, Any]:
    kind = schema.get("anyOf", [schema])[0]
    return {
        "name": name,
        "type": "date" if kind.get("format") == "date" else kind["type"],
        "required": required,
        "default": schema.get("default"),
        "hint": _wording(name, schema),
        "choices": kind.get("enum"),
        "min": kind.get("minimum", kind.get("exclusiveMinimum")),
        "max": kind.get("maximum"),
    }


def _wording(name: str, schema: dict[str, Any]) -> str:
    return _REWORDED.get(name) or schema.get("description", "").replace("`", "")
