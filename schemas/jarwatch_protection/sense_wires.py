"""Find loose sense wires, and take their shift out. Voltages are per cell; jars count from 0.

Two neighbours share the wire between them. If it is loose, one reads too high and the other as
much too low, so only their sum is true. A wire is found loose when
- one of the two rose while the other fell, in a step or slowly under load, or
- they mirror each other about their peers, or
- there are no peers, and one reads more than a jar under load can.
Under load, one of the two is then taken to be as good as its peers, and the other gets the rest of
their sum. Otherwise the shift stays as it was found.
"""

from collections.abc import Mapping, Sequence
from statistics import median_high, median_low
from typing import NamedTuple

from jarwatch_protection import thresholds as t
from jarwatch_protection.limits import clamp
from jarwatch_protection.scans import Load, is_steady, known, peer_level_v

Pair = tuple[float, float]


class Creep(NamedTuple):
    """Two neighbours' readings when they last moved the same way."""

    read_v: Pair
    rate_c: float
    depth: float
    age_s: float = 0.0
    shift_v: float = 0.0
    """How far their wire has crept in this discharge."""
    first_v: float = 0.0
    """Half of their difference when they were first seen under load."""


class Wires(NamedTuple):
    """All that is known about one string's sense wires after a scan."""

    jars_v: Sequence[float | None] = ()
    """With the shifts taken out."""
    was_v: Sequence[float | None] = ()
    """The same, of the last scan that no load step disturbed."""
    shifts_v: Mapping[int, float] = {}
    """By the first jar of each loose wire: how much too high that jar reads."""
    worst_v: float | None = None
    """The lowest that a jar may be at, if a shift is misjudged."""
    peer_offsets_v: Mapping[int, float] = {}
    """How much better than their peers some jars have shown themselves, in this discharge."""
    creeps: Mapping[int, Creep] = {}
    has_stepped: bool = False
    """A wire that steps again may also step unseen, so its steps no longer add up to its shift."""


def may_be_loose(before: Wires, read_v: Sequence[float | None]) -> bool:
    """Jars that read alike need no check. Two do, so that a creep is followed from its start."""
    if before.shifts_v or len(read_v) == 2:
        return True
    return len(read_v) > 1 and _spread_v(read_v) >= t.WIRE_V_PER_CELL


