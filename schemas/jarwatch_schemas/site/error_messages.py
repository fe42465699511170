"""Turn the errors of the TOML parser and of pydantic into plain messages.

Each message names the place, the value and what to do. A value that may be a secret is not shown.
"""

import difflib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jarwatch_schemas.sanitize import one_line
from jarwatch_schemas.site.errors import FieldError, suggest
from jarwatch_schemas.site.field_types import NAME_PATTERN, Secret
from jarwatch_schemas.site.history import BUCKET_PATTERN
from jarwatch_schemas.site.integrations import PREFIX_PATTERN

_MAX_PROBLEMS = 20
_MAX_LINE_CHARS = 2000
_SECRET_KEY = re.compile(r"pass|pwd|token|secret|url", re.IGNORECASE)
_IN_A_URL = "://"
"""A URL may hold credentials, under whatever key it is written."""

_TABLE = "must be a table, written as a [section] or as { key = value }"
_LIST = "must be a list, written in [square brackets]"
_WHOLE_NUMBER = "must be a whole number, without a unit"
_NUMBER = "must be a number, with a decimal point and without a unit"
_TRUE_OR_FALSE = "must be true or false"
_FIXES = {
    "missing": "is required; add it",
    "model_type": _TABLE,
    "dict_type": _TABLE,
    "model_attributes_type": _TABLE,
    "list_type": _LIST,
    "tuple_type": _LIST,
    "int_type": _WHOLE_NUMBER,
    "int_parsing": _WHOLE_NUMBER,
    "int_from_float": _WHOLE_NUMBER,
    "int_parsing_size": "is too large; write a smaller number",
    "float_type": _NUMBER,
    "float_parsing": _NUMBER,
    "finite_number": "must be an ordinary number, not nan or inf",
    "bool_type": _TRUE_OR_FALSE,
    "bool_parsing": _TRUE_OR_FALSE,
    "string_type": 'must be text, written in "quotes"',
    "path_type": 'must be a path, written in "quotes"',
    "string_too_short": "must not be empty",
}
"""By pydantic's error type."""
_BOUNDS = {
    "greater_than": ("gt", "must be more than {}"),
    "greater_than_equal": ("ge", "must be at least {}"),
    "less_than": ("lt", "must be less than {}"),
    "less_than_equal": ("le", "must be at most {}"),
    "too_short": ("min_length", "has too few entries; give at least {}"),
    "too_long": ("max_length", "has too many entries; give at most {}"),
    "string_too_long": ("max_length", "is too long; use at most {} characters"),
}
"""By pydantic's error type: where it keeps the limit, and the message."""
_PATTERN_FIXES = {
    NAME_PATTERN: "use up to 63 letters, digits, dots, - and _, starting with a letter or digit; "
    "letters must be A to Z or a to z",
    BUCKET_PATTERN: "use 1 to 100 characters, without / or \\",
    PREFIX_PATTERN: "use letters, digits, dots, - and _, with one / between topic levels",
}
UNKNOWN_FIX = "cannot be used here; see docs/reference/settings.md for what this setting takes"

