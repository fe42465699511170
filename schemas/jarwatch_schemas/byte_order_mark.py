"""What a text file says of its own encoding."""

import codecs

# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """The wide encoding that a file's byte-order mark names, if it has one."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