def check_wires(
    before: Wires,
    read_v: Sequence[float | None],
    load: Load,
    jar_c: Sequence[float | None],
    *,
    adds_up: bool | None,
    noise_v: float = 0.0,
) -> Wires:
    """`adds_up` is None with no string to say. If false, a channel may be faulty instead."""
    spread_v = _spread_v(read_v)
    was_v = before.was_v if load.dt_s <= t.COMPARABLE_S else ()
    undisturbed = adds_up or load.has_settled or not load.unsteady_for_s
    # Across a load step, one faulty channel can look like two that have parted.
    comparable = undisturbed and (adds_up is not False or before.was_v == before.jars_v)
    shifts_v = _follow_steps(before.shifts_v, was_v if comparable else (), read_v, load)
    jars_v, worst_v = _without(shifts_v, read_v), None
    stepped = shifts_v != before.shifts_v
    followed = load.discharging and was_v and not (stepped and before.has_stepped)
    has_stepped = stepped or before.has_stepped
    if shifts_v and undisturbed and not followed and spread_v < _spread_v(jars_v):
        shifts_v, jars_v = {}, list(read_v)  # The wire was tightened, and that was not seen.
    # The readings are suddenly level, and only the shift parts the jars. So the wire had come
    # loose unseen and is now tight, or it was never loose.
    sudden = stepped or _spread_v(before.jars_v) < t.PEERS_V_PER_CELL
    if sudden and spread_v < t.PEERS_V_PER_CELL and _spread_v(jars_v) > t.WIRE_ON_CHARGE_V_PER_CELL:
        return Wires(read_v, read_v)
    if adds_up is False:
        was_v = jars_v if undisturbed else was_v
        return before._replace(
            jars_v=jars_v, was_v=was_v, shifts_v=shifts_v, has_stepped=has_stepped
        )

    creeps = {} if undisturbed else dict(before.creeps)
    offsets_v = _peer_offsets_v(before.peer_offsets_v, jars_v, load, jar_c)
    for first, (one_v, other_v) in _suspects(jars_v, shifts_v, load):
        shift_v = old_v = shifts_v.get(first)
        if old_v is None and (first - 1 in shifts_v or first + 1 in shifts_v):
            continue
        pair_v = one_v + (old_v or 0.0), other_v - (old_v or 0.0)
        if load.discharging and undisturbed:
            creep = before.creeps.get(first) if old_v == before.shifts_v.get(first) else None
            creeps[first], crept_v = _follow_creep(creep, pair_v, load, old_v is not None, noise_v)
            shift_v = (old_v or 0.0) + crept_v if crept_v else old_v
        peers_v = sorted(filter(None, [*jars_v[:first], *jars_v[first + 2 :]]))
        if peers_v:
            offset_v = offsets_v.get(first, 0.0), offsets_v.get(first + 1, 0.0)
            shift_v = _by_peers_v(shift_v, pair_v, offset_v, peers_v, load)
        else:
            shift_v = _without_peers_v(shift_v, pair_v, load)
        if shift_v is None:
            shifts_v.pop(first, None)
            if peers_v and median_low(peers_v) - max(pair_v) > t.PEERS_V_PER_CELL:
                worst_v = sum(pair_v) - median_low(peers_v)  # Or one weak jar, and a loose wire.
            continue
        shifts_v[first] = shift_v
        if peers_v and abs(shift_v) < t.WIRE_ON_CHARGE_V_PER_CELL:
            worst_v = min(pair_v)  # One jar may really be that much better than its peers.
        elif not peers_v and first in creeps and creeps[first].shift_v:
            worst_v = min(one_v, other_v) - abs(shift_v)  # Nothing shows which of the two fell.
    if not load.discharging:
        # It may creep on while mains is back. The next load then counts as a load step.
        creeps = {n: c._replace(rate_c=0.0) for n, c in before.creeps.items() if n in shifts_v}
    jars_v = _without(shifts_v, read_v)
    was_v = jars_v if undisturbed else was_v
    return Wires(jars_v, was_v, shifts_v, worst_v, offsets_v, creeps, has_stepped)


def unseen_shift_v(wires: Wires, load: Load) -> float:
    """How far the lowest jar may read too low through a wire that is not yet known to be loose."""
    jars_v = wires.jars_v
    if None in jars_v or len(jars_v) < 2:
        return 0.0
    if len(jars_v) == 2:
        crept_v = abs(wires.creeps[0].shift_v) if wires.creeps else 0.0
        usual_v = t.REST_V_PER_CELL - t.LEAST_SAG_V_PER_C * min(load.rate_c, t.SAG_UP_TO_C)
        usual_v -= t.LEAST_FALL_V_PER_DEPTH * load.depth
        shift_v = max(crept_v, max(known(jars_v)) - usual_v)
        return t.RISE_V_PER_CELL + (_spread_v(jars_v) if wires.shifts_v else shift_v)
    known_v = known(jars_v)
    lowest = known_v.index(min(known_v))
    excess_v = max(known_v[max(lowest - 1, 0) : lowest + 2]) - median_low(known_v)
    return clamp(excess_v, 0.0, t.WIRE_V_PER_CELL)


def _spread_v(jars_v: Sequence[float | None]) -> float:
    known_v = known(jars_v)
    return max(known_v) - min(known_v) if known_v else 0.0


def _without(shifts_v: Mapping[int, float], read_v: Sequence[float | None]) -> list[float | None]:
    jars_v = list(read_v)
    for first, shift_v in shifts_v.items():
        for jar, sign in ((first, -1), (first + 1, 1)):
            if (v := jars_v[jar]) is not None:
                jars_v[jar] = v + sign * shift_v
    return jars_v


