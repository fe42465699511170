"""Cabinets, frames and readings, made by hand."""

from jarwatch_protection.frame_check import check_frame
from jarwatch_schemas.messages import Frame, Quality, StringFrame, StringQuality, UpsReport
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.model import CabinetSettings, CabinetSpec

SUM = object()


def make_spec(jars=4, profile=None, **settings):
    """A cabinet of 24 Ah jars. `profile` holds the fields that differ."""
    settings.setdefault("strings", {"a": jars})
    return CabinetSpec(
        site="hq",
        name="ups1",
        settings=CabinetSettings(battery="test", **settings),
        profile=Profile(**{"cells": 6, "capacity_ah": 24, **(profile or {})}),
    )


def make_string(jar_v, current_a, *, name="a", voltage_v=SUM, jar_c=25.0):
    if voltage_v is SUM:
        voltage_v = sum(jar_v)
    if not isinstance(jar_c, list):
        jar_c = [jar_c] * len(jar_v)
    return StringFrame(id=name, current_a=current_a, voltage_v=voltage_v, jar_v=jar_v, jar_c=jar_c)


def make_frame(uptime_s, jar_v=None, current_a=0.0, *, voltage_v=SUM, jar_c=25.0, **fields):
    """A frame of one string, unless `strings` is given. Its `seq` follows `uptime_s`."""
    if "strings" not in fields:
        fields["strings"] = [make_string(jar_v, current_a, voltage_v=voltage_v, jar_c=jar_c)]
    return Frame(**{"boot_id": "b1", "seq": int(uptime_s), "uptime_s": uptime_s, **fields})


def ups_frame(uptime_s, voltage_v, current_a=0.0, *, mains=True, fitted=True, **report):
    """A frame of a cabinet that only its UPS measures. Without `fitted`, it has no sensors."""
    quality = StringQuality(
        jar_v=Quality(fitted=False),
        voltage_v=Quality(fitted=fitted),
        current_a=Quality(fitted=fitted, estimated=fitted),
    )
    string = StringFrame(id="a", current_a=current_a, voltage_v=voltage_v, quality=quality)
    return make_frame(uptime_s, strings=[string], mains=mains, ups=UpsReport(**report))


def readings(spec, frames):
    reading = None
    for frame in frames:
        reading = check_frame(spec, frame, frame.uptime_s, reading)
        yield reading


def last_reading(spec, frames):
    return list(readings(spec, frames))[-1]
