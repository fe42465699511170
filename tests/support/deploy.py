"""A Mosquitto on the files of `jarwatch broker`, and clients that report what it lets them do."""

import getpass
import queue
from contextlib import contextmanager

import paho.mqtt.client as paho

from tests.support.servers import Process, find_program
from tests.support.waiting import LIMIT_S

SITE = """\
site = "{site}"

[mqtt]
port = {port}
tls = {{ ca_file = "tls/ca.crt" }}
username = "{site}"
password = {{ file = "secrets/{site}" }}

[home_assistant]

[accounts.bms]
password = {{ file = "secrets/bms" }}
cabinets = ["ups1"]
commands = ["status", "acknowledge"]

[accounts.{site}-home]
password = {{ file = "secrets/{site}-home" }}
home_assistant = true

[batteries.jar]
cells = 6
capacity_ah = 24
"""
CABINET = """
[cabinets.{name}]
battery = "jar"
strings = {{ a = 2 }}
charge_mode = "four_state"
mqtt = {{ username = "{site}-{name}", password = {{ file = "secrets/{site}-{name}" }} }}
"""


def secured_site(folder, port=8883, site="hq"):
    cabinets = "".join(CABINET.format(site=site, name=name) for name in ("ups1", "ups2"))
    (path := folder / f"{site}.toml").write_text(SITE.format(site=site, port=port) + cabinets)
    return path


def mosquitto_on(config, port):
    """As root Mosquitto would become another user, who cannot enter the tests' folders."""
    as_self = config.parent.with_name("as-self.conf")
    as_self.write_text(f"user {getpass.getuser()}\n{config.read_text()}")
    return Process([find_program("mosquitto"), "-c", as_self], as_self.with_suffix(".log"), port)


class Client:
    """On MQTT 5, where the broker says which messages it refused."""

    def __init__(self, client):
        self.heard = []
        self._client = client
        self._answers = queue.Queue()
        client.on_connect = lambda _, __, flags, code, ___: self._answers.put(code)
        client.on_publish = lambda _, __, mid, code, ___: self._answers.put(code)
        client.on_subscribe = lambda _, __, mid, codes, ___: self._answers.put(codes[0])
        client.on_message = lambda _, __, message: self.heard.append(message.topic)

    def accepted(self):
        return not self._answers.get(timeout=LIMIT_S).is_failure

    def may_publish(self, topic, payload=b"{}"):
        self._client.publish(topic, payload, qos=1)
        return self.accepted()

    @contextmanager
    def stalled(self):
        self._client.loop_stop()
        yield
        self._client.loop_start()

    def listen(self):
        self._client.subscribe("#", 1)
        assert self.accepted()


@contextmanager
def client_of(port, ca_file, username=None, password=None):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.tls_set(ca_file)
    client.username_pw_set(username, password)
    reporting = Client(client)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        yield reporting
    finally:
        client.disconnect()
        client.loop_stop()
