"""The `KEY=VALUE` arguments of `jarwatch send`: how they are read, and how they are described.

Both come from the command models, so the help and the refusals cannot differ from what the
controller accepts.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pydantic import ValidationError

from jarwatch.durations import EXAMPLES, format_duration, parse_duration
from jarwatch.errors import BadInputError
from jarwatch.mqtt_client.send import new_id
from jarwatch_schemas.commands import COMMANDS, Command
from jarwatch_schemas.site.errors import suggest

_BOUNDS = {"minimum": "at least", "exclusiveMinimum": "more than", "maximum": "at most"}


class Argument(NamedTuple):
    """One field of a command."""

    key: str
    schema: dict[str, Any]
    """The field's JSON Schema, without the choice of null."""
    required: bool

    @property
    def is_duration(self) -> bool:
        return self.key.endswith("_s")

    def parse(self, text: str) -> object:
        """Convert durations and lists. The command's model converts and checks the rest."""
        if self.is_duration and (seconds := parse_duration(text)) is not None:
            return seconds
        if self.schema["type"] == "array":
            return text.strip("[]").replace(",", " ").split()
        return text

    def allowed(self) -> str:
        """The values that it takes, in words that can follow "must be"."""
        match self.schema:
            case {"enum": choices}:
                return " or ".join(f'"{choice}"' for choice in choices)
            case {"type": "boolean"}:
                return "true or false"
            case {"type": "array", "maxItems": most, "items": items}:
                kind = "whole numbers" if items.get("type") == "integer" else "numbers"
                return f"a list of up to {most} {kind}, such as 1,2"
            case {"format": "date"}:
                return "a date, such as 2026-03-01"
            case {"format": "date-time"}:
                return "a time with its zone, such as 2026-03-01T10:00Z"
            case {"type": "string", "maxLength": most}:
                return f"text of {self.schema.get('minLength', 0)} to {most} characters"
        kind = "a whole number" if self.schema["type"] == "integer" else "a number"
        kind = "a duration" if self.is_duration else kind
        bounds = {key: self._format(self.schema[key]) for key in _BOUNDS if key in self.schema}
        if bounds.keys() == {"minimum", "maximum"}:
            return f"{kind} from {bounds['minimum']} to {bounds['maximum']}"
        limits = " and ".join(f"{_BOUNDS[key]} {value}" for key, value in bounds.items())
        return f"{kind} of {limits}" if limits else kind

    def help(self) -> str:
        allowed, default = self.allowed(), self.schema.get("default")
        sentences = [
            "Required." if self.required else "",
            f"{allowed[0].upper()}{allowed[1:]}.",
            self.schema.get("description", ""),
            "" if default in (None, "") else f"Default: {self._format(default)}.",
        ]
        return " ".join(filter(None, sentences))

    def _format(self, value: float | str) -> str:
        if isinstance(value, bool | str):
            return str(value).lower()
        return format_duration(value) if self.is_duration else f"{value:g}"


def arguments_of(model: type[Command]) -> dict[str, Argument]:
    schema = model.model_json_schema()
    return {
        key: Argument(key, field | field.get("anyOf", [{}])[0], key in schema.get("required", ()))
        for key, field in schema["properties"].items()
    }


def help_rows() -> Iterator[tuple[str, str]]:
    """A name and a text for each command and its arguments, then for those that all take."""
    common = arguments_of(Command)
    for name, model in COMMANDS.items():
        yield name, " ".join((model.__doc__ or "").split())
        for key, argument in arguments_of(model).items():
            if key not in common:
                yield f"  {key}=", argument.help()
    yield "", ""
    yield "Any command", ""
    for key, argument in common.items():
        yield f"  {key}=", argument.help()


def parse_command(name: str, words: Sequence[str]) -> Command:
    """Build a command from `KEY=VALUE` words, or raise `BadInputError`.

    An unknown key is refused here because the controller would ignore it. `shutdown delay=600`
    would then shut down at once.
    """
    if (model := COMMANDS.get(name)) is None:
        raise BadInputError(f"there is no command {name!r}; {suggest(name, COMMANDS)}")
    arguments = arguments_of(model)
    typed: dict[str, str] = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            raise _refusal(name, f"write each argument as key=value, not {word!r}.")
        if key not in arguments:
            raise _refusal(name, f"it has no argument {key!r}; {suggest(key, arguments)}")
        if key in typed:
            raise _refusal(name, f"{key} is given twice. Give it once.")
        typed[key] = text
    fields = {key: arguments[key].parse(text) for key, text in typed.items()}
    try:
        return model.model_validate({"id": new_id()} | fields)
    except ValidationError as error:
        wrong = dict.fromkeys(str(problem["loc"][0]) for problem in error.errors())
        problems = (_problem(arguments[key], typed.get(key)) for key in wrong)
        raise _refusal(name, " ".join(problems)) from None


def _problem(argument: Argument, typed: str | None) -> str:
    key, allowed = argument.key, argument.allowed()
    if typed is None:
        return f"{key} is missing. Add {key}= with {allowed}."
    examples = f", {EXAMPLES}" if argument.is_duration and parse_duration(typed) is None else ""
    return f"{key}={typed[:40]} is not allowed. It must be {allowed}{examples}."


def _refusal(name: str, problem: str) -> BadInputError:
    return BadInputError(f"{name} refused, and not sent: {problem}")
