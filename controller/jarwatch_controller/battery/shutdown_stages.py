"""Shutdown stages: when some servers stop before the others, and when they start again.

THEORY OF OPERATION

A stage is the servers of one NUT user. It moves no relay, so its servers keep their power, and no
power cycle starts them again. They must be woken.

    running ──▶ signalled ──▶ waiting ──▶ waking ──▶ running

Each `step` takes the first row that holds:

    phase       what holds                                                  next phase
    any         the whole cabinet is signalled                              signalled
    any         an outage has reached one of the stage's limits             signalled
    signalled   the outage is over                                          waiting
    waiting     the servers have had time to halt, mains is steady, and     waking
                the battery has recovered
    waking      mains or the load's supply has gone again                   waiting
    waking      they have been woken for `WAKE_FOR_S`                       running

The signal lasts for the whole outage, although the smaller load makes the runtime longer again. It
ends with the outage, so a server that starts on mains is never stopped. In the next outage, the
limits apply from the beginning.

Only a live frame that shows an outage can reach a limit. A test is no outage, and a value that is
not known reaches no limit. All times are battery time.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from jarwatch_protection.thresholds import SHORTEST_SHUTDOWN_S
from jarwatch_protection.timers import has_lasted, held_for
from jarwatch_schemas.messages import StagePhase
from jarwatch_schemas.site.integrations import NutUser
from jarwatch_schemas.site.model import CabinetSettings

WAKE_FOR_S = 300.0
"""A server that is still halting ignores Wake-on-LAN, so it is repeated for this long."""
_FORGET_AFTER_S = 900.0
"""After a gap this long in the frames, an outage counts as a new one."""
_MARGIN_PCT, _MARGIN_OF_LEAD = 10.0, 1.5
"""How far the battery must be above a stage's limits before its servers are woken. Without this,
a short outage would stop them again while they start."""


class Situation(NamedTuple):
    """What one frame shows. What is not known is None."""

    time_s: float
    dt_s: float
    """0 for the first frame after a restart."""
    wall: datetime
    """Used only as a label."""
    outage: bool | None
    """None if there was one, and this frame does not show whether it goes on."""
    load_is_on: bool = True
    cabinet_signal: str | None = None
    """The reason, while all servers of the cabinet must shut down."""
    soc_pct: float | None = None
    runtime_s: float | None = None
    """A low estimate."""
    charged: bool = False
    """The battery takes no more charge."""


@dataclass(frozen=True, slots=True)
class Progress:
    """The state of one stage. It is saved."""

    phase: StagePhase = StagePhase.RUNNING
    reason: str | None = None
    since: datetime | None = None
    signalled_s: float = 0.0
    low_for_s: float | None = None
    """For how long the charge or the runtime has been down to its limit."""
    waking_for_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Stages:
    """The state of all stages of one cabinet. It is saved."""

    time_s: float = 0.0
    outage_began_s: float | None = None
    steady_for_s: float | None = None
    """For how long there has been mains, with the load on."""
    users: dict[str, Progress] = field(default_factory=dict)


def step(
    before: Stages, now: Situation, users: dict[str, NutUser], cabinet: CabinetSettings
) -> Stages:
    """Advance every stage by one frame."""
    began_s = before.outage_began_s
    if now.outage is False or now.time_s - before.time_s >= _FORGET_AFTER_S:
        began_s = None
    steady = now.outage is False and now.load_is_on
    timers = Stages(
        time_s=now.time_s,
        outage_began_s=now.time_s if now.outage and began_s is None else began_s,
        steady_for_s=held_for(before.steady_for_s, steady, now.dt_s),
    )
    return replace(
        timers,
        users={
            name: _step_one(before.users.get(name, Progress()), timers, now, user, cabinet)
            for name, user in users.items()
        },
    )


def _step_one(
    stage: Progress, timers: Stages, now: Situation, user: NutUser, cabinet: CabinetSettings
) -> Progress:
    """The table at the top of this file, row by row."""
    low = _why_low(now, user, cabinet) if now.outage else None
    stage = replace(stage, low_for_s=held_for(stage.low_for_s, low, now.dt_s))
    confirmed_low = low if has_lasted(stage.low_for_s, cabinet.confirm_s) else None
    if reason := now.cabinet_signal or _why_too_long(timers, now, user) or confirmed_low:
        if stage.phase is StagePhase.SIGNALLED:
            return stage
        return Progress(StagePhase.SIGNALLED, reason, now.wall, now.time_s)
    match stage.phase:
        case StagePhase.SIGNALLED if now.outage is False:
            return replace(stage, phase=StagePhase.WAITING)
        case StagePhase.WAITING if _may_wake(stage, timers, now, user, cabinet):
            return replace(stage, phase=StagePhase.WAKING, waking_for_s=0.0)
        case StagePhase.WAKING if timers.steady_for_s is None:
            return replace(stage, phase=StagePhase.WAITING)
        case StagePhase.WAKING if stage.waking_for_s >= WAKE_FOR_S:
            return Progress()
        case StagePhase.WAKING:
            return replace(stage, waking_for_s=stage.waking_for_s + now.dt_s)
    return stage


def _why_too_long(timers: Stages, now: Situation, user: NutUser) -> str | None:
    if not now.outage or timers.outage_began_s is None or user.shutdown_after_s is None:
        return None
    lasted_s = now.time_s - timers.outage_began_s
    return f"the outage has lasted {lasted_s:.0f} s" if lasted_s >= user.shutdown_after_s else None


def _why_low(now: Situation, user: NutUser, cabinet: CabinetSettings) -> str | None:
    if user.shutdown_at_pct and now.soc_pct is not None and now.soc_pct <= user.shutdown_at_pct:
        return f"the charge is down to {now.soc_pct:.0f}%"
    if user.shutdown_lead_s and now.runtime_s is not None:
        # Add the time that it takes to confirm this, so that servers get the whole warning time.
        delay_s = cabinet.confirm_s + 2 * min(now.dt_s, cabinet.stale_after_s)
        if now.runtime_s <= user.shutdown_lead_s + delay_s:
            return f"the runtime is down to {now.runtime_s:.0f} s"
    return None


def _may_wake(
    stage: Progress, timers: Stages, now: Situation, user: NutUser, cabinet: CabinetSettings
) -> bool:
    halted = now.time_s - stage.signalled_s >= max(cabinet.shutdown_lead_s, SHORTEST_SHUTDOWN_S)
    if not (halted and has_lasted(timers.steady_for_s, cabinet.restore_delay_s)):
        return False
    # A worn or unmeasured battery may never show the figures, and the servers must still start.
    if now.charged or has_lasted(timers.steady_for_s, cabinet.restore_timeout_s):
        return True
    needed_pct = user.wake_at_pct
    if user.shutdown_at_pct:
        needed_pct = max(needed_pct, user.shutdown_at_pct + _MARGIN_PCT)
    needed_s = _MARGIN_OF_LEAD * (user.shutdown_lead_s or 0.0)
    return (now.soc_pct or 0.0) >= needed_pct and (now.runtime_s or 0.0) >= needed_s
