"""Wait for a condition. The time limit only ends a test that has already failed."""

import asyncio
import time

LIMIT_S = 60.0


def wait_until(condition, what="the condition", limit_s=LIMIT_S):
    deadline_s = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


async def until(condition, what="the condition", limit_s=LIMIT_S):
    deadline_s = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        await asyncio.sleep(0.002)
    return result


async def turns():
    """Let every task run as far as it can without time passing."""
    for _ in range(20):
        await asyncio.sleep(0)
