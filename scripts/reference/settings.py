"""The reference of the site file, from its models and the docstrings under their fields."""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core.core_schema import ModelSchema

from jarwatch_schemas.site.model import Site
from scripts.reference.markdown import document, table

Schema = dict[str, Any]

_INTRODUCTION = """\
```sh
jarwatch check site.toml
```

One TOML file serves the controller and every edge. A key that is not listed here is refused. A
relative path starts at the file's folder. A *secret* is never written in the file: write
`{ env = "NAME" }` or `{ file = "path" }`.
A *name* has up to 63 letters, digits, dots, `-` and `_`."""

_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_TYPES = {"string": "text", "number": "number", "integer": "integer", "boolean": "true or false"}
_NAME = Site.model_json_schema()["properties"]["site"]["pattern"]


class _WithFieldDocstrings(GenerateJsonSchema):
    """Adds field docstrings as descriptions. Reading them in the models would slow start-up."""

    def model_schema(self, schema: ModelSchema) -> Schema:
        described = super().model_schema(schema)
        for name, text in _docstrings(schema["cls"]):
            described["properties"].get(name, {}).setdefault("description", text)
        return described


def _docstrings(model: type[Any]) -> Iterator[tuple[str, str]]:
    for owner in model.__mro__[: model.__mro__.index(BaseModel)]:
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        assert isinstance(definition, ast.ClassDef)
        for pair in pairwise(definition.body):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    yield name, text


def page() -> str:
    schema = Site.model_json_schema(schema_generator=_WithFieldDocstrings)
    return document(
        "Settings", _INTRODUCTION, *_SectionWriter(schema["$defs"]).sections("", schema)
    )


class _SectionWriter:
    def __init__(self, definitions: dict[str, Schema]) -> None:
        self._definitions = definitions
        self._shown: dict[str, str] = {}
        """Where each kind of table is first described. Later uses refer to that section."""

    def sections(self, path: str, model: Schema) -> Iterator[str]:
        rows, inner = [], []
        for key, field in model["properties"].items():
            kind, about = self._kind(field), field.get("description", "")
            if found := self._table_in(field, f"{path}.{key}".lstrip(".")):
                place, nested = found
                first = self._shown.setdefault(nested["title"], place)
                inner += [found] if first == place else []
                about = f"{about} See {_heading(first)}."
            default = "required" if key in model.get("required", ()) else _default(field, found)
            rows.append((f"`{key}`", kind, default, about))
        yield f"## {_heading(path) if path else 'The top of the file'}"
        yield " ".join(model.get("description", "").split())
        yield table(("Key", "Type", "Default", "Description"), rows)
        for place, nested in inner:
            yield from self.sections(place, nested)

    def _resolve(self, field: Schema) -> Schema:
        """TOML has no null, so an optional key is simply its other type."""
        options = [option for option in field.get("anyOf", ()) if option.get("type") != "null"]
        if len(options) == 1:
            return self._resolve(options[0])
        return self._definitions[field["$ref"].split("/")[-1]] if "$ref" in field else field

    def _table_in(self, field: Schema, path: str) -> tuple[str, Schema] | None:
        field = self._resolve(field)
        if "properties" in field:
            return None if field["title"] == "Secret" else (path, field)
        if values := _values(field):
            return self._table_in(values, f"{path}.<name>")
        return self._table_in(field["items"], f"{path}[]") if "items" in field else None

    def _kind(self, field: Schema) -> str:
        field = self._resolve(field)
        if choices := field.get("enum", [field["const"]] if "const" in field else None):
            return ", ".join(f"`{json.dumps(choice)}`" for choice in choices)
        if "anyOf" in field:
            return " or ".join(self._kind(o) for o in field["anyOf"] if o.get("type") != "null")
        if "properties" in field:
            return "secret" if field["title"] == "Secret" else "table"
        if values := _values(field):
            return f"{self._kind(values)}, for each name"
        if "prefixItems" in field:
            return f"[{'; '.join(map(self._kind, field['prefixItems']))}]"
        if "items" in field:
            return f"list of {self._kind(field['items'])}"
        if field.get("pattern") == _NAME:
            return "name"
        bounds = (f"{sign} {field[key]:g}" for key, sign in _BOUNDS.items() if key in field)
        return f"{field.get('format') or _TYPES[field['type']]} {', '.join(bounds)}".strip()


def _values(field: Schema) -> Schema | None:
    """The schema of the values in a table whose keys the user chooses."""
    return next(iter(field.get("patternProperties", {}).values()), None) or field.get(
        "additionalProperties"
    )


def _default(field: Schema, nested: object) -> str:
    value = field.get("default")
    if nested or value in (None, [], {}, ""):
        return ""
    whole = isinstance(value, float) and value.is_integer()
    return f"`{json.dumps(int(value) if whole else value, ensure_ascii=False)}`"


def _heading(path: str) -> str:
    dotted = path.replace("[]", "")
    return f"`[[{dotted}]]`" if path.endswith("[]") else f"`[{dotted}]`"
