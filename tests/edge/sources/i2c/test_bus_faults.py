import errno
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from random import Random

import pytest

from jarwatch_edge.hardware.bus import LinuxBus
from jarwatch_edge.ports import Relays
from jarwatch_simulator.chips.tmp117 import Tmp117
from tests.support.rigs import assert_true_or_null, make_rig, mixed_wiring, wiring_for
from tests.support.sources import scan_of
from tests.support.waiting import LIMIT_S


def two_switches():
    """The same addresses behind both."""
    hardware = wiring_for(16)
    hardware["chips"]["mux2"] = {"type": "tca9548a", "address": 0x71}
    for chip in hardware["chips"].values():
        if chip.get("behind") == "mux1.1":
            chip["behind"] = "mux2.0"
    return hardware


@pytest.mark.failure(13)
@pytest.mark.parametrize(
    ("jars", "wiring", "absent"), [(16, two_switches, 0), (2, mixed_wiring, 1)]
)
def test_no_reset_at_any_moment_shows_a_wrong_value_and_the_next_scan_is_whole(
    jars, wiring, absent
):
    rig, terminals = make_rig(jars, hardware=wiring())
    board, random, missing = rig.board(), Random(1), 0
    for _ in range(150):
        chip = random.choice([chip for name, chip in rig.chips.items() if name != "tmp"])
        rig.bus.after(random.uniform(0, 0.7), partial(rig.bus.reset, chip))
        scan = scan_of(board)
        lost = assert_true_or_null(scan, terminals) - absent
        assert bool(lost) <= bool(scan.faults)
        missing += lost
        rig.bus.wait(0.7)
        assert assert_true_or_null(scan_of(board), terminals) == absent
    assert missing


@pytest.mark.failure(13)
@pytest.mark.parametrize("name", ["taps1", "meter1"])
def test_a_reset_between_any_two_transfers_shows_no_wrong_value(name):
    rig, terminals = make_rig(4)
    board = rig.board()
    scan_of(board)
    before = rig.bus.transfers
    scan_of(board)
    for transfer in range(rig.bus.transfers - before):
        restore = reset_before_transfer(rig, rig.chips[name], rig.bus.transfers + transfer)
        assert_true_or_null(scan_of(board), terminals)
        restore()
        assert assert_true_or_null(scan_of(board), terminals) == 0


def reset_before_transfer(rig, chip, number):
    write_read = rig.bus.write_read

    def interrupted(*arguments):
        if rig.bus.transfers == number:
            rig.bus.reset(chip)
        return write_read(*arguments)

    rig.bus.write_read = interrupted
    return lambda: delattr(rig.bus, "write_read")


@pytest.mark.failure(13)
@pytest.mark.parametrize("config", [b"\xf5\x03", b"\x74\x03"], ids=["single", "continuous"])
def test_a_conversion_left_running_by_an_earlier_process_is_not_taken_for_ours(config):
    rig, terminals = make_rig(4)
    rig.bus.write(0x48, b"\x01" + config)
    assert assert_true_or_null(scan_of(rig.board()), terminals) == 0


@pytest.mark.failure(13)
def test_an_mcp3424_left_converting_slowly_is_waited_for():
    rig, terminals = make_rig(2, hardware=mixed_wiring())
    rig.bus.write(0x68, b"\x3c")
    rig.bus.wait(0.01)
    assert assert_true_or_null(scan_of(rig.board()), terminals) == 1


@pytest.mark.failure(13)
def test_a_converter_slower_than_its_datasheet_gives_null_not_the_last_input():
    rig, terminals = make_rig(4)
    board = rig.board()
    scan_of(board)
    rig.chips["taps1"].clock = 0.5
    for _ in range(3):
        scan = scan_of(board)
        assert assert_true_or_null(scan, terminals) == 4
        assert "taps1 (ads1115 at 0x48): its conversion does not" in scan.faults["bus_fault"]


@pytest.mark.failure(13)
def test_a_current_monitor_reset_between_scans_is_noticed_and_still_reads_true(caplog):
    rig, terminals = make_rig(4)
    rig.bus.write(0x40, b"\x00\x00\x10")  # another program chose the narrow range
    board = rig.board()
    assert assert_true_or_null(scan_of(board), terminals) == 0
    rig.bus.reset(rig.chips["meter1"])
    assert assert_true_or_null(scan_of(board), terminals) == 0
    assert "0x40 was reset" in caplog.text


@pytest.mark.failure(13)
def test_channels_left_connected_by_an_earlier_process_are_disconnected_first():
    rig, terminals = make_rig(16, hardware=two_switches())
    rig.chips["mux1"].channels = rig.chips["mux2"].channels = 0xFF
    assert assert_true_or_null(scan_of(rig.board()), terminals) == 0
    assert rig.chips["mux1"].channels == rig.chips["mux2"].channels == 0


