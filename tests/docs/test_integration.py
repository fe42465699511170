"""The integrator's pages, run as they are written, and the schemas against what really passes."""

import asyncio
import json
import re
import subprocess

from jsonschema import Draft202012Validator

from jarwatch.loopback import running
from jarwatch_controller.commands.handler import REPLIES_KEPT
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.commands import (
    COMMAND_BURST,
    COMMANDS,
    COMMANDS_PER_S,
    MAX_COMMAND_BYTES,
    Command,
    ReplyCode,
)
from jarwatch_schemas.site.loader import parse_site
from scripts.reference.interface import CHANNELS, files
from tests.docs.pages import DOCS, blocks_of
from tests.support.live_site import live_site
from tests.support.observer import Observer
from tests.support.waiting import until


def blocks(language):
    return [block.text for block in blocks_of(DOCS / "integration.md", language)]


def run_on_broker(port, script):
    """The examples name no broker, so each client is pointed at the test's own."""
    clients = ("mosquitto_pub", "mosquitto_sub")
    aim = "".join(f'{c}() {{ command {c} -h 127.0.0.1 -p {port} "$@"; }}\n' for c in clients)
    command = ["bash", "-ec", aim + script]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout


def check_against_schemas(observer):
    """Returns the channels that it saw."""
    schemas, seen = files(), set()
    for _, leaf, payload in list(observer.heard):
        name = leaf.replace("/", "_")
        if leaf != "availability" and payload != "":
            schema = json.loads(schemas[f"reference/{name}.schema.json"])
            Draft202012Validator(schema).validate(payload)
        seen.add(name)
    return seen


async def test_the_examples_do_what_the_page_says(tmp_path, broker):
    text = blocks("toml")[0] + f"[mqtt]\nport = {broker.port}\n"
    controller = Controller(parse_site(text, folder=tmp_path))
    first, commands, confirming = (block for block in blocks("sh") if "mosquitto_pub" in block)
    with Observer(broker.port) as observer:
        async with running(controller.run()):
            await until(controller.link.connected.is_set)
            assert "status" in json.loads(
                await asyncio.to_thread(run_on_broker, broker.port, first)
            )
            await until(lambda: (observer.last("state") or {}).get("voltage_v") == 25.2)

            await asyncio.to_thread(run_on_broker, broker.port, commands)
            promised = dict(re.findall(r"command/(\w+).*?  # (\w+)", commands, re.DOTALL))
            await until(lambda: len(observer.all("reply")) == commands.count("mosquitto_pub"))
            assert {reply["command"]: reply["code"] for reply in observer.all("reply")} == promised
            assert observer.last("setpoint")["current_a"] == 1.0

            await asyncio.to_thread(run_on_broker, broker.port, confirming)
            await until(lambda: observer.last("state")["supply"] == "shutting_down")
        assert "command_shutdown" in check_against_schemas(observer)


async def test_all_that_crosses_the_broker_in_an_outage_fits_its_schema(tmp_path, broker):
    async with live_site(tmp_path, broker, plant={"load_w": 2500}) as site:
        await site.drain_weak_jar()
        await site.send("status")
        await site.meanwhile(until(lambda: site.observer.controllers()))
        seen = check_against_schemas(site.observer)
    assert seen >= {"telemetry", "setpoint", "shutdown", "state", "event", "reply", "presence"}


def test_the_tutorial_cabinet_stays_online_while_its_user_reads():
    settings = parse_site(blocks("toml")[0]).cabinet("ups1").settings
    assert min(settings.stale_after_s, settings.offline_after_s) >= 30 * 60


def test_the_reference_names_every_topic_command_argument_code_and_limit():
    page = (DOCS / "reference/mqtt.md").read_text()
    commands = page.split("## Commands")[1].split("\n## ")[0]
    for name, model in COMMANDS.items():
        [row] = re.findall(rf"^\| `{name}` \|.*", commands, re.MULTILINE)
        for argument in model.model_fields.keys() - Command.model_fields.keys():
            assert f"`{argument}`" in row
    for word in (*ReplyCode, *Command.model_fields, *(channel.leaf for channel in CHANNELS)):
        assert re.search(f"`{word}[`/]", page)
    assert f"over {MAX_COMMAND_BYTES} bytes" in page
    assert f"{COMMANDS_PER_S:g} commands a second, in bursts of {COMMAND_BURST}" in page
    assert f"last {REPLIES_KEPT} ids" in page
