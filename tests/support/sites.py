"""Site files for tests."""

import tomlkit

from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.loader import load_site
from jarwatch_simulator.reference_wiring import reference_wiring

COMPLETE = """\
site = "hq"
data_dir = "data"

[mqtt]
host = "127.0.0.1"
port = 1883

[batteries.vrla24]
cells = 6
capacity_ah = 24
cutoff = [[0.05, 1.85], [2.0, 1.75]]
float_v_per_cell = 2.27

[cabinets.ups1]
battery = "vrla24"
strings = { a = 10 }
charge_mode = "four_state"
"""


def write_site(folder, port, *, jars=10, profile=None, wired=False, cabinets=("ups1",), **settings):
    """Write `site.toml` for 24 Ah jars, and return it loaded."""
    battery = {"cells": 6, "capacity_ah": 24, "cutoff": [[0.05, 1.85], [2.0, 1.75]]}
    battery |= profile or {}
    cabinet = {"battery": "test", "strings": {"a": jars}, "charge_mode": "four_state", **settings}
    if wired:
        cabinet["hardware"] = reference_wiring({"a": jars}, Profile(**battery), max_current_a=100)
    table = {
        "site": "hq",
        "mqtt": {"port": port},
        "batteries": {"test": battery},
        "cabinets": dict.fromkeys(cabinets, cabinet),
    }
    (folder / "site.toml").write_text(tomlkit.dumps(table))
    return load_site(folder / "site.toml")
