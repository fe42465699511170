"""The generated references are current, complete and valid."""

import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator, Draft202012Validator

from jarwatch_schemas.topics import Leaf
from scripts.reference import pages
from scripts.reference.interface import CHANNELS

ROOT = Path(__file__).parents[2]
OFFICIAL_SCHEMA = ROOT / "node_modules/@asyncapi/specs/schemas/3.0.0-without-$id.json"


@pytest.fixture(scope="module")
def generated():
    return pages()


def test_the_committed_pages_are_what_the_code_generates(generated):
    docs = ROOT / "docs"
    written = {path for path in docs.glob("reference/*.md") if path.read_text().startswith("# ")}
    on_disk = {f"reference/{path.name}" for path in set(docs.glob("reference/*")) - written}
    outdated = [
        name
        for name in sorted({*on_disk, *generated})
        if not (docs / name).exists() or (docs / name).read_text("utf-8") != generated.get(name)
    ]
    assert not outdated, "run python -m scripts.reference"


def test_every_topic_is_described():
    assert {channel.leaf for channel in CHANNELS} == set(Leaf)


def test_every_setting_has_a_description(generated):
    page = generated["reference/settings.md"]
    assert not re.findall(r"^\| (`\w+`) \|.*\|  \|$", page, re.MULTILINE)


def test_a_setting_shows_its_type_default_and_docstring(generated):
    row = "| `idle_s` | number > 0 | `120` | A connection that is silent for this long is closed. |"
    assert row in generated["reference/settings.md"].split("## `[nut]`")[1]


@pytest.mark.slow
def test_the_asyncapi_document_meets_the_official_schema(generated):
    assert OFFICIAL_SCHEMA.exists(), "run make setup, which installs it"
    validator = Draft7Validator(json.loads(OFFICIAL_SCHEMA.read_text("utf-8")))
    text = generated["reference/asyncapi.yaml"]
    document = yaml.safe_load(text)
    validator.validate(document)
    for reference in re.findall(r"\$ref: '#/(.*)'", text):
        target = document
        for step in reference.split("/"):
            target = target[step]
    document["operations"]["state"]["action"] = "publish"
    assert not validator.is_valid(document)


def test_the_json_schemas_are_valid_and_refuse_what_the_controller_refuses(generated):
    schemas = {name: json.loads(text) for name, text in generated.items() if name.endswith(".json")}
    for schema in schemas.values():
        Draft202012Validator.check_schema(schema)
    shutdown = Draft202012Validator(schemas["reference/command_shutdown.schema.json"])
    assert shutdown.is_valid({"delay_s": 5})
    assert not shutdown.is_valid({"delay_s": -5})
    assert not Draft202012Validator(schemas["reference/telemetry.schema.json"]).is_valid({"seq": 1})
