"""Write simulated-outage.csv: four 24 Ah jars, the third of them worn, through one outage.

Run from the repository's root: python examples/make_simulated_log.py
"""

import csv
from datetime import UTC, datetime, timedelta
from pathlib import Path

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.plant import Plant

START = datetime(2026, 3, 2, 9, 0, tzinfo=UTC)
TITLE = "SIMULATED by jarwatch: four 12 V 24 Ah jars and a 600 W load. Jar 3 is worn."


def row(plant):
    scan = plant.scan()
    (string,) = scan.strings
    return [
        f"{START + timedelta(seconds=plant.time_s):%Y-%m-%dT%H:%M:%SZ}",
        int(scan.mains),
        *(f"{value:.2f}" for value in (string.current_a, string.voltage_v)),
        *(f"{voltage_v:.3f}" for voltage_v in string.jar_v),
        f"{max(string.jar_c):.1f}",
    ]


def run(plant, step_s, until):
    while not until():
        plant.step(step_s)
        yield row(plant)


def rows():
    plant = Plant(Profile(cells=6, capacity_ah=24), {"a": 4}, load_w=600)
    worn = plant.jar("a", 3)
    worn.capacity_factor, worn.resistance_factor = 0.7, 1.6
    yield from run(plant, 20, until=lambda: plant.time_s >= 300)
    plant.mains = False
    yield from run(plant, 20, until=lambda: plant.terminals.strings["a"].jar_v[2] < 10.0)
    plant.mains, returned_s = True, plant.time_s
    yield from run(plant, 60, until=lambda: plant.time_s >= returned_s + 3600)


if __name__ == "__main__":
    with Path(__file__).with_name("simulated-outage.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        jars = [f"jar_{jar}_v" for jar in range(1, 5)]
        table.writerow([TITLE])
        table.writerow(["time", "mains", "current_a", "voltage_v", *jars, "temperature_c"])
        table.writerows(rows())
