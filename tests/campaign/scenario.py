"""A cabinet, and all that will go wrong with it, as plain data."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tests.campaign.product import make_spec
from tests.campaign.slow_source import Source

VOLTAGE_FAULTS = ("jar", "string", "wire", "spike")
SENSOR_FAULTS = (*VOLTAGE_FAULTS, "probe", "current", "mains", "bus", "hang")
NETWORK_FAULTS = ("cut", "lossy", "late", "repeated")
DOWNTIMES = ("edge_down", "controller_down")
COMMANDS = {
    "status": {},
    "acknowledge": {},
    "shutdown": {},
    "cancel_shutdown": {},
    "restore": {},
    "overcharge": {},
    "equalize": {},
    "float": {},
    "limit_charge_current": {"current_a": 0.3, "duration_s": 300},
    "inhibit_charge": {"duration_s": 300},
    "battery_test": {},
    "abort_test": {},
    "maintenance": {},
    "set_mode": {"mode": "manual"},
    "replace_jar": {"string": "a", "jar": 1},
}
"""With their arguments. Not the product's own list, so that a seed is the same in each release."""


@dataclass(frozen=True, eq=False)
class Happening:
    kind: str
    from_s: float
    until_s: float
    string: str
    jar: int
    value: object = None
    shape: str | None = None
    """How a faulty channel's reading follows from `value`: see `sensors.py`."""


@dataclass(frozen=True)
class Scenario:
    seed: int
    profile: dict
    settings: dict
    soc: float
    ambient_c: float
    rate_c: float
    has_mains_input: bool
    weak_jar: tuple | None
    """Its string, its number, and the share of its capacity that is left."""
    happenings: list
    length_s: float
    noise_v: float = 0.0003
    """Per cell, one standard deviation."""
    string_gain: float = 1.0
    current_gain: float = 1.0
    link_v: float = 0.0
    """The drop across each link at 1 C, per cell of a jar."""
    skew_s: float = 0.0
    """The channels of one frame are read up to this far apart."""
    gross: bool = False
    """Every fault is gross, so a faulty sensor earns no extra time from the judge."""
    source: Source | None = None
    """What measures the battery, if not prompt sensors."""

    @cached_property
    def spec(self):
        return make_spec(self.profile, self.settings)


def draw_command(random):
    name = random.choice(list(COMMANDS))
    shutdown = {"delay_s": random.choice([0, 30]), "stay_off": random.random() < 0.5}
    return name, shutdown if name == "shutdown" else COMMANDS[name]


def once_failed():
    """The stored scenarios, by what the product once did wrong in each."""
    lines = Path(__file__).with_name("once_failed.jsonl").read_text().splitlines()
    scenarios = {}
    for fields in map(json.loads, lines):
        description = fields.pop("description")
        fields["happenings"] = [Happening(*happening) for happening in fields["happenings"]]
        scenarios[description] = Scenario(**fields)
    return scenarios
