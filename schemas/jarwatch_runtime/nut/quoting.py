"""Split and quote the words of NUT's line protocol."""

import re
import unicodedata

MAX_LINE_BYTES = 1024
_MAX_VALUE_CHARS = 200
"""Even with every character escaped, a line then fits the 512 bytes that NUT's clients read."""
_WORD = re.compile(r'"((?:\\.|[^"\\])*)"|(\S+)')


class NutError(Exception):
    """An `ERR` line. Its text is the protocol's word for the error."""


def split(line: str) -> list[str]:
    """A bare word is not unescaped, because upsmon sends a password without escaping it."""
    return [bare or re.sub(r"\\(.)", r"\1", quoted) for quoted, bare in _WORD.findall(line)]


def escape(text: str) -> str:
    return '"' + re.sub(r'(["\\#])', r"\\\1", text) + '"'


def quote(text: str) -> str:
    """Any text as one value. NUT's parser takes nothing but printable ASCII."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return escape(re.sub(r"[^ -~]", " ", plain)[:_MAX_VALUE_CHARS])