def _suspects(
    jars_v: Sequence[float | None], shifts_v: Mapping[int, float], load: Load
) -> list[tuple[int, Pair]]:
    """The loose wires, and those of the lowest and the highest jar. Best mirrored first."""
    firsts, known_v = set(shifts_v), known(jars_v)
    if known_v and (load.discharging or _spread_v(jars_v) > t.WIRE_ON_CHARGE_V_PER_CELL):
        for jar in jars_v.index(min(known_v)), jars_v.index(max(known_v)):
            firsts |= {first for first in (jar - 1, jar) if 0 <= first < len(jars_v) - 1}
    pairs = [
        (first, (one_v, other_v))
        for first in firsts
        if (one_v := jars_v[first]) is not None and (other_v := jars_v[first + 1]) is not None
    ]
    level_v = (peer_level_v(jars_v) or 0.0) if pairs else 0.0
    return sorted(pairs, key=lambda pair: abs(sum(pair[1]) - 2 * level_v))


def _follow_steps(
    shifts_v: Mapping[int, float],
    was_v: Sequence[float | None],
    read_v: Sequence[float | None],
    load: Load,
) -> dict[int, float]:
    """Real neighbours do not step in opposite directions. A step back ends a shift."""
    gradual = load.dt_s > t.REBOUND_S[1] and not load.discharging  # As jars do part on charge.
    least_v = t.WIRE_ON_CHARGE_V_PER_CELL if gradual else t.WIRE_V_PER_CELL
    found_v, now_v = dict(shifts_v), _without(shifts_v, read_v)
    pairs = zip(now_v, was_v, strict=False)
    moves_v = [0.0 if now is None or was is None else now - was for now, was in pairs]
    for first in range(len(moves_v) - 1 if max(moves_v, default=0.0) >= least_v / 2 else 0):
        rose_v, fell_v = moves_v[first], -moves_v[first + 1]
        if abs(rose_v) >= least_v and _mirror(rose_v, fell_v) and _mirror(fell_v, rose_v):
            step_v, old_v = (rose_v + fell_v) / 2, found_v.pop(first, 0.0)
            moves_v[first + 1] += step_v
            if abs(old_v + step_v) >= max(t.WIRE_V_PER_CELL, abs(old_v) / 4):
                found_v[first] = old_v + step_v
    return found_v


def _mirror(rose_v: float, fell_v: float) -> bool:
    return rose_v * fell_v > 0 and abs(fell_v) >= t.MIRROR_SHARE * abs(rose_v)


def _follow_creep(
    creep: Creep | None, pair_v: Pair, load: Load, loose: bool, noise_v: float
) -> tuple[Creep, float]:
    """Gives the change of the shift. Under the same load, one rose while the other fell."""
    so_far = (creep.shift_v, creep.first_v) if creep else (0.0, (pair_v[0] - pair_v[1]) / 2)
    fresh = Creep(pair_v, load.rate_c, load.depth, 0.0, *so_far)
    if creep is None or creep.age_s + load.dt_s > t.COMPARABLE_S:
        return fresh, 0.0
    first_v, second_v = pair_v[0] - creep.read_v[0], pair_v[1] - creep.read_v[1]
    # After its first dip a loaded jar must fall. To stay level is then to rise.
    due_v = t.LEAST_FALL_V_PER_DEPTH * max(load.depth - max(creep.depth, t.DIP_DEPTH), 0.0)
    rose_v, fell_v = max(first_v, second_v) + due_v, -min(first_v, second_v) - due_v
    if loose and creep.shift_v and load.unsteady_for_s and not is_steady(creep.rate_c, load.rate_c):
        # A load step hides how far it has crept, so the two stay as far apart as they were.
        parted_v = (first_v - second_v) / 2
        return fresh._replace(shift_v=creep.shift_v + parted_v), parted_v
    # Both rise as they recover from the first dip. That must not hide a later fall of one.
    if rose_v <= 0 or (fell_v < 0 and is_steady(creep.rate_c, load.rate_c)):
        return fresh, 0.0
    comparable = load.rate_c > creep.rate_c or is_steady(creep.rate_c, load.rate_c)
    if not (
        comparable
        and rose_v > max(t.RISE_V_PER_CELL, t.NOISE_LIMIT * noise_v)
        and _mirror(rose_v, fell_v)
    ):
        return creep._replace(age_s=creep.age_s + load.dt_s), 0.0
    # The one that rose has really fallen as a healthy jar does, and no more than the other.
    usual_v = t.USUAL_FALL_V_PER_DEPTH * (load.depth - creep.depth) - due_v
    crept_v = rose_v + min(usual_v, (fell_v - rose_v) / 2)
    total_v = creep.shift_v + (crept_v if first_v > 0 else -crept_v)
    found_v = total_v if abs(total_v) >= t.WIRE_V_PER_CELL else 0.0
    if found_v * creep.first_v > 0:
        found_v += creep.first_v  # It may have crept in the same way before.
    return fresh._replace(shift_v=total_v), total_v - creep.shift_v if loose else found_v


