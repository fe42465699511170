"""An edge process on a simulated battery, of whichever release it imports.

It takes one frame for each line on standard input, so that an outage passes in seconds. It answers
each line with what the battery's servers and charger are really doing.
"""

import asyncio
import json
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import jarwatch_edge
from jarwatch_schemas import load_site
from jarwatch_simulator.plant import Plant
from tests.releases import adapter

WEAK_JAR = 3


async def serve(site, cabinet):
    plant = adapter.plant_for(site, cabinet)
    if isinstance(plant, Plant):
        plant.jar("a", WEAK_JAR).capacity_factor = 0.7
    agent, started = adapter.emulated_edge(site, cabinet, plant), datetime.now(UTC)
    async with asyncio.TaskGroup() as tasks:
        running = tasks.create_task(agent.run(scan=False))
        await agent.link.connected.wait()
        print(json.dumps({"source": jarwatch_edge.__file__}), flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            asked = json.loads(line)
            with suppress(TimeoutError):
                async with asyncio.timeout(5):
                    while agent.orders_received < asked["orders"]:  # noqa: ASYNC110
                        await asyncio.sleep(0.002)
            if agent.orders_received:
                await agent.apply()
            plant.mains = asked["mains"]
            plant.step(asked["step_s"])
            frame = await agent.cycle(plant.time_s, started + timedelta(seconds=plant.time_s))
            answer = {"frame": json.loads(frame.encode())}
            if isinstance(plant, Plant):
                answer["servers"] = plant.hosts
                answer["charger"] = [plant.charger.voltage_v, plant.charger.current_a]
            print(json.dumps(answer), flush=True)
        running.cancel()


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    asyncio.run(serve(load_site(sys.argv[1]), sys.argv[2]))
