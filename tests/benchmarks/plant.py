"""How fast the simulated plant steps. Run: python tests/benchmarks/plant.py"""

import time

from jarwatch_schemas.profile import Profile
from jarwatch_simulator.plant import Plant


def processor_s(strings, *, mains, dt_s, steps):
    plant = Plant(Profile(cells=6, capacity_ah=100), strings, load_w=500)
    plant.mains = mains
    started_s = time.process_time()
    for _ in range(steps):
        plant.step(dt_s)
    return time.process_time() - started_s


if __name__ == "__main__":
    for name, strings, mains in (
        ("4 jars on float", {"a": 4}, True),
        ("4 jars on battery", {"a": 4}, False),
        ("2 × 4 jars on battery", {"a": 4, "b": 4}, False),
    ):
        step_s = processor_s(strings, mains=mains, dt_s=1, steps=10_000) / 10_000
        print(f"{name}: {step_s * 1e6:.0f} µs a step")
    year_s = processor_s({"a": 40}, mains=True, dt_s=600, steps=365 * 144)
    print(f"40 jars, a year at 10 minutes a step: {year_s:.1f} s")
