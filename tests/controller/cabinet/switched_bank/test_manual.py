import pytest

from tests.support.bank import PAPERS_RELAYS, settled


def manual(loop, **lists):
    return loop.command("set_mode", mode="manual", **lists)


def test_an_operator_chooses_the_batteries_and_they_stay_across_a_restart():
    loop = settled(load_a=1.5)
    assert manual(loop, load=[1, 3, 8], charging=[5, 6]).ok
    chosen = {"1.load0", "3.load6", "8.load0", "5.charge", "6.charge"}
    assert loop.closed == chosen
    loop.restart_controller()
    assert loop.run(20, 60.0).closed == chosen
    assert loop.state.mode == "manual"
    assert loop.command("set_mode", mode="automatic").ok
    assert loop.run(30, 120.0).loaded != {1, 3, 8}
    assert not (loop.shorts or loop.drops or loop.refusals)


def test_manual_mode_with_no_lists_holds_the_bank_as_it_is():
    loop = settled()
    assert manual(loop).ok
    loop.plant.load_a = 0.1
    assert loop.run(30, 60.0).closed == PAPERS_RELAYS


@pytest.mark.parametrize(
    ("lists", "code", "reason"),
    [
        ({"load": []}, "unsafe", "drop the load"),
        ({"load": [5, 6, 10]}, "unsafe", "battery 5 completes no leg of 12 V"),
        ({"load": [6]}, "unsafe", "the load needs 2.6 A, and those batteries give 1.2 A"),
        ({"load": [6, 7, 10]}, "unsafe", "battery 7 is low"),
        ({"load": [2, 5, 6, 10]}, "unsafe", "battery 2 is hot"),
        ({"charging": [4]}, "unsafe", "4.load6 with 4.charge would short a battery"),
        ({"charging": [1, 3]}, "unsafe", "1 and 3 would be joined on one charger"),
        ({"charging": [9]}, "unsafe", "battery 9 may not be charged, because it is hot and low"),
        ({"load": [6, 10, 11]}, "invalid", "no battery 11"),
    ],
)
def test_an_unsafe_request_is_refused_with_its_reason(lists, code, reason):
    loop = settled()
    reply = manual(loop, **lists)
    assert reply.code == code
    assert reason in reply.message
    assert loop.run(2).state.mode == "automatic"
    assert not loop.moves


@pytest.mark.parametrize("harm", ["heat", "demand"])
def test_protection_ends_manual_mode_and_says_why(harm):
    loop = settled(load_a=0.8)
    assert manual(loop, load=[6]).ok
    if harm == "heat":
        loop.plant.held_c[6] = 50.0
    else:
        loop.plant.load_a = 2.0
    assert loop.run(6).state.mode == "automatic"
    (event,) = [event for event in loop.events if event.code == "automatic"]
    assert {"heat": "battery 6 is hot", "demand": "the load needs"}[harm] in event.message
    assert len(loop.loaded) > 1
    assert not loop.drops


def test_a_manual_charge_ends_too_and_no_other_begins():
    loop = settled(soc=0.8, load_a=0.001)
    spare = min({6, 7, 8, 9, 10} - loop.loaded)
    assert manual(loop, charging=[spare]).ok
    assert loop.charging == {spare}
    loop.run_until(lambda: not loop.charging, 300.0).run(5, 300.0)
    assert (loop.state.mode, loop.charging) == ("manual", set())
    assert "its last charge has ended (full)" in manual(loop, charging=[spare]).message


@pytest.mark.parametrize(
    ("name", "arguments", "code"),
    [
        ("shutdown", {}, "unsupported"),
        ("set_mode", {"mode": "automatic", "load": [6]}, "invalid"),
        ("replace_jar", {"string": "11", "jar": 1}, "invalid"),
        ("replace_jar", {"string": "3", "jar": 1}, "ok"),
        ("maintenance", {}, "ok"),
    ],
)
def test_the_other_commands_move_no_relay(name, arguments, code):
    loop = settled()
    assert loop.command(name, **arguments).code == code
    assert not loop.run(2).moves


def test_a_silence_counts_once_against_an_inhibit():
    loop = settled()
    loop.command("inhibit_charge", duration_s=600)
    loop.cabinet.logic.wait(400)
    assert not loop.run(1, 400.0).run(3).charging
    assert loop.run(1, 200.0).run(3).charging
