"""The errors that a site file can cause, and the suggestion for a misspelt name."""

import difflib
from bisect import bisect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MAX_COMPARED = 80
"""A misspelt name is compared with this many. Comparing a whole fleet would delay control."""


class SiteError(ValueError):
    """The site file, or something that it points to, cannot be used. The text gives the fix."""


class FieldError(ValueError):
    """Raised by a check of several fields. It names the field to change, and how."""

    def __init__(self, field: str, value: object, fix: str) -> None:
        super().__init__(fix)
        self.field = field
        self.value = value


@contextmanager
def within(section: str) -> Iterator[None]:
    """Put `section` in front of the field's name in any `FieldError` raised inside."""
    try:
        yield
    except FieldError as error:
        raise FieldError(f"{section}.{error.field}", error.value, str(error)) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Ask "did you mean" with the most similar known name, or else list the choices."""
    if not (names := list(known)):
        return "none is defined, so add it first"
    by_lower_case, word = {name.lower(): name for name in names}, word.lower()
    ordered = sorted(by_lower_case)
    start = max(min(bisect(ordered, word) - _MAX_COMPARED // 2, len(ordered) - _MAX_COMPARED), 0)
    nearby = ordered[start : start + _MAX_COMPARED]
    if near := difflib.get_close_matches(word, nearby, n=1, cutoff=0.5):
        return f"did you mean {by_lower_case[near[0]]}?"
    return "choose from " + ", ".join(names[:30])
