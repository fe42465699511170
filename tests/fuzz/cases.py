"""What the fuzz tests share: how many cases to run, how to damage input, and what is absurd."""

import os

from hypothesis import settings
from hypothesis import strategies as st

from jarwatch_schemas.messages import Frame
from tests.support.frames import make_frame

_TIMES = int(os.environ.get("JARWATCH_FUZZ_TIMES", "1"))
_ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp500", "utf-7")
_ODD_BYTES = (b"\0", b"\xff", b"\xc3", b"\xef\xbb\xbf", b"\r", b"\n", b"\t", b" ", b'"', b"\\")
_ODD_NUMBERS = (
    *("", "0", "-0", "-1", "1e-320", "65535", "999999999", "-999999999", "1e308", "1e999"),
    *("nan", "inf", "-inf", "1,5", "1_0", "0x10", "\u0665\u0664", "9" * 400, "---"),
)

odd_numbers = st.sampled_from(_ODD_NUMBERS) | st.builds(
    lambda digits, power: f"{digits * 10**power:.12g}", st.integers(-99, 99), st.integers(-2, 8)
)


def cases(count):
    """The same `count` cases in each run. `make fuzz` runs many more, and new ones each time."""
    return settings(max_examples=count * _TIMES, derandomize=_TIMES == 1)


@st.composite
def damaged(draw, texts, words):
    """One of `texts` as bytes, with one to three kinds of damage. `words` belong to its syntax."""
    text, random = draw(texts), draw(st.randoms(use_true_random=True))
    data = text.encode() if isinstance(text, str) else text
    for _ in range(random.choice([1, 1, 2, 3])):
        start = random.randint(0, len(data))
        end = start + random.choice([0, 1, 1, 4, 20])
        before, part, after = data[:start], data[start:end], data[end:]
        lines = data.splitlines(keepends=True) or [b""]
        line = random.randrange(len(lines))
        match random.choice(["cut", "flip", "noise", "word", "word", "grow", "line", "encode"]):
            case "cut":
                data = random.choice([before, after, before + after])
            case "flip":
                data = before + bytes(byte ^ 1 << random.randrange(8) for byte in part) + after
            case "noise":
                data = before + random.choice([random.randbytes(8), *_ODD_BYTES]) + after
            case "word":
                data = before + random.choice(words) + after
            case "grow":
                piece = random.choice([part, *words])
                data = before + piece * random.choice([30, 300, 6000]) + after
            case "line":
                lines[line] *= random.choice([0, 2, 60]) if len(lines[line]) < 1000 else 2
                data = b"".join(lines)
            case "encode":
                data = data.decode(errors="replace").encode(random.choice(_ENCODINGS), "replace")
    return data


def check_scan(scan, jars):
    """The scan makes a valid frame, with no number that strings of 12 V, 24 Ah jars cannot give."""
    frame = make_frame(1, strings=scan.strings, ambient_c=scan.ambient_c, ups=scan.ups)
    assert Frame.model_validate_json(frame.encode()) == frame
    for string in scan.strings:
        for most, values in [
            (36 * jars, [string.voltage_v, *string.jar_v]),
            (720, [string.current_a]),
            (300, [scan.ambient_c, *string.jar_c]),
            (10_000, [*string.jar_mohm, *string.link_mohm]),
        ]:
            assert all(abs(value) <= most for value in values if value is not None), values
