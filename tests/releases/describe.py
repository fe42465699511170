"""Describe the interface of the jarwatch that this process imports.

A description has sections. Each maps a name to facts about it, which `compatibility` compares.
Annotations, help texts and the module that defines a class are left out: they may change.
"""

import ast
import dataclasses
import inspect
import json
import textwrap
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import Protocol

import typer
import yaml
from pydantic import BaseModel

import jarwatch_schemas
from tests.releases import adapter
from tests.releases.source import FOLDERS, RECORDS

_BOUNDS = ("minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum")
_SIZES = ("minLength", "maxLength", "minItems", "maxItems", "minProperties", "maxProperties")


def describe(offered):
    """`offered` maps a module to the names to look for in it."""
    api = yaml.safe_load(adapter.asyncapi_yaml())
    sites = {p.name: jarwatch_schemas.load_site(p) for p in sorted(RECORDS.glob("sites/*.toml"))}
    site_schema = type(next(iter(sites.values()))).model_json_schema()
    return {
        "python": dict(_python(offered)),
        "command_line": dict(_command("jarwatch", typer.main.get_command(adapter.typer_app()))),
        "settings": dict(fields("site", site_schema, site_schema["$defs"])),
        "batteries": {name: {} for name in adapter.battery_names()},
        "topics": dict(_topics(api)),
        "messages": dict(_messages(api)),
        "alarms": {code: {} for code in adapter.alarm_codes()},
        "settings_id": {
            f"{file} {name}": {"value": adapter.settings_id(site, name)}
            for file, site in sites.items()
            for name in site.cabinets
        },
    }


def offered_names(root):
    """Each `__all__` in a source tree, and what its examples import."""
    offered = {}
    for folder in FOLDERS:
        for path in sorted((root / folder).rglob("*.py")):
            if "\n__all__" in path.read_text():
                parts = path.relative_to(root / folder).with_suffix("").parts
                module = ".".join(parts).removesuffix(".__init__")
                offered[module] = set(import_module(module).__all__)
    for path in (root / "examples").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jarwatch"):
                offered.setdefault(node.module, set()).update(name.name for name in node.names)
    return {module: sorted(names) for module, names in offered.items()}


def _python(offered):
    for module_name, names in offered.items():
        try:
            module = import_module(module_name)
        except ModuleNotFoundError:
            continue
        yield module_name, {"names": [name for name in names if hasattr(module, name)]}
        for name in names:
            if hasattr(module, name):
                yield from members(f"{module_name}:{name}", getattr(module, name))


def members(name, value):
    """A function, a constant, or a class with its public methods, fields and enum members."""
    if not (inspect.isclass(value) and _is_ours(value)):
        yield name, _call(value) if inspect.isfunction(value) else {}
        return
    own = [cls for cls in value.__mro__ if _is_ours(cls)]
    if issubclass(value, Exception):
        yield name, {"bases": [c.__name__ for c in value.__mro__ if c.__module__ == "builtins"]}
    elif issubclass(value, Enum) or Protocol in value.__bases__:
        yield name, {}
    else:
        yield name, _call(value) | ({"order": list(value._fields)} if _is_tuple(value) else {})
    for member in sorted({member for cls in own for member in _declared(cls)}):
        if member.startswith("_") or member == "model_config":
            continue
        found = inspect.getattr_static(value, member, None)
        if issubclass(value, Enum) and member in value.__members__:
            facts = {"value": value[member].value}
        elif isinstance(found, classmethod | staticmethod):
            facts = _call(getattr(value, member))
        else:
            facts = _call(found, skip=1) if inspect.isfunction(found) else {}
        yield f"{name}.{member}", facts


def _is_ours(cls):
    return cls.__module__.startswith("jarwatch")


def _is_tuple(cls):
    """A caller may unpack a named tuple, so even a new field at its end breaks that caller."""
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def _declared(cls):
    yield from vars(cls)
    if issubclass(cls, BaseModel):
        yield from cls.model_fields
    elif dataclasses.is_dataclass(cls):
        yield from (field.name for field in dataclasses.fields(cls))
    else:
        yield from inspect.get_annotations(cls)
        init = vars(cls).get("__init__")
        if inspect.isfunction(init) and _is_ours(init):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(init)))):
                match node:
                    case ast.Attribute(ast.Name("self"), attribute, ast.Store()):
                        yield attribute


def _call(function, skip=0):
    """Arguments are written as in Python. `name=...` has a default that is no plain value."""
    facts = {"positional": [], "keyword": [], "async": inspect.iscoroutinefunction(function)}
    for parameter in list(inspect.signature(function).parameters.values())[skip:]:
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if (default := parameter.default) is not parameter.empty:
            text += f"={json.dumps(default) if _is_plain(default) else '...'}"
        by_name = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        only = "/" if parameter.kind is parameter.POSITIONAL_ONLY else ""
        facts["keyword" if by_name else "positional"].append(only + text)
    return facts


def _is_plain(value):
    return value is None or isinstance(value, str | int | float)


def _command(name, command):
    yield name, {}
    position = 0
    for parameter in command.params:
        default = parameter.default
        facts = {"required": parameter.required, "repeats": parameter.multiple}
        if default is not None and not parameter.required:
            facts["default"] = default if _is_plain(default) else str(default)
        if isinstance(default, Enum):
            facts["choices"] = [choice.value for choice in type(default)]
        if parameter.param_type_name == "argument":
            position += 1
            yield f"{name} <{position}>", facts | {"repeats": parameter.nargs == -1}
        else:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"{name} {flag}", facts | {"takes_value": not parameter.is_flag}
    for word, below in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", below)


def _topics(api):
    for name, channel in api["channels"].items():
        operation = api["operations"][name]
        mqtt = operation["bindings"]["mqtt"]
        facts = {"controller": operation["action"], "qos": mqtt["qos"], "retain": mqtt["retain"]}
        yield channel["address"], facts


def _messages(api):
    for name, channel in api["channels"].items():
        yield from fields(name, channel["messages"][name]["payload"], api["components"]["schemas"])


def fields(path, schema, definitions, required=False):
    """Every field of a JSON Schema by its path. `[]` is a list's item, and `*` any key."""
    options = list(_options(schema, definitions))
    facts = {"types": sorted({option.get("type", "any") for option in options})}
    facts["required"] = required
    if "default" in schema and not isinstance(schema["default"], dict):
        facts["default"] = schema["default"]
    for option in options:
        if choices := option.get("enum", [option["const"]] if "const" in option else None):
            facts["choices"] = facts.get("choices", []) + choices
        facts |= {key: option[key] for key in (*_BOUNDS, *_SIZES) if key in option}
    yield path, facts
    for option in options:
        for key, field in option.get("properties", {}).items():
            yield from fields(
                f"{path}.{key}", field, definitions, key in option.get("required", ())
            )
        for value in (
            option.get("additionalProperties"),
            *option.get("patternProperties", {}).values(),
        ):
            if isinstance(value, dict):
                yield from fields(f"{path}.*", value, definitions)
        if option.get("items"):
            yield from fields(f"{path}[]", option["items"], definitions)


def _options(schema, definitions):
    if "$ref" in schema:
        yield from _options(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    elif alternatives := schema.get("anyOf") or schema.get("oneOf"):
        for alternative in alternatives:
            yield from _options(alternative, definitions)
    else:
        yield schema


if __name__ == "__main__":
    print(json.dumps(describe(offered_names(Path(jarwatch_schemas.__file__).parents[2]))))