_LINE_FIXES = (
    (r"^```", "remove this line; it is part of the page that the text was copied from"),
    (r"=\s*-?\d+,\d+", "write numbers with a decimal point, not a comma"),
    ("[“”‘’]", 'use straight quotes (")'),
    ("\u00a0", "the line holds a no-break space; type an ordinary one"),
    (r"^(//|;)", "start a comment with #"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in small letters"),
    (r"=\s*-?\d+(\.\d+)? ?[A-Za-z%°]+\s*(#|$)", "write the number without its unit"),
)
"""Common mistakes, by a pattern in the line that the parser refused."""
_PARSER_FIXES = (
    ("Cannot declare|Cannot redefine|Cannot mutate", "this table is given twice; join the two"),
    ("Cannot overwrite|Duplicate", "this setting or table is given twice; remove one"),
    (r"Unescaped|Invalid hex|Escaped char", "write a path with / in place of \\"),
    ("Unterminated string|Illegal character '.n'", "close the quotes"),
    ("Unclosed array", "put commas between the entries of a list, and close it with ]"),
    ("Unclosed inline", "write { key = value, key = value } on one line"),
    ("end of a table|end of an array", "write a table's name as [name] or [name.part]"),
    ("Invalid value", 'write a number, true, false, or text in "quotes" after the ='),
)
"""Other mistakes, by a pattern in the parser's message."""
_GENERAL_SYNTAX_FIX = "write one name = value, or one [table], on each line"


def explain_syntax(text: str, error: Exception) -> str:
    """What follows "is not valid TOML": the line's number, the line, and what to do."""
    fix = _first_match(_PARSER_FIXES, str(error)) or _GENERAL_SYNTAX_FIX
    if not (found := re.search(r"at line (\d+)|at end of document", str(error))):
        return ": a value is too long or too deeply nested; is this the right file?"
    lines = text.split("\n")
    number = int(found[1]) if found[1] else text.rstrip().count("\n") + 1
    line = lines[number - 1].strip()
    shown = "" if _SECRET_KEY.search(line) or _IN_A_URL in line else f"\n  {one_line(line[:100])}"
    return f" at line {number}:{shown}\n  {_first_match(_LINE_FIXES, line) or fix}"


def _first_match(fixes: Sequence[tuple[str, str]], text: str) -> str | None:
    return next((fix for pattern, fix in fixes if re.search(pattern, text)), None)


def explain_settings(error: ValidationError, model: type[BaseModel], table: object) -> str:
    """One line for each problem that `model` found in `table`."""
    problems = error.errors(include_url=False)
    # pydantic also reports a list as too short when one of its items is wrong. Keep only the item.
    parents = {problem["loc"][:n] for problem in problems for n in range(len(problem["loc"]))}
    lines = [_describe(p, model, table) for p in problems if p["loc"] not in parents]
    lines = list(dict.fromkeys(lines))
    if len(lines) > _MAX_PROBLEMS:
        lines[_MAX_PROBLEMS:] = [f"and {len(lines) - _MAX_PROBLEMS} more"]
    return "\n".join(f"  {one_line(line, _MAX_LINE_CHARS)}" for line in lines)


def plain_fix(problem: ErrorDetails) -> str:
    """What to do about one of pydantic's errors, to follow the setting's name and value."""
    kind, context = problem["type"], problem.get("ctx", {})
    if cause := context.get("error"):
        return str(cause)
    if kind in _BOUNDS:
        key, fix = _BOUNDS[kind]
        return fix.format(f"{context[key]:.12g}")
    if kind in ("enum", "literal_error"):
        choices = re.findall(r"'([^']*)'", context["expected"])
        near = difflib.get_close_matches(str(problem["input"]).lower(), choices, n=1)
        return f"must be {context['expected']}" + (f"; did you mean {near[0]}?" if near else "")
    if kind == "string_pattern_mismatch":
        return _PATTERN_FIXES.get(context["pattern"], UNKNOWN_FIX)
    return _FIXES.get(kind, UNKNOWN_FIX)


def _describe(problem: ErrorDetails, model: type[BaseModel], table: object) -> str:
    place, value, fix = _place_in_file(problem, table), problem["input"], plain_fix(problem)
    if isinstance(cause := problem.get("ctx", {}).get("error"), FieldError):
        place, value = [*place, cause.field], cause.value
    elif problem["type"] == "missing":
        value = None
    elif problem["type"] == "extra_forbidden":
        known = _keys_at(model, problem["loc"][:-1])
        fix = _unknown_setting(str(place[-1]), known, is_table=isinstance(value, dict), root=model)
        if isinstance(value, dict | list) or known == list(Secret.model_fields):
            value = None
    elif problem["loc"][-1:] == ("[key]",):
        value, fix = None, f"this name cannot be used; {fix}"
    elif fix == _TABLE and isinstance(value, str):
        value = None  # It may be a password, written where a table should say where it is kept.
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if value is None or _may_hold_secret(name, value) or _SECRET_KEY.search(fix):
        return f"{name}: {fix}"
    shown = json.dumps(value, default=str, ensure_ascii=False)
    return f"{name} = {shown if len(shown) <= 80 else shown[:77] + '...'}: {fix}"


def _unknown_setting(key: str, known: list[str], *, is_table: bool, root: type[BaseModel]) -> str:
    """For a name that is spelt right but is in the wrong table, name the correct table."""
    homes = [path for path, model in _tables(root, "") if key in model.model_fields]
    if len(homes) != 1:
        return f"no such setting; {suggest(key, known)}"
    if is_table:
        return f"no such setting here; write [{f'{homes[0]}.{key}'.lstrip('.')}]"
    where = f"under [{homes[0]}]" if homes[0] else "to the top of the file, above every [table]"
    return f"no such setting here; move it {where}"


def _tables(model: type[BaseModel], path: str) -> Iterator[tuple[str, type[BaseModel]]]:
    """Every table that `model` can hold, with its heading."""
    yield path, model
    for name, field in model.model_fields.items():
        is_named = get_origin(field.annotation) is dict
        for inner in _models_in(field.annotation):
            yield from _tables(inner, f"{path}.{name}".lstrip(".") + ".<name>" * is_named)


def _may_hold_secret(name: str, value: object) -> bool:
    nested = isinstance(value, dict | list) and _SECRET_KEY.search(str(value))
    return bool(nested or _IN_A_URL in str(value) or _SECRET_KEY.search(name.rsplit(".", 1)[-1]))


def _place_in_file(problem: ErrorDetails, table: Any) -> list[str | int]:
    """The problem's place, without the steps that pydantic adds for unions and keys."""
    place: list[str | int] = []
    for index, part in enumerate(problem["loc"], 1):
        keys = range(len(table)) if isinstance(table, list) else table
        if isinstance(keys, dict | range) and part in keys:
            table = table[part]
        elif problem["type"] != "missing" or index < len(problem["loc"]):
            continue
        place.append(part)
    return place


def _keys_at(model: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    """The settings that the table at `location` accepts."""
    models = [model]
    for part in location:
        fields = [m.model_fields[str(part)] for m in models if part in m.model_fields]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return list(dict.fromkeys(key for m in models for key in m.model_fields))


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
