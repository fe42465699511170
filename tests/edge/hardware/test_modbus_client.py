"""The Modbus client on a serial line whose device answers late."""

import os
import threading
import time
import tty
from contextlib import ExitStack, closing

import pytest
from pymodbus.framer import FramerRTU

from jarwatch_edge.hardware.modbus import ModbusClient, SerialPort


def answer_late_once(line, requests):
    """Each register holds its own address. The first answer comes only with the second request."""
    waiting = []
    for number in range(requests):
        waiting.append(os.read(line, 8))
        while number and waiting:
            reply = b"\x01\x03\x02" + waiting.pop(0)[2:4]
            os.write(line, reply + FramerRTU.compute_CRC(reply).to_bytes(2))
            time.sleep(0.1)  # The line is silent between two frames.


@pytest.mark.slow
def test_a_late_rtu_reply_is_not_taken_for_another_registers():
    with ExitStack() as stack:
        near, far = os.openpty()
        stack.callback(os.close, near)
        stack.callback(os.close, far)
        tty.setraw(far)
        threading.Thread(target=answer_late_once, args=[near, 4], daemon=True).start()
        port = SerialPort(os.ttyname(far), 115_200, "N", 1)
        client = stack.enter_context(closing(ModbusClient(port, timeout_s=2, gap_s=0)))
        with pytest.raises(TimeoutError):
            client.read(1, "holding", 10)
        assert [client.read(1, "holding", address) for address in (20, 30)] == [[20], [30]]
