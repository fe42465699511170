"""Messages that the broker's ACL refuses. The brokers here are real Mosquitto."""

import signal

import pytest
from paho.mqtt.enums import MQTTProtocolVersion

from jarwatch.loopback import running
from jarwatch_controller.service import presence
from jarwatch_runtime.mqtt import link as link_module
from jarwatch_runtime.mqtt.link import Lane, Link
from jarwatch_runtime.mqtt.refusals import MISSING_ECHOES, REMEMBER_S, Refusals
from jarwatch_schemas.site.broker import Mqtt
from tests.support.console import console_site, serving
from tests.support.servers import mosquitto
from tests.support.waiting import until


@pytest.fixture
def broker(tmp_path):
    """It allows everything, until `set_acl` replaces its rules."""
    acl = tmp_path / "acl"
    acl.write_text("topic readwrite #\n")

    def set_acl(*rules):
        acl.write_text("".join(f"topic {rule}\n" for rule in rules))
        server.child.send_signal(signal.SIGHUP)

    with mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as server:
        server.set_acl = set_acl
        yield server


@pytest.mark.failure(57)
@pytest.mark.parametrize(
    ("protocol", "reason"),
    [(MQTTProtocolVersion.MQTTv5, "Not authorized"), (MQTTProtocolVersion.MQTTv311, "come back")],
)
async def test_health_fails_while_the_acl_refuses_the_controller(
    broker, tmp_path, monkeypatch, caplog, protocol, reason
):
    monkeypatch.setattr(link_module, "PROTOCOLS", (protocol,))
    monkeypatch.setattr(presence, "BEAT_EVERY_S", 0.1)
    async with serving(console_site(tmp_path, broker.port)) as served:
        await until(lambda: served.controller.ticked_s)
        assert await served.status("/healthz") == 200
        broker.set_acl("read #")
        await until(lambda: served.controller.link.refusal)
        answer = await served.ask("GET", "/healthz")
        assert answer.status == 503 and reason in await answer.text()
        assert "refused a message on jarwatch/v1/hq/" in caplog.text
        broker.set_acl("readwrite #")
        await until(lambda: not served.controller.link.refusal)
        assert await served.status("/healthz") == 200
        assert served.controller.link.connections == 1


@pytest.mark.failure(57)
async def test_one_refused_topic_counts_until_that_topic_is_accepted(broker, caplog):
    heard = []
    link = Link(
        Mqtt(port=broker.port),
        "test",
        subscriptions=["#"],
        on_message=lambda topic, *_: heard.append(topic),
        on_connect=lambda: link.publish("retained", b"online", retain=True),
    )
    broker.set_acl("read #", "write allowed")
    await until(lambda: "Reloading config" in broker.output())
    async with running(link.run()):
        await link.connected.wait()
        for _ in range(300):
            link.publish("refused", b"", lane=Lane.KEPT)
        for count in (1, 2):  # When the second is back, the first has been acknowledged.
            link.publish("allowed", b"", lane=Lane.KEPT)
            await until(lambda: heard == ["allowed"] * count)  # noqa: B023
        assert "on refused (Not authorized)" in link.refusal
        assert 1 <= caplog.text.count("refused a message") <= 6

        broker.set_acl("readwrite #")
        await until(lambda: broker.output().count("Reloading config") == 2)
        link.publish("refused", b"")
        await until(lambda: "retained" in heard, "the retained message to be published again")
        assert (link.refusal, link.connections) == (None, 1)


async def test_a_message_that_has_no_subscriber_is_not_refused(broker):
    heard = []
    link = Link(
        Mqtt(port=broker.port), "test", subscriptions=["t"], on_message=lambda *m: heard.append(m)
    )
    for topic in ("unheard", "t"):
        link.publish(topic, b"", lane=Lane.KEPT)
    async with running(link.run()):
        await until(lambda: heard)
    assert link.refusal is None


@pytest.mark.parametrize(("age_s", "counts"), [(REMEMBER_S, True), (REMEMBER_S + 1, False)])
def test_a_refusal_that_is_not_repeated_is_forgotten(age_s, counts):
    refusals = Refusals()
    refusals.refused("event", "Not authorized", 0)
    assert (refusals.current(age_s) is not None) == counts


def test_a_few_late_echoes_are_not_a_refusal():
    refusals = Refusals()
    for _ in range(2):
        refusals.echoed("presence", 0)
        for _ in range(MISSING_ECHOES - 1):
            refusals.expect_echo("presence", 0)
            assert refusals.current(0) is None
    refusals.expect_echo("presence", 0)
    assert "presence" in refusals.current(0)


async def test_the_limits_that_a_broker_states_are_kept_on_one_connection(tmp_path):
    heard, limits = [], "allow_anonymous true\nmax_keepalive 10\nmax_packet_size 1000"
    with mosquitto(tmp_path, limits) as broker:
        link = Link(
            Mqtt(port=broker.port, keepalive_s=600),
            "test",
            subscriptions=["#"],
            on_message=lambda topic, *_: heard.append(topic),
        )
        link.publish("large", b"x" * 1000, lane=Lane.KEPT)
        link.publish("small", b"x" * 900, lane=Lane.KEPT)
        async with running(link.run()):
            await until(lambda: heard)
            assert (heard, link.connections, link.last_error) == (["small"], 1, None)
            assert "Raise the broker's limit" in link.refusal
            assert link._main._client.keepalive == 10
