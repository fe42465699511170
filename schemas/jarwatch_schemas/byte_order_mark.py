"""Find a text file's encoding from its byte-order mark."""

import codecs

# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if `head` starts with the mark of one of them."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
