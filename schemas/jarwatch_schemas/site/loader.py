"""Read a site file, and say what is wrong with a bad one: the field, the value and the fix."""

import json
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jarwatch_schemas.byte_order_mark import marked_encoding
from jarwatch_schemas.site.errors import FieldError, SiteError, suggest
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.model import Site

MAX_SITE_BYTES = 16 * 1024 * 1024
_MAX_PROBLEMS = 20
_SECRET_KEY = re.compile(r"pass|pwd|token|secret|url", re.IGNORECASE)
_IN_A_URL = "://"
"""A URL may hold credentials, under whatever key it is written."""


def load_site(path: str | Path) -> Site:
    """Read and check a site file. Raises `SiteError`, whose text is written for the user."""
    path = Path(path)
    return parse_site(read_site_text(path), folder=path.absolute().parent, source=str(path))


def read_site_text(path: Path) -> str:
    """The file's text, as UTF-8 or as the encoding that its byte-order mark names."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SITE_BYTES + 1)
    except OSError as error:
        raise SiteError(f"cannot read the site file {path}: {error.strerror}") from None
    if len(data) > MAX_SITE_BYTES:
        raise SiteError(f"{path} is larger than {MAX_SITE_BYTES >> 20} MB; is it a site file?")
    try:
        text = data.decode(marked_encoding(data) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SiteError(f"{path}, line {line}: this is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise SiteError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return re.sub(r"\r\n?", "\n", text)


def parse_site(text: str, *, folder: Path = Path(), source: str = "the site file") -> Site:
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SiteError(f"{source} is not valid TOML: {error}{_syntax_hint(text, error)}") from None
    try:
        return Site.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        raise SiteError(f"{source} cannot be used:\n{explain(error, Site, table)}") from None


def explain(error: ValidationError, model: type[BaseModel], table: object) -> str:
    """One line for each problem that `model` found in `table`."""
    problems = error.errors(include_url=False)
    # A list whose item is wrong is also reported as too short; the item is the news.
    places = {problem["loc"][:n] for problem in problems for n in range(len(problem["loc"]))}
    lines = [_describe(p, model, table) for p in problems if p["loc"] not in places]
    lines = list(dict.fromkeys(lines))
    if len(lines) > _MAX_PROBLEMS:
        lines[_MAX_PROBLEMS:] = [f"and {len(lines) - _MAX_PROBLEMS} more"]
    return "\n".join(f"  {line}" for line in lines)


def _syntax_hint(text: str, error: Exception) -> str:
    if not (found := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()
    shown = "" if _SECRET_KEY.search(line) or _IN_A_URL in line else f"\n  {line[:100]}"
    if re.search(r"=\s*-?\d+,\d+", line):
        return shown + "\n  write numbers with a decimal point, not a comma"
    if re.search("[“”‘’]", line):
        return shown + '\n  use straight quotes (")'
    if "\u00a0" in line:
        return shown + "\n  the line holds a no-break space; type an ordinary one"
    return shown


def _describe(problem: ErrorDetails, model: type[BaseModel], table: object) -> str:
    place, value = _as_written(problem, table), problem["input"]
    cause = problem.get("ctx", {}).get("error")
    fix = str(cause) if cause else problem["msg"].replace("Input should", "must")
    if isinstance(cause, FieldError):
        place, value = [*place, cause.field], cause.value
    match problem["type"]:
        case "missing":
            value, fix = None, "is required; add it"
        case "extra_forbidden":
            known = _keys_at(model, problem["loc"][:-1])
            fix = f"no such setting; {suggest(str(place[-1]), known)}"
            if isinstance(value, dict | list) or known == list(Secret.model_fields):
                value = None
        case "string_pattern_mismatch":
            fix = "use up to 63 letters, digits, dots, - and _, starting with a letter or digit"
        case "model_type" | "dict_type" | "model_attributes_type":
            fix = "must be a table, written as a [section] or as { key = value }"
            if isinstance(value, str):
                value = None  # It may be a password, written for the table that should name it.
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if value is None or _may_hold_secret(name, value) or _SECRET_KEY.search(fix):
        return f"{name}: {fix}"
    shown = json.dumps(value, default=str, ensure_ascii=False)
    return f"{name} = {shown if len(shown) <= 80 else shown[:77] + '...'}: {fix}"


def _may_hold_secret(name: str, value: object) -> bool:
    nested = isinstance(value, dict | list) and _SECRET_KEY.search(str(value))
    return bool(nested or _IN_A_URL in str(value) or _SECRET_KEY.search(name.rsplit(".", 1)[-1]))


def _as_written(problem: ErrorDetails, table: Any) -> list[str | int]:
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
