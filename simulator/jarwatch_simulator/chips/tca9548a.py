"""TCA9548A: one byte, in which each bit connects a channel."""


class Tca9548a:
    def __init__(self) -> None:
        self.channels = 0

    def write(self, data: bytes, now_s: float) -> None:
        if data:
            self.channels = data[-1]

    def read(self, length: int, now_s: float) -> bytes:
        return bytes((self.channels,)) * length

    def reset(self, now_s: float) -> None:
        self.channels = 0
