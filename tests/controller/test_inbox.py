from jarwatch.loopback import running
from jarwatch_controller.inbox import MAX_WAITING, MAX_WAITING_BYTES, PROMPT_BURST, Inbox
from tests.support.waiting import until


def flooded(payloads):
    handled, dropped = [], []
    inbox = Inbox(lambda *message: handled.append(message), dropped.append)
    for payload in payloads:
        inbox.put("noisy", payload)
    return inbox, handled, dropped


async def test_a_quiet_cabinet_overtakes_a_flood_which_is_then_served_in_order():
    payloads = [b"%d" % number for number in range(1000)]
    inbox, handled, dropped = flooded(payloads)
    inbox.put("quiet", b"trip")
    assert handled.pop() == ("quiet", b"trip")
    assert len(handled) < 2 * PROMPT_BURST
    async with running(inbox.run()):
        await until(lambda: len(handled) == 1000)
    assert ([payload for _, payload in handled], dropped) == (payloads, [])


async def test_a_full_backlog_counts_what_it_drops_and_keeps_the_newest():
    inbox, handled, dropped = flooded(b"%d" % number for number in range(2 * MAX_WAITING))
    async with running(inbox.run()):
        await until(lambda: len(handled) + len(dropped) == 2 * MAX_WAITING)
    assert len(dropped) > MAX_WAITING / 2
    assert handled[-1][1] == b"%d" % (2 * MAX_WAITING - 1)


def test_the_backlog_is_bounded_in_bytes_too():
    _, handled, dropped = flooded([b"x" * (MAX_WAITING_BYTES // 10)] * 200)
    assert 200 - len(handled) - len(dropped) == 10
