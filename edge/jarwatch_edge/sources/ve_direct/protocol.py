"""Parse the text protocol of VE.Direct. It does no I/O.

A device sends a *block* of fields about once a second. A field is CR, LF, a label, a tab and a
value. The last has the label `Checksum`, and as its value one byte that makes the block's bytes
add up to 0, modulo 256. A HEX message, from a colon to a line feed, can come anywhere. It is not
part of the block. The checksum byte may itself be a colon, a tab, CR or LF.
"""

import re

_END = b"\r\nChecksum\t"
_FIELD = re.compile(rb"([!-~]{1,16})\t([ -~]{0,64})")
_LONGEST_BLOCK = 2048
_COLON, _LINE_FEED = b":\n"

Block = dict[str, str]


class Parser:
    """Owns the part of a block that has arrived. It can start anywhere in the stream."""

    def __init__(self) -> None:
        self.damaged = 0
        """How many blocks it has discarded."""
        self._pending = bytearray()
        self._in_hex_message = False

    def feed(self, data: bytes) -> list[Block]:
        """The valid blocks that end within `data`."""
        blocks, pending = [], self._pending
        for byte in data:
            if self._in_hex_message:
                self._in_hex_message = byte != _LINE_FEED
            elif pending.endswith(_END):
                block = _fields(pending) if (sum(pending) + byte) % 256 == 0 else None
                blocks += [block] if block else []
                self.damaged += block is None
                pending.clear()
            elif byte == _COLON:
                self._in_hex_message = True
            else:
                pending.append(byte)
                if len(pending) > _LONGEST_BLOCK:
                    del pending[: -len(_END)]
                    self.damaged += 1
        return blocks


def _fields(block: bytearray) -> Block | None:
    """One damaged block in 256 has a correct checksum, so its form is checked too."""
    before, *lines = block.removesuffix(_END).split(b"\r\n")
    matches = [_FIELD.fullmatch(line) for line in lines]
    fields = {match[1].decode(): match[2].decode() for match in matches if match}
    return fields if not before and len(fields) == len(lines) else None
