"""The fingerprint by which an edge and a controller find that they would decide differently.

It covers the value in force for each setting, whether written in the site file or a default. A
value is left out only where it equals the one listed here, which is what release 1 used. So a
release 1 edge agrees with any later controller, until a default really changes.

Never edit a value here. Add each new setting, at the value that behaves as before it existed.
"""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel

BASELINE: Mapping[str, Mapping[str, Any]] = {
    "CabinetSettings": {
        "charge_mode": "observe",
        "shutdown_lead_s": 120.0,
        "confirm_s": 2.5,
        "restore_delay_s": 30.0,
        "restore_timeout_s": 14400.0,
        "power_cycle_s": 10.0,
        "load_w": None,
        "current_deadband_a": None,
        "stale_after_s": 10.0,
        "offline_after_s": 60.0,
        "lease_s": 30.0,
        "test_load": False,
        "pulse": {"charge_s": 50.0, "discharge_s": 2.0, "rest_s": 10.0},
        "bank": None,
    },
    "Pulse": {"charge_s": 50.0, "discharge_s": 2.0, "rest_s": 10.0},
    "BankSettings": {
        "working_rate_c": 0.25,
        "min_legs": 2,
        "swap_margin_pct": 15.0,
        "reserve_pct": 25.0,
        "recharge_below_pct": 90.0,
        "dwell_s": 60.0,
        "rest_s": 1800.0,
        "hot_c": 45.0,
        "window_v": 2.0,
        "rejoin_s": 60.0,
    },
    "BankBattery": {"battery": None, "rails_v": [0]},
    "Profile": {
        "description": "",
        "construction": "agm",
        "table": [],
        "peukert_exponent": 1.15,
        "rested_full_v_per_cell": 2.14,
        "rested_empty_v_per_cell": 1.92,
        "cutoff": [
            [0.01, 1.9],
            [0.02, 1.86],
            [0.05, 1.83],
            [0.2, 1.8],
            [0.5, 1.76],
            [1.0, 1.73],
            [2.0, 1.7],
            [4.0, 1.65],
        ],
        "cutoff_mv_per_cell_per_c": 2.0,
        "fallback_rate_c": 1.0,
        "trickle_current_c": 0.01,
        "trickle_until_v_per_cell": 1.8,
        "bulk_current_c": 0.1,
        "overcharge_v_per_cell": 2.4,
        "float_v_per_cell": 2.27,
        "equalize_v_per_cell": None,
        "charge_mv_per_cell_per_c": -3.0,
        "min_charge_v_per_cell": 2.21,
        "max_charge_v_per_cell": 2.5,
        "jar_max_v_per_cell": 2.55,
        "tail_fraction": 0.2,
        "voltage_tolerance_pct": 0.3,
        "recharge_after_pct": 2.0,
        "max_trickle_s": 14400.0,
        "max_bulk_s": None,
        "max_overcharge_s": 28800.0,
        "equalize_s": 28800.0,
        "resistance_mohm": None,
        "size_mm": None,
        "design_life_years": 5.0,
        "life_halving_c": 10.0,
    },
}

JAR_HOT_BASELINE = (45, 40, 10)
"""The alarm's `raise_at`, `clear_at` and `delay_s`. The gate acts on it too."""

LOCAL = frozenset(
    {
        "battery",
        "description",
        "renamed_from",
        "strings_renamed_from",
        "number",
        "hardware",
        "monitor",
        "ve_direct",
        "charger",
        "mqtt",
        "upsd",
        "health",
        "alarms",
        "tests",
    }
)
"""The settings that the two sides need not share. `calibrate` edits the wiring on the Pi alone."""

_ABSENT = object()


def differences(section: BaseModel, ignored: Collection[str] = ()) -> str:
    """As JSON: the settings that differ from the baseline."""
    left_out = _as_baseline(section) | dict.fromkeys(ignored, True)
    return section.model_dump_json(exclude=left_out)


def _as_baseline(value: object) -> dict[Any, Any]:
    """The parts of `value` that equal the baseline, in the form of pydantic's `exclude`."""
    if isinstance(value, dict):
        return {key: _as_baseline(each) for key, each in value.items()}
    if not isinstance(value, BaseModel):
        return {}
    baseline, plain = BASELINE.get(type(value).__name__, {}), value.model_dump(mode="json")
    return {
        name: plain.get(name) == baseline.get(name, _ABSENT) or _as_baseline(each)
        for name, each in value
    }
