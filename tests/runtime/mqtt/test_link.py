import asyncio
import math
import signal
import ssl
import subprocess
from itertools import pairwise

import psutil
import pytest
import trustme

from jarwatch.loopback import embedded_broker, running
from jarwatch_runtime.mqtt import connection
from jarwatch_runtime.mqtt import link as link_module
from jarwatch_runtime.mqtt.link import Lane, Link, Outgoing
from jarwatch_schemas.site.broker import Mqtt
from jarwatch_schemas.site.errors import SiteError
from tests.support.servers import find_program, mosquitto
from tests.support.waiting import until


def listener(port, gather_s=0.0, **settings):
    heard = []
    link = Link(
        Mqtt(port=port, **settings),
        "test",
        subscriptions=["t/#"],
        on_message=lambda *message: heard.append(message),
        gather_s=gather_s,
    )
    return link, heard


async def test_orders_overtake_and_each_lane_keeps_its_order(broker):
    link, heard = listener(broker.port)
    async with running(link.run()):
        await link.connected.wait()
        for number in range(200):
            link.publish("t/state", b"%d" % number)
        link.publish("t/order", b"now", lane=Lane.URGENT)
        await until(lambda: len(heard) == 201)
    assert [payload for _, payload, _ in heard] == [b"now", *(b"%d" % n for n in range(200))]


async def test_a_link_that_gathers_hears_trickles_and_rushes_whole(broker):
    link, heard = listener(broker.port, gather_s=0.01)
    sent = []
    async with running(link.run()):
        await link.connected.wait()
        for count in (1, 1, 500, 1, 2):
            for _ in range(count):
                sent.append(b"%d" % len(sent))
                link.publish("t/frame", sent[-1], lane=Lane.URGENT)
            await until(lambda: len(heard) == len(sent))
    assert [payload for _, payload, _ in heard] == sent


@pytest.mark.failure(19)
async def test_only_what_is_kept_waits_for_a_connection(broker):
    link, heard = listener(broker.port)
    for lane in Lane:
        link.publish("t/" + lane.name, b"", lane=lane)
    async with running(link.run()):
        await until(lambda: heard)
    assert {topic for topic, _, _ in heard} == {"t/KEPT"}  # At least once, as QoS 1 is.


def test_a_full_lane_counts_what_it_drops():
    link = Link(Mqtt(), "test", lane_size=3)
    for _ in range(5):
        link.publish("t", b"", lane=Lane.KEPT)
    assert link.dropped == 2


async def test_a_link_that_stops_publishes_its_will(broker):
    watcher, heard = listener(broker.port)
    leaver = Link(Mqtt(port=broker.port), "test", will=Outgoing("t/availability", b"offline"))
    async with running(watcher.run()):
        await watcher.connected.wait()
        async with running(leaver.run()):
            await leaver.connected.wait()
        await until(lambda: heard)
    assert heard == [("t/availability", b"offline", False)]


@pytest.mark.parametrize("bug", [ZeroDivisionError, OSError])
async def test_a_bug_in_a_handler_is_not_mistaken_for_a_lost_connection(broker, bug):
    def handler(*_):
        raise bug

    link = Link(Mqtt(port=broker.port), "test", subscriptions=["t"], on_message=handler)
    link.publish("t", b"", lane=Lane.KEPT)
    with pytest.raises(ExceptionGroup) as caught:
        await link.run()
    assert caught.group_contains(bug)


@pytest.mark.failure(21)
async def test_a_mute_broker_is_retried_with_backoff_and_no_socket_is_left(monkeypatch):
    pauses_s, open_now = [], set()

    async def mute(reader, writer):
        open_now.add(writer)
        await reader.read()
        open_now.discard(writer)
        writer.close()

    monkeypatch.setattr(link_module, "_pause", lambda s: asyncio.sleep(pauses_s.append(s) or 0))
    async with await asyncio.start_server(mute, "127.0.0.1", 0) as server:
        link, _ = listener(server.sockets[0].getsockname()[1], timeout_s=0.05)
        async with running(link.run()):
            await until(lambda: len(pauses_s) >= 8)
        await until(lambda: not open_now, "every socket to be closed")
    assert link.connections == 0
    assert all(later >= earlier for earlier, later in pairwise(pauses_s[:6]))
    assert link_module.LAST_RETRY_S / 2 <= pauses_s[7] <= link_module.LAST_RETRY_S


@pytest.mark.failure(21)
async def test_it_returns_after_each_of_twenty_restarts(broker, monkeypatch):
    monkeypatch.setattr(link_module, "LAST_RETRY_S", 0.05)
    link, heard = listener(broker.port)
    async with running(link.run()):
        await link.connected.wait()
        files = psutil.Process().num_fds()
        for restart in range(1, 21):
            broker.kill()
            await until(lambda: not link.connected.is_set())
            await asyncio.to_thread(broker.start)
            await link.connected.wait()
            link.publish("t/again", b"")
            await until(lambda: len(heard) == restart)  # noqa: B023
        assert psutil.Process().num_fds() <= files + 2


