"""Discovery on the real broker. Home Assistant itself is not run; its templates are Jinja's."""

import asyncio
import json
import re

import aiomqtt
from jinja2 import StrictUndefined, Template

from jarwatch_controller.integrations.home_assistant import device_id, discovery
from jarwatch_schemas.messages import State
from tests.support.frames import make_spec
from tests.support.live_site import live_site
from tests.support.waiting import until

CONFIG = "homeassistant/device/jarwatch__hq__ups1/config"


def render(entity, message):
    return Template(entity["value_template"], undefined=StrictUndefined).render(value_json=message)


def values(config, state):
    return {k: render(e, state) for k, e in config["components"].items() if "value_template" in e}


async def next_on(client, topic):
    async with asyncio.timeout(30):
        async for message in client.messages:
            if message.topic.value == topic:
                return message
    raise AssertionError


async def test_a_cabinet_is_a_retained_device_whose_entities_read_its_state(tmp_path, broker):
    async with (
        live_site(tmp_path, broker, home_assistant={}) as site,
        aiomqtt.Client("127.0.0.1", broker.port) as client,
    ):
        site.plant.mains = False
        await site.run(20)
        await client.subscribe(CONFIG)
        message = await next_on(client, CONFIG)
        assert message.retain
        config = json.loads(message.payload)
        await client.subscribe(config["state_topic"])
        state = json.loads((await next_on(client, config["state_topic"])).payload)
        shown = values(config, state)
        assert float(shown["voltage"]) == state["voltage_v"]
        assert (shown["mains"], shown["problem"], shown["supply"]) == ("OFF", "ON", "on")
        assert shown["alarm"] == "The battery carries the load"
        assert shown["lowest_jar"] == f"a {state['lowest_jar']}"

        button = config["components"]["acknowledge"]
        await client.publish(button["command_topic"], button["payload_press"])
        await until(lambda: site.state.alarms[0].acknowledged, "the acknowledgement")

        await client.publish("homeassistant/status", "online")
        assert not (await next_on(client, CONFIG)).retain

        controller_online = config["availability"][0]
        await site.stop_controller()
        await client.subscribe(controller_online["topic"])
        presence = json.loads((await next_on(client, controller_online["topic"])).payload)
        assert render(controller_online, presence) == "offline"


async def test_a_cabinet_that_left_the_site_is_removed_and_no_other_device(tmp_path, broker):
    gone, foreign = (CONFIG.replace("hq__ups1", name) for name in ("hq__old", "hq2__old"))
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        for topic in (foreign, gone):
            await client.publish(topic, "{}", qos=1, retain=True)
        await client.subscribe(gone)
        assert (await next_on(client, gone)).payload
        async with live_site(tmp_path, broker, home_assistant={}):
            assert not (await next_on(client, gone)).payload
        await client.subscribe(foreign)
        assert (await next_on(client, foreign)).payload


def test_a_silent_cabinet_shows_its_status_and_no_measurement():
    config = discovery(make_spec())
    state = State(status="offline").model_dump(mode="json")
    shown = values(config, state)
    assert render(config["availability"][1], state) == "offline"
    assert (shown["status"], shown["charge"], shown["lowest_jar"]) == ("offline", "None", "None")
    assert config["components"]["status"]["availability"] == config["availability"][:1]
    assert config["components"]["stage"] == {"platform": "sensor"}


def test_ids_are_legal_and_differ_for_names_that_look_alike():
    names = [("a_b", "c"), ("a", "b_c"), ("a", "b.c"), ("a", "b-c"), ("a_", "b"), ("a", "b_2ec")]
    ids = {device_id(*pair) for pair in names}
    assert len(ids) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", identity) for identity in ids)
