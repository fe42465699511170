"""Say in plain words why a message, a command or an HTTP request is not valid."""

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from jarwatch_schemas.sanitize import one_line

_BY_TYPE = {
    "missing": "is missing",
    "json_invalid": "is not valid JSON",
    "greater_than": "must be more than {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be less than {lt}",
    "less_than_equal": "must be at most {le}",
    "finite_number": "must be a finite number",
    "too_short": "must have {min_length} or more items",
    "too_long": "must have at most {max_length} items",
    "string_too_short": "must have {min_length} or more characters",
    "string_too_long": "must have at most {max_length} characters",
    "string_pattern_mismatch": "has a character that is not allowed",
    "string_unicode": "must be valid Unicode text",
    "literal_error": "must be {expected}",
    "enum": "must be {expected}",
    "unwanted_bool": "must not be true or false",
    "value_error": "is not valid: {error}",
}
"""By pydantic's type of error. The names in braces come from the error's context."""
_A_TIME = "a time with its zone, such as 2026-03-01T10:00:00Z"
_EXPECTED = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "string": "text",
    "list": "a list",
    "tuple": "a list",
    "dict": "a JSON object",
    "model": "a JSON object",
    "datetime": _A_TIME,
    "timezone": _A_TIME,
}
"""For the other types of error, by their first word: `int_parsing`, `int_type` and so on."""


def explain(error: ValidationError, most: int = 1) -> str:
    """The first `most` problems. The values are left out, because a sender can put anything."""
    problems = error.errors(include_input=False, include_url=False)[:most]
    return "; ".join(f"{_field(problem)} {_rule(problem)}" for problem in problems)


def _field(problem: ErrorDetails) -> str:
    return one_line(".".join(map(str, problem["loc"])), 80) or "the payload"


def _rule(problem: ErrorDetails) -> str:
    kind = problem["type"]
    if rule := _BY_TYPE.get(kind):
        return rule.format_map({key: _shown(v) for key, v in problem.get("ctx", {}).items()})
    expected = _EXPECTED.get(kind.partition("_")[0])
    return f"must be {expected}" if expected else "is not valid"


def _shown(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else one_line(str(value), 200)
