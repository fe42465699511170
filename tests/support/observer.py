"""An outside MQTT client that knows only the public topics and their JSON."""

import json
import threading

import paho.mqtt.client as paho

from tests.support.waiting import wait_until


class Observer:
    def __init__(self, port, site="hq"):
        self.site = site
        self.heard = []
        self._ready = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.reconnect_delay_set(1, 1)
        self._client.on_connect = lambda client, *_: client.subscribe(f"jarwatch/v1/{site}/#", 1)
        self._client.on_subscribe = lambda *_: self._ready.set()
        self._client.on_message = self._hear
        self._client.connect("127.0.0.1", port)

    def __enter__(self):
        self._client.loop_start()
        wait_until(self._ready.is_set, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def _hear(self, client, userdata, message):
        cabinet, leaf = message.topic.split("/", 4)[3:]
        try:
            payload = json.loads(message.payload)
        except (ValueError, RecursionError):
            payload = message.payload.decode(errors="replace")
        self.heard.append((cabinet, leaf, payload))

    def all(self, leaf, cabinet="ups1"):
        return [payload for *where, payload in list(self.heard) if where == [cabinet, leaf]]

    def last(self, leaf, cabinet="ups1"):
        return next(reversed(self.all(leaf, cabinet)), None)

    def alarms(self, cabinet="ups1"):
        return {alarm["code"] for alarm in (self.last("state", cabinet) or {}).get("alarms", [])}

    def actions(self, cabinet="ups1"):
        return list({o["id"]: o["action"] for o in self.all("shutdown", cabinet)}.values())

    def controllers(self):
        """The instances that have said that they are online."""
        return {p["instance"] for p in self.all("presence", "_controller") if p["online"]}

    def publish(self, leaf, payload, cabinet="ups1", retain=False):
        if not isinstance(payload, bytes | str):
            payload = payload.encode() if hasattr(payload, "encode") else json.dumps(payload)
        topic = f"jarwatch/v1/{self.site}/{cabinet}/{leaf}"
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(30)
