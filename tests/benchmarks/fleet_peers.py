"""The other clients of the fleet benchmark, each of which runs in a process of its own.

python -m tests.benchmarks.fleet_peers bare PORT FROM_SEQ
python -m tests.benchmarks.fleet_peers flood PORT KIND CABINETS
"""

import asyncio
import itertools
import json
import signal
import sys
import time

import aiomqtt

from jarwatch_schemas.messages import MAX_FRAME_BYTES, Frame
from jarwatch_schemas.topics import Leaf
from tests.benchmarks.fleet_rig import Publisher, Recording

NOISY = "noisy"
FLOODS_PER_S = {"frames": 3000, "garbage": 3000, "oversized": 200, "commands": 3000}


async def bare(port, from_seq):
    """Only validate each frame. When stopped, print when it had those from `from_seq` on."""
    had = []
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    try:
        async with aiomqtt.Client("127.0.0.1", port) as client:
            await client.subscribe("jarwatch/v1/hq/+/telemetry", qos=1)
            async for message in client.messages:
                frame = Frame.model_validate_json(message.payload)
                if frame.seq >= from_seq:
                    had.append((message.topic.value.split("/")[3], frame.seq, time.monotonic()))
    except asyncio.CancelledError:
        print(json.dumps(had))


def flood(port, kind, cabinets):
    """Frames, garbage and oversized payloads come from one cabinet. Commands go to them all."""
    publisher = Publisher(port)
    frame = json.loads(Recording().add(1, mains=False).payloads[0])
    junk = b"[" * 700 if kind == "garbage" else b" " * (MAX_FRAME_BYTES + 1)
    began_s = time.monotonic()
    for count in itertools.count():
        if kind == "commands":
            publisher.send(f"ups{count % cabinets}", b"", Leaf.COMMAND, "status")
        elif kind == "frames":
            publisher.send(NOISY, json.dumps(frame | {"seq": count, "uptime_s": count / 1000}))
        else:
            publisher.send(NOISY, junk)
        if count % 10 == 0:
            publisher.idle(began_s + count / FLOODS_PER_S[kind])


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["bare", port, from_seq]:
            asyncio.run(bare(int(port), int(from_seq)))
        case ["flood", port, kind, cabinets]:
            flood(int(port), kind, int(cabinets))
        case _:
            sys.exit(__doc__)
