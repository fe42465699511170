"""Play one draw through the real gate and controller logic, at a frame a second."""

from dataclasses import dataclass, field
from datetime import timedelta
from random import Random

from tests.campaign.product import EPOCH, make_spec, product
from tests.campaign.sweep.batteries import CUTOFF_V, LENGTH_S, healthy_v, weak_v

LATEST_S, EARLIEST_S = 15, 60
"""How long after and before a jar truly reaches its cutoff the disconnect may come."""
NOISE_V, SPREAD_V = 0.0008, 0.005
"""Per cell, and each one standard deviation: of a reading, and between jars."""
FLOAT_V, CAPACITY_AH = 2.27, 24


@dataclass
class Result:
    """Times count from the start of the outage."""

    draw: object
    cutoff_s: int | None
    signal_s: int | None = None
    disconnect_s: int | None = None
    story: list = field(default_factory=list)

    @property
    def verdict(self):
        if self.cutoff_s is None:
            return "right" if self.signal_s is None and self.disconnect_s is None else "dropped"
        if self.disconnect_s is None or self.disconnect_s > self.cutoff_s + LATEST_S:
            return "late"
        return "early" if self.disconnect_s < self.cutoff_s - EARLIEST_S else "right"


class Channels:
    """The jars' channels and, last, the string's."""

    def __init__(self, draw, random, whole_string):
        self._draw, self._gauss, self._last_v = draw, random.gauss, None
        self._string_noise = draw.jars if whole_string else draw.jars**0.5
        on_string = draw.place == "string"
        self._faulty = draw.jars if on_string else draw.jar - 1
        self._size_v = draw.size_v * draw.cells * (draw.jars if on_string and whole_string else 1)

    def read(self, time_s, true_v):
        draw, gauss, index = self._draw, self._gauss, self._faulty
        noise_v = NOISE_V * draw.cells
        read_v = [gauss(jar_v, noise_v) for jar_v in true_v]
        read_v.append(gauss(sum(true_v) * draw.string_gain, noise_v * self._string_noise))
        if time_s < draw.from_s or draw.fault == "none":
            self._last_v = read_v[index]
        elif draw.fault in ("missing", "frozen"):
            read_v[index] = self._last_v if draw.fault == "frozen" else None
        else:
            error_v = self._size_v * (1 if "step" in draw.fault else time_s - draw.from_s)
            read_v[index] += error_v
            if "wire" in draw.fault:
                read_v[index + 1] -= error_v
        return read_v


def play(draw, *, whole_string=False, tell=False, table=False):
    """`whole_string` scales the string channel's noise and fault by all of the string's cells."""
    random = Random(f"readings {draw.seed}")
    offsets_v = [random.gauss(0, SPREAD_V) for _ in range(draw.jars)]
    curves_v = [healthy_v(draw)] * draw.jars
    result = Result(draw, None)
    if draw.weak_jar:
        curve_v = curves_v[draw.weak_jar - 1] = weak_v(draw)
        limit_v = CUTOFF_V - offsets_v[draw.weak_jar - 1]
        result.cutoff_s = next(time_s for time_s, v in enumerate(curve_v) if v <= limit_v)
    channels, cabinet = Channels(draw, random, whole_string), _Cabinet(draw)
    for time_s in range(-draw.float_s, LENGTH_S):
        true_v = [
            draw.cells * (offset_v + (FLOAT_V if time_s < 0 else curve_v[time_s]))
            for curve_v, offset_v in zip(curves_v, offsets_v, strict=True)
        ]
        read_v = channels.read(time_s, true_v)
        rate_c = random.gauss(0.0005, 0.0001) if time_s < 0 else random.gauss(-draw.rate_c, 0.001)
        relays, events = cabinet.step(read_v, rate_c * CAPACITY_AH, mains=time_s < 0)
        if table:
            result.story.append((time_s, _row(draw, true_v, read_v)))
        if tell:
            result.story += [(time_s, f"{event.kind} {event.message}") for event in events]
        if relays.shutdown and result.signal_s is None:
            result.signal_s = time_s
        if relays.disconnect:
            result.disconnect_s = time_s
            break
    return result


class _Cabinet:
    """A gate and a controller with default settings, on a network that loses nothing."""

    def __init__(self, draw):
        profile = {"cells": draw.cells, "capacity_ah": CAPACITY_AH}
        spec = make_spec(profile, {"strings": {"a": draw.jars}})
        self._gate, self._cabinet = product.Gate(spec, "boot", None), product.Cabinet(spec, 0.0)
        self._settings_id, self._jar_c, self._seq = spec.fingerprint(), [25.0] * draw.jars, 0

    def step(self, read_v, current_a, *, mains):
        self._seq += 1
        gate, now_s, events = self._gate, float(self._seq), []
        now = product.Now(now_s, EPOCH + timedelta(seconds=now_s))
        string = product.StringFrame(
            id="a", current_a=current_a, voltage_v=read_v[-1], jar_v=read_v[:-1], jar_c=self._jar_c
        )
        frame = product.Frame(
            boot_id="boot",
            seq=self._seq,
            uptime_s=now_s,
            time=now.wall,
            mains=mains,
            ambient_c=25.0,
            strings=[string],
            settings_id=self._settings_id,
        )
        posts, _ = product.unpack(self._cabinet.on_frame(gate.observe(frame, now_s), now))
        for leaf, message in posts:
            if leaf is product.Leaf.SHUTDOWN:
                gate.take_order(message, now_s)
            elif leaf is product.Leaf.STATE:
                gate.take_heartbeat(product.Answers(boot_id="boot", seq=message.seq), now_s)
            elif leaf is product.Leaf.EVENT:
                events.append(message)
        return gate.relays(now_s), events


def _row(draw, true_v, read_v):
    """True and read volts of the weak jar, the fault's jar and its neighbour, and the string."""
    shown = sorted({draw.weak_jar or draw.jar, draw.jar, draw.jar % draw.jars + 1})
    columns = [(f"jar {jar}", true_v[jar - 1], read_v[jar - 1]) for jar in shown]
    return "   ".join(
        f"{name} {real_v:.3f} reads {'nothing' if seen_v is None else f'{seen_v:.3f}'}"
        for name, real_v, seen_v in [*columns, ("string", sum(true_v), read_v[-1])]
    )
