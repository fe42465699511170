"""Give the demo's controller a simulated past: baselines, a test, a register and two years."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import partial

import numpy as np

from jarwatch_controller.battery.health import Health, HealthReport
from jarwatch_controller.battery.health.string_monitor import StringHealthMemory
from jarwatch_controller.battery.monitor import Monitor
from jarwatch_controller.cabinet.ups.logic import UpsLogic
from jarwatch_controller.life.database import LifeFile
from jarwatch_controller.life.recorder import LifeRecorder
from jarwatch_controller.life.register import Entry
from jarwatch_controller.life.trend import HEALTH, MEASURED, StoredDay, to_day
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.commands import DAY_S
from jarwatch_schemas.messages import LastTest
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_simulator.demo.cabinets import PLANS, TEST_HOUR, DemoCabinet, DemoUps
from jarwatch_simulator.demo.past import DAYS, StringPast
from jarwatch_simulator.plant import Plant

_TEST = [(True, 2.5)] * 3 + [(False, 2.5)] * 3 + [(False, 60.0), (False, 2.5)] + [(True, 2.5)] * 4
"""For each frame of a test: whether there is mains, and the time since the frame before."""

Pasts = Mapping[str, StringPast]


def give_past(controller: Controller, cabinets: Sequence[DemoCabinet]) -> "asyncio.Future[None]":
    """Call this before the first frame. The result is done when the days are in the life file.

    They are written while the demo starts. Only the first cabinet of each plan has a past, so that
    a large fleet starts no later than a small one.
    """
    for each in controller.cabinets.values():
        if isinstance(each.logic, UpsLogic):
            _give_last_test(each.logic)
    aged = []
    for ups in cabinets[: len(PLANS)]:
        if isinstance(ups, DemoUps):
            cabinet = controller.cabinets[ups.name]
            pasts = {string: StringPast(ups, string) for string in ups.plant.jars}
            for string, past in pasts.items():
                past.age(ups.plant.jars[string], DAYS)
            assert cabinet.logic.monitor is not None
            health = cabinet.logic.monitor.health = _tested_health(cabinet.spec, ups, pasts)
            aged.append((ups, pasts, health.report()))
    [life] = [each for each in controller.integrations if isinstance(each, LifeRecorder)]
    return life.disk.submit(partial(_write, life.file, aged))


def _give_last_test(logic: UpsLogic) -> None:
    """It was in the schedule's latest hour, so the next one is not due while the demo plays."""
    day = (datetime.now(UTC) - timedelta(hours=TEST_HOUR)).date()
    at = logic.control.tested_at = datetime.combine(day, time(TEST_HOUR), UTC)
    message = "A simulated test, before the demo started"
    logic.control.last_test = LastTest(time=at, result="passed", message=message)


def _tested_health(spec: CabinetSpec, ups: DemoUps, pasts: Pasts) -> Health:
    """What the real health logic learns from a test when new, after a replacement, and today.

    So the demo's first outage continues the trend, and does not become the baseline.
    """
    monitor = Monitor(spec)
    replacements = {day for past in pasts.values() for day in past.replaced.values()}
    for day in sorted({0, *replacements, DAYS}):
        plant = ups.new_plant()
        for string, past in pasts.items():
            past.age(plant.jars[string], day)
            for jar in (jar for jar, replaced in past.replaced.items() if replaced == day):
                monitor.replace_jar(string, jar)
        _test(monitor, plant, day * DAY_S)
        # One light test is too little for a baseline that is taken by itself.
        for new in monitor.health.report().jars:
            if new.resistance_mohm and pasts[new.string].replaced.get(new.jar, 0) == day:
                monitor.health.set_baseline(new.string, new.jar, new.resistance_mohm)
    memory = monitor.health.memory()
    learnt = {
        name: StringHealthMemory(resistance=string.resistance, life=string.life)
        for name, string in memory.strings.items()
    }
    return Health(spec, replace(memory, strings=learnt))


def _test(monitor: Monitor, plant: Plant, start_s: float) -> None:
    for mains, dt_s in _TEST:
        plant.mains = mains
        plant.step(dt_s)
        time_s = start_s + plant.time_s
        monitor.observe(plant.scan(noise=False).as_frame(time_s), time_s)


def _write(file: LifeFile, aged: Sequence[tuple[DemoUps, Pasts, HealthReport]]) -> None:
    first_day = datetime.now(UTC).date() - timedelta(days=DAYS)
    for ups, pasts, report in aged:
        for string, past in pasts.items():
            file.put_days(ups.name, string, _days(past, string, report, first_day))
            file.enter(_entries(ups, string, past, first_day))


def _days(past: StringPast, string: str, report: HealthReport, first_day: date) -> list[StoredDay]:
    jars = [jar for jar in report.jars if jar.string == string]
    factors = past.tested_factors([1 + (jar.resistance_rise_pct or 0.0) / 100 for jar in jars])
    [scale_mohm] = [each.resistance_scale_mohm for each in report.strings if each.id == string]
    baselines = [jar.resistance_baseline_mohm for jar in jars]
    of_jars = {
        "resistance_mohm": factors * np.array(baselines, float),
        "resistance_rise_pct": 100 * (factors - 1),
        "capacity_pct": past.capacities_pct(factors),
    }
    measured = MEASURED.pack_days(DAYS, len(jars), *past.readings(factors))
    health = HEALTH.pack_days(DAYS, len(jars), {"resistance_scale_mohm": scale_mohm}, of_jars)
    days = enumerate(zip(measured, health, strict=True), to_day(first_day))
    return [StoredDay(day, *parts, simulated=True) for day, parts in days]


def _entries(ups: DemoUps, string: str, past: StringPast, first_day: date) -> list[Entry]:
    entries = []
    for jar in range(1, len(ups.plant.jars[string]) + 1):
        first = Entry(
            cabinet=ups.name,
            string=string,
            jar=jar,
            model=f"Simulated 12 V {ups.profile.capacity_ah:g} Ah",
            serial=f"SIM-{ups.name}-{string}{jar:02}".upper(),
            fitted_on=first_day,
        )
        if jar in past.replaced:
            day = first_day + timedelta(days=past.replaced[jar])
            entries.append(first.model_copy(update={"removed_on": day}))
            first = first.model_copy(update={"serial": f"{first.serial}-2", "fitted_on": day})
        entries.append(first)
    return entries