def _by_peers_v(
    shift_v: float | None, pair_v: Pair, offsets_v: Pair, peers_v: Sequence[float], load: Load
) -> float | None:
    """Each of the two gives a figure for the shift, if it is really as good as its peers."""
    first_v, second_v = pair_v[0] - offsets_v[0], pair_v[1] - offsets_v[1]
    low_v, high_v = median_low(peers_v), median_high(peers_v)
    level_v = max(low_v, (first_v + second_v) / 2)
    figures_v = first_v - level_v, level_v - second_v
    excess_v, deficit_v = max(first_v, second_v) - high_v, high_v - min(first_v, second_v)
    least_v = t.PEERS_V_PER_CELL if load.discharging else t.WIRE_ON_CHARGE_V_PER_CELL
    if excess_v >= least_v and _mirror(excess_v, deficit_v):
        return min(figures_v, key=abs)
    if shift_v is None:
        return None
    near_v = t.WIRE_V_PER_CELL / 2
    if not load.discharging:
        # One of the two may be weak, and so far from its peers. The other then shows a repair.
        repaired = any(abs(v - peer_v) < near_v for v in pair_v for peer_v in (low_v, level_v))
        return None if repaired else shift_v
    if max(map(abs, figures_v)) < near_v:
        return None
    return min(figures_v, key=lambda v: abs(v - shift_v))


def _without_peers_v(shift_v: float | None, pair_v: Pair, load: Load) -> float | None:
    """Even the two out if one would be too high for a jar."""
    half_v, highest_v = (pair_v[0] - pair_v[1]) / 2, load.usual_highest_v
    mean_v, left_v = sum(pair_v) / 2, abs(half_v - (shift_v or 0.0))
    too_high = mean_v <= min(highest_v, t.OPEN_CELL_V_PER_CELL) and mean_v + left_v > highest_v
    return half_v if too_high and left_v >= t.PEERS_V_PER_CELL else shift_v


def _peer_offsets_v(
    before_v: Mapping[int, float],
    jars_v: Sequence[float | None],
    load: Load,
    jar_c: Sequence[float | None],
) -> Mapping[int, float]:
    """A new or warm jar reads above its peers. When its neighbour fails, that is no loose wire."""
    if not load.discharging or (level_v := peer_level_v(jars_v)) is None:
        return {}
    offsets_v, usual_c = {}, peer_level_v(jar_c) or 0.0
    for jar, v in enumerate(jars_v):
        if v is None or v - level_v < t.WIRE_V_PER_CELL / 2 or v > load.usual_highest_v:
            continue
        near_v = min(n for n in jars_v[max(jar - 1, 0) : jar + 2] if n is not None)
        unmirrored_v = v - level_v - max(level_v - near_v, 0.0) if not load.unsteady_for_s else 0.0
        warm_v = t.MOST_RISE_V_PER_C_AND_DEGREE * load.rate_c * ((jar_c[jar] or usual_c) - usual_c)
        offsets_v[jar] = min(max(before_v.get(jar, 0.0), unmirrored_v, warm_v), v - level_v)
    return offsets_v
