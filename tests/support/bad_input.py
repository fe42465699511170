"""Bad input for the property tests: good JSON messages, spoiled one place at a time."""

import json
from copy import deepcopy

from hypothesis import strategies as st

ODD_VALUES = [
    *(None, True, False, 0, -1, 2**63 - 1, 2**63, 10**400, 1e-320, 1e10, 1e308, -1e308),
    *(float("nan"), float("inf"), "", "7", "a\nb", "\ud800", "x" * 600, [], [[]], {}, {"": None}),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59"),
]
JUNK = [
    *(b"\xff\xfe", b"null", b"1e999", b"[" * 100_000, b'{"a":' * 20_000, b" " * 1_000_000),
    *(b'{"seq": %b}' % (b"9" * 100_000), b'{"faults": {"\\nforged line": 1}}'),
]
"""Payloads that are no message of any kind."""

odd_values = st.sampled_from(ODD_VALUES) | st.floats() | st.integers() | st.text(max_size=5)


def _places(value):
    """Each container within `value`, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


@st.composite
def spoiled(draw, message):
    """`message` as JSON, with up to three values replaced or removed, so that much still parses."""
    message = deepcopy(message)
    for _ in range(draw(st.integers(0, 3))):
        if places := list(_places(message)):
            container, key = places[draw(st.integers(0, len(places) - 1))]
            if draw(st.integers(0, 4)):
                container[key] = deepcopy(draw(odd_values))
            else:
                del container[key]
    return json.dumps(message).encode()