@pytest.mark.failure(13)
@pytest.mark.parametrize("stuck_on", [0x00, 0x01])
def test_a_deaf_switch_costs_the_other_switch_only_the_addresses_that_it_shadows(stuck_on):
    rig, terminals = make_rig(16, hardware=two_switches())
    rig.chips["mux2"].channels = stuck_on
    rig.bus.nack(rig.chips["mux2"])
    scan = scan_of(rig.board())
    assert assert_true_or_null(scan, terminals)
    assert scan.strings[0].jar_v.count(None) == (16 if stuck_on else 0)
    assert scan.strings[0].current_a is not None


def test_a_chip_of_another_kind_is_named_and_not_read():
    hardware = mixed_wiring()
    rig, _ = make_rig(2, hardware=hardware)
    rig.bus.nack(rig.chips["meter"])
    rig.bus.attach(0x40, Tmp117())
    scan = scan_of(rig.board())
    assert scan.strings[0].current_a is None
    assert "another kind of chip" in scan.faults["bus_fault"]


@pytest.mark.failure(14)
def test_one_deaf_chip_costs_only_its_own_channels():
    rig, terminals = make_rig(40)
    board = rig.board()
    rig.bus.nack(rig.chips["taps6"])
    scan = scan_of(board)
    assert assert_true_or_null(scan, terminals) == 4
    assert scan.strings[0].jar_v[20:24] == [None] * 4
    assert scan.faults == {"bus_fault": "taps6 (ads1115 at 0x49 behind mux1.1): it does not answer"}


@pytest.mark.failure(14)
@pytest.mark.parametrize(
    ("code", "limit_s"), [(errno.EREMOTEIO, 0.05), (errno.EIO, 0.05), (errno.ETIMEDOUT, 1.05)]
)
def test_a_refusing_bus_gives_nulls_quickly_and_recovers(code, limit_s):
    rig, terminals = make_rig(40)
    board = rig.board()
    scan_of(board)
    rig.bus.refuse(code)
    began_s, scan = rig.bus.now_s(), scan_of(board)
    assert rig.bus.now_s() - began_s < limit_s
    assert assert_true_or_null(scan, terminals) == 83
    assert scan.mains is None
    assert len(scan.faults["bus_fault"]) < 200
    with pytest.raises(OSError, match="relays"):
        board.relays.drive(Relays())
    rig.bus.release()
    assert assert_true_or_null(scan_of(board), terminals) == 0


@pytest.mark.failure(13, 14)
@pytest.mark.parametrize("code", [errno.EREMOTEIO, errno.ETIMEDOUT])
def test_a_bus_that_drops_out_in_mid_scan_shows_no_wrong_value(code):
    rig, terminals = make_rig(16, hardware=two_switches())
    board, random = rig.board(), Random(2)
    for _ in range(60):
        at_s = random.uniform(0, 0.6)
        rig.bus.after(at_s, partial(rig.bus.refuse, code))
        rig.bus.after(at_s + random.uniform(0, 0.003), rig.bus.release)
        assert_true_or_null(scan_of(board), terminals)
        assert assert_true_or_null(scan_of(board), terminals) == 0


@pytest.mark.failure(14)
def test_a_hung_transfer_blocks_until_it_is_released():
    rig, terminals = make_rig(4)
    rig.bus.hang()
    with ThreadPoolExecutor(1) as pool:
        scanning = pool.submit(scan_of, rig.board())
        hung = rig.bus.hanging.wait(LIMIT_S) and not scanning.done()
        rig.bus.release()
    assert hung
    assert assert_true_or_null(scanning.result(), terminals) == 0


@pytest.mark.failure(14)
def test_the_linux_bus_is_opened_late_and_again_after_a_failure(tmp_path, monkeypatch):
    bus, transfers = LinuxBus(1, tmp_path), []
    with pytest.raises(FileNotFoundError):
        bus.read(0x48, 2)

    def ioctl(handle, request, argument):
        if hasattr(argument, "msgs"):
            messages = argument.msgs[: argument.nmsgs]
            transfers.append([(m.addr, m.flags, bytes(m)) for m in messages])
            if len(transfers) == 1:
                raise OSError(errno.EREMOTEIO, "refused")
            messages[-1].buf[0] = b"\x85"

    monkeypatch.setattr("smbus2.smbus2.ioctl", ioctl)
    bus.path.touch()
    open_before = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with pytest.raises(OSError, match="refused"):
        bus.write(0x48, b"\x01")
    assert len(os.listdir("/proc/self/fd")) == open_before  # noqa: PTH208
    assert bus.write_read(0x48, b"\x01", 2) == b"\x85\x00"
    assert transfers[1] == [(0x48, 0, b"\x01"), (0x48, 1, b"\0\0")]
    bus.close()


def test_only_one_scanner_at_a_time_can_claim_a_bus(tmp_path):
    first, second = LinuxBus(1, tmp_path), LinuxBus(1, tmp_path)
    first.path.touch()
    assert first.claim()
    with pytest.raises(OSError, match="ioctl"):
        first.read(0x48, 1)
    assert not second.claim()
    first.close()
    assert second.claim()
    second.close()
