"""The errors that a site file can cause, and the suggestion for a misspelt name."""

import difflib
from bisect import bisect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_COMPARED = 80
"""Names held against a misspelt one. A whole fleet's would hold up the control loop."""


class SiteError(ValueError):
    """The site file, or something that it points to, cannot be used. The text gives the fix."""


class FieldError(ValueError):
    """Raised by a validator that relates several fields, to name the one to change."""

    def __init__(self, field: str, value: object, fix: str) -> None:
        super().__init__(fix)
        self.field = field
        self.value = value


@contextmanager
def within(section: str) -> Iterator[None]:
    """Make a `FieldError` from an inner table name its field in full."""
    try:
        yield
    except FieldError as error:
        raise FieldError(f"{section}.{error.field}", error.value, str(error)) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """The nearest known name as a question, or the choices when none is near."""
    names = list(known)
    ordered = sorted(names)
    start = max(min(bisect(ordered, word) - _COMPARED // 2, len(names) - _COMPARED), 0)
    nearby = ordered[start : start + _COMPARED]
    if near := difflib.get_close_matches(word.lower(), nearby, n=1, cutoff=0.5):
        return f"did you mean {near[0]}?"
    return "choose from " + ", ".join(names[:30])