@pytest.mark.failure(21)
async def test_a_broker_that_freezes_is_given_up_and_found_again(broker):
    link, heard = listener(broker.port, timeout_s=0.5, keepalive_s=600)
    async with running(link.run()):
        await link.connected.wait()
        broker.child.send_signal(signal.SIGSTOP)
        link.publish("t/kept", b"", lane=Lane.KEPT)
        await until(lambda: not link.connected.is_set())
        broker.child.send_signal(signal.SIGCONT)
        await until(lambda: heard)


@pytest.fixture
def guarded(tmp_path, monkeypatch):
    """A broker that wants TLS and a password, and settings that satisfy it."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    passwords = tmp_path / "passwords"
    passwords.write_text("u:right\n")
    subprocess.run([find_program("mosquitto_passwd"), "-U", passwords], check=True)
    monkeypatch.setenv("PASSWORD", "right")
    config = f"password_file {passwords}\ncertfile {tmp_path}/pem\nkeyfile {tmp_path}/pem"
    settings = {"username": "u", "password": {"env": "PASSWORD"}}
    with mosquitto(tmp_path, config) as server:
        yield server.port, settings | {"tls": {"ca_file": tmp_path / "ca.pem"}}


async def test_tls_and_credentials_connect(guarded):
    link, heard = listener(guarded[0], **guarded[1])
    link.publish("t/secure", b"", lane=Lane.KEPT)
    async with running(link.run()):
        assert await until(lambda: heard) == [("t/secure", b"", False)]


async def test_tls_delivers_messages_that_share_one_record(tmp_path, monkeypatch):
    """Once the record is decrypted, the socket gives no sign of the messages that remain in it."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").configure_cert(context)

    async def serve(reader, writer):
        await reader.read(1000)
        writer.write(b"\x20\x03\x00\x00\x00")  # CONNACK
        packet_id = (await reader.read(1000))[2:4]
        suback, publish = b"\x90\x04" + packet_id + b"\x00\x01", b"\x30\x04\x00\x01t\x00"
        writer.write(suback + 50 * publish)
        await reader.read()
        writer.close()

    monkeypatch.setattr(connection, "_READ_SLICE_S", 0)
    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=context) as server:
        port, tls = server.sockets[0].getsockname()[1], {"ca_file": tmp_path / "ca.pem"}
        link, heard = listener(port, tls=tls, keepalive_s=600)
        async with running(link.run()):
            await until(lambda: len(heard) == 50)
    assert link.connections == 1


async def test_an_idle_link_pings_the_broker(tmp_path):
    with mosquitto(tmp_path, "allow_anonymous true\nlog_type all") as broker:
        link, _ = listener(broker.port, keepalive_s=2)
        async with running(link.run()):
            await until(lambda: "PINGREQ" in broker.output())
    assert link.connections == 1


async def test_a_wrong_password_is_reported_without_repeating_it(guarded, monkeypatch, caplog):
    monkeypatch.setenv("PASSWORD", "mistyped")
    link, _ = listener(guarded[0], **guarded[1])
    async with running(link.run()):
        assert "authorized" in await until(lambda: link.last_error)
    assert "mistyped" not in caplog.text


async def test_a_broker_with_another_authority_is_refused(guarded, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    link, _ = listener(guarded[0], **guarded[1])
    async with running(link.run()):
        assert "CERTIFICATE_VERIFY_FAILED" in await until(lambda: link.last_error)


def test_a_missing_certificate_is_named(tmp_path):
    with pytest.raises(SiteError, match=r"absent\.pem"):
        Link(Mqtt(tls={"ca_file": tmp_path / "absent.pem"}), "test")


async def test_messages_larger_than_the_socket_s_buffer_arrive_whole(broker):
    link, heard = listener(broker.port)
    payloads = [bytes([number]) * 3_000_000 for number in range(8)]
    async with running(link.run()):
        await link.connected.wait()
        for payload in payloads:
            link.publish("t/large", payload)
        await until(lambda: len(heard) == len(payloads))
    assert [payload for _, payload, _ in heard] == payloads


async def test_commands_give_way_to_a_busy_owner_but_are_still_heard(broker, monkeypatch):
    heard = []
    link = Link(
        Mqtt(port=broker.port),
        "test",
        subscriptions=["frame"],
        commands=["command"],
        on_message=lambda topic, *_: heard.append(topic),
        is_busy=lambda: True,
    )
    async with running(link.run()):
        await link.connected.wait()
        with monkeypatch.context() as patience:
            patience.setattr(connection, "BACKGROUND_MAX_WAIT_S", math.inf)
            for topic in ("command", "frame"):
                link.publish(topic, b"")
            assert await until(lambda: heard) == ["frame"]
        await until(lambda: heard == ["frame", "command"])


async def test_a_link_for_commands_falls_back_to_a_broker_without_mqtt_5():
    heard = []
    with embedded_broker() as port:
        link = Link(Mqtt(port=port), "test", commands=["t"], on_message=lambda *m: heard.append(m))
        link.publish("t", b"old broker", lane=Lane.KEPT)
        async with running(link.run()):
            await until(lambda: heard)
    assert (heard[0][1], link.last_error) == (b"old broker", None)
