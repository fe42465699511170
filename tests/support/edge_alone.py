"""The frames of an outage that a simulated edge handles with no controller."""

from typing import NamedTuple

from tests.support.bench import Bench


class Outage(NamedTuple):
    frames: list
    at: dict[str, int]
    """The index of the frame that follows each step of the outage."""


def edge_alone(spec, *, reboots=False, ends_at=None):
    """Jar 3 has 60% of its capacity. With `reboots`, the edge is off while the load is."""
    bench, frames, at = Bench(spec, load_w=1000.0), [], {}
    bench.linked = False
    bench.plant.jar("a", 3).capacity_factor = 0.6

    def run(name, dt_s, until):
        while not until():
            bench.step(dt_s)
            frames.append(bench.frame.model_copy(update={"time": bench.now.wall}))
        at[name] = len(frames)

    def supply_is(supply):
        return lambda: bench.frame.outputs.supply == supply

    run("failed", 120, lambda: bench.now_s >= 3600)
    bench.plant.mains = False
    run("halfway", 8, lambda: bench.now_s >= 4100)
    run("disconnected", 4, supply_is("disconnected"))
    run("dark", 10, lambda: len(frames) >= at["disconnected"] + 6)
    bench.plant.mains = True
    if reboots:
        bench.restart_edge()
    run("restored", 120, supply_is("on"))
    run("end", 15, lambda: len(frames) >= at["restored"] + 20)
    if ends_at:
        shift = ends_at - frames[-1].time
        frames = [frame.model_copy(update={"time": frame.time + shift}) for frame in frames]
    return Outage(frames, at)
