"""The AsyncAPI document and the JSON Schemas, from the message models."""

import json
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from jarwatch_schemas import messages
from jarwatch_schemas.backfill import Backfill, Stored
from jarwatch_schemas.commands import COMMANDS, Reply
from jarwatch_schemas.topics import CONTROLLER, RETAINED, Leaf, topic
from scripts.reference.markdown import NOTICE

Document = dict[str, Any]


class Channel(NamedTuple):
    leaf: Leaf
    model: type[BaseModel] | None
    """None where the payload is a bare word."""
    to_controller: bool
    summary: str
    command: str = ""

    @property
    def name(self) -> str:
        return f"command_{self.command}" if self.command else self.leaf.value


CHANNELS = (
    Channel(Leaf.TELEMETRY, messages.Frame, True, "One frame a scan."),
    Channel(Leaf.AVAILABILITY, None, True, "Whether the edge is connected. Its will is `offline`."),
    Channel(Leaf.SETPOINT, messages.Setpoint, False, "Sent on a change and to renew the lease."),
    Channel(Leaf.SHUTDOWN, messages.ShutdownOrder, False, "Repeated until the edge confirms it."),
    Channel(Leaf.SWITCH, messages.SwitchOrder, False, "A bank's relays, until the edge has them."),
    Channel(Leaf.STATE, messages.State, False, "Sent on a change, and every few seconds."),
    Channel(Leaf.EVENT, messages.Event, False, "Alarms, stages, orders, discharges and commands."),
    Channel(Leaf.REPLY, Reply, False, "One for every command."),
    Channel(Leaf.BACKFILL, Backfill, True, "Frames that were never confirmed, for history alone."),
    Channel(Leaf.STORED, Stored, False, "The frames that the edge need not send again."),
    Channel(Leaf.PRESENCE, messages.Presence, False, "The controller's heartbeat and will."),
    *(
        Channel(Leaf.COMMAND, model, True, model.__doc__ or "", name)
        for name, model in COMMANDS.items()
    ),
)


class _WithoutFieldTitles(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def files() -> dict[str, str]:
    schemas = {
        f"reference/{channel.name}.schema.json": _json_schema(channel.model)
        for channel in CHANNELS
        if channel.model
    }
    document = yaml.safe_dump(_asyncapi(), sort_keys=False, allow_unicode=True, width=100)
    return {"reference/asyncapi.yaml": f"# {NOTICE}\n{document}", **schemas}


def _json_schema(model: type[BaseModel]) -> str:
    header = {"$schema": _WithoutFieldTitles.schema_dialect, "$comment": NOTICE}
    schema = header | model.model_json_schema(schema_generator=_WithoutFieldTitles)
    return json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


def _asyncapi() -> Document:
    _, schemas = models_json_schema(
        [(channel.model, "validation") for channel in CHANNELS if channel.model],
        ref_template="#/components/schemas/{model}",
        schema_generator=_WithoutFieldTitles,
    )
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "jarwatch controller",
            "version": _version(),
            "description": messages.__doc__,
        },
        "defaultContentType": "application/json",
        "servers": {
            "broker": {"host": "127.0.0.1:1883", "protocol": "mqtt", "protocolVersion": "3.1.1"}
        },
        "channels": {channel.name: _channel(channel) for channel in CHANNELS},
        "operations": {channel.name: _operation(channel) for channel in CHANNELS},
        "components": {
            "parameters": {
                "site": {"description": "The site file's `site`."},
                "cabinet": {"description": "A name under the site file's `[cabinets]`."},
            },
            "schemas": schemas["$defs"],
        },
    }


def _channel(channel: Channel) -> Document:
    own = channel.leaf is Leaf.PRESENCE
    words = {"type": "string", "enum": [messages.ONLINE.decode(), messages.OFFLINE.decode()]}
    message: Document = {"contentType": "text/plain", "payload": words}
    if channel.model:
        message = {"payload": {"$ref": f"#/components/schemas/{channel.model.__name__}"}}
    return {
        "address": topic(
            "{site}", CONTROLLER if own else "{cabinet}", channel.leaf, channel.command
        ),
        "description": channel.summary,
        "parameters": {
            name: {"$ref": f"#/components/parameters/{name}"}
            for name in (["site"] if own else ["site", "cabinet"])
        },
        "messages": {channel.name: message},
    }


def _operation(channel: Channel) -> Document:
    operation = {
        "action": "receive" if channel.to_controller else "send",
        "channel": {"$ref": f"#/channels/{channel.name}"},
        "bindings": {"mqtt": {"qos": 1, "retain": channel.leaf in RETAINED}},
    }
    reply = {"reply": {"channel": {"$ref": f"#/channels/{Leaf.REPLY}"}}}
    return operation | (reply if channel.command else {})


def _version() -> str:
    """Of this source. An editable install reports the version that it had when it was installed."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    return str(project["project"]["version"])
