"""Seeded days of faults, loads and commands. The simulator's graph judges every relay move."""

from collections import Counter
from itertools import combinations
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jarwatch_simulator.switched_bank.netlist import Contact, is_shorted, load_emf_v
from tests.support.bank import Loop, bank_spec

SIXES, TWELVES = range(1, 6), range(6, 11)
RATED_V = {**dict.fromkeys(SIXES, 6), **dict.fromkeys(TWELVES, 12)}
EMF_V = {number: rated_v + number / 50 for number, rated_v in RATED_V.items()}
LOPSIDED = {1: [0], 2: [6], 3: [0, 6], 4: [0, 6], 5: [6], 6: [0], 7: [0]}
FOR_24_V = {**{n: [0, 6, 12, 18] for n in (1, 2, 3, 4)}, **{n: [0, 12] for n in TWELVES}}
SPECS = [
    bank_spec(),
    bank_spec(active="low", min_legs=1, dwell_s=0),
    bank_spec(LOPSIDED, min_legs=1),
    bank_spec(FOR_24_V, load_v=24),
]


def judged(spec, relays):
    """Whether these relays make a short, and whether they feed the load."""
    contacts = [Contact.of(name, RATED_V) for name in relays]
    return is_shorted(contacts, EMF_V), load_emf_v(contacts, EMF_V, spec.bank.settings.load_v) > 0


@pytest.mark.parametrize(
    ("relays", "shorted", "fed"),
    [
        (["5.load0", "4.load6", "6.load0", "10.load0", "1.charge", "8.charge"], False, True),
        (["5.load0", "1.load0", "4.load6"], False, True),
        (["5.load0", "4.load0"], False, False),
        (["4.load6", "8.charge"], False, False),
        (["5.load0", "5.load6"], True, False),
        (["5.load0", "4.load6", "4.charge"], True, False),
        (["1.charge", "3.charge"], True, False),
    ],
)
def test_the_judge_knows_a_short_and_a_dropped_load(relays, shorted, fed):
    assert judged(SPECS[0], relays) == (shorted, fed)


@pytest.mark.slow
@pytest.mark.parametrize("spec", SPECS[2:], ids=["lopsided", "24 V"])
@given(data=st.data())
def test_whatever_the_rule_allows_is_safe_at_every_move(spec, data):
    bank = spec.bank

    def pattern():
        each = ([None, *(r for r in bank.relays.values() if r.battery == n)] for n in bank.profiles)
        return frozenset(filter(None, (data.draw(st.sampled_from(relays)) for relays in each)))

    closed = frozenset()
    for target in (pattern(), pattern(), pattern()):
        if bank.refusal(closed, target):
            continue
        must_feed = judged(spec, [relay.name for relay in closed])[1]
        while relay := bank.next_move(closed, target):
            closed ^= {relay}
            shorted, fed = judged(spec, [relay.name for relay in closed])
            assert not shorted
            assert fed or not must_feed
        assert closed == target


def test_every_short_of_up_to_three_relays_is_refused():
    spec = SPECS[0]
    shorts = [relays for relays in combinations(spec.bank.relays, 3) if judged(spec, relays)[0]]
    assert len(shorts) > 500
    assert all(spec.bank.refusal(frozenset(), spec.bank.pattern(relays)) for relays in shorts)


class Mischief:
    """Everything that may happen to a bank, short of its relays letting go by themselves."""

    def __init__(self, loop, random):
        self.loop, self.plant, self.random = loop, loop.plant, random
        self.numbers = list(loop.plant.jars)
        self.taken = Counter()
        self.jammed = []

    def strike(self):
        changes = [self.heat, self.heat, self.ruin, self.drain, self.load, self.manual, self.manual]
        changes += [
            self.order,
            self.deafen,
            self.glitch,
            self.glitch,
            self.jam,
            self.repair,
            self.repair,
        ]
        changes += [self.rearrange] * 4
        self.random.choice([*changes, self.restart, self.silence, self.mains])()

    def victim(self):
        return self.random.choice(sorted(self.loop.loaded) + self.numbers)

    def heat(self):
        self.plant.held_c[self.victim()] = self.random.choice([25.0, 46.0, 60.0])

    def ruin(self):
        self.plant.jars[self.victim()].shorted_cells = self.random.choice([0, 1, 2])

    def drain(self):
        self.plant.jars[self.victim()].soc = self.random.choice([0.0, 0.1, 0.95])

    def load(self):
        self.plant.load_a = self.random.choice([0.0, 0.3, 1.0, 2.5, 5.0])

    def mains(self):
        self.plant.mains = self.random.random() < 0.7

    def manual(self):
        load = self.random.sample(self.numbers, self.random.randint(1, 4))
        charging = self.random.sample(self.numbers, self.random.randint(0, 1))
        reply = self.loop.command("set_mode", mode="manual", load=load, charging=charging)
        self.taken["manual", reply.ok] += 1

    def order(self):
        relays = list(self.loop.spec.bank.relays)
        changed = self.random.sample(relays, self.random.randint(1, 3))
        kept = [relay for relay in sorted(self.loop.closed) if self.random.random() < 0.6]
        self.taken["order", self.loop.order(*kept, *changed) is None] += 1

    def rearrange(self):
        """Two orders in a row, each for one leg at random, so that nothing else hides a gap."""
        bank, random = self.loop.spec.bank, self.random
        for _ in range(2):
            leg = next(bank.legs({relay: (random.random(),) for relay in bank.relays.values()}))
            charging = bank.charge_relay(self.victim())
            self.loop.order(*(relay.name for relay in (*leg, charging)))

    def jam(self):
        """A relay's pin sticks where it is."""
        relays = self.loop.spec.settings.hardware.bank_relays
        relay = self.random.choice(sorted(self.loop.closed) * 3 + sorted(relays))
        name, pin = relays[relay].split(".")
        chip = self.loop.rig.chips[name]
        chip.shorted[pin] = chip.driven(pin)
        self.jammed.append(chip)
        self.rearrange()

    def deafen(self):
        chips = self.loop.rig.chips
        self.loop.rig.bus.nack(chips[self.random.choice(sorted(chips))])

    def glitch(self):
        """The bus fails in the middle of a change of relays."""
        bus = self.loop.rig.bus
        bus.after(self.random.uniform(0, 0.1), bus.refuse)
        bus.after(self.random.choice([0.11, 0.3, 3.0]), bus.release)
        self.rearrange()

    def repair(self):
        self.loop.rig.bus.release()
        while self.jammed:
            (chip := self.jammed.pop()).shorted.clear()
            for pin, coil in chip.coils.items():
                coil(chip.driven(pin))
        self.plant.held_c = dict.fromkeys(self.plant.held_c, 25.0)
        self.loop.command("set_mode", mode="automatic")

    def restart(self):
        self.random.choice([self.loop.restart_edge, self.loop.restart_controller])()
        self.loop.step()

    def silence(self):
        self.loop.controlled = not self.loop.controlled


def is_good(loop, number):
    """By the simulator's truth, with a margin for the edge's hysteresis."""
    jar = loop.plant.jars[number]
    return jar.soc > 0.3 and not jar.shorted_cells and jar.temperature_c < 40


def a_leg_is_left(spec, numbers):
    def climbs(from_v, left):
        fitted = spec.bank.settings.batteries
        return from_v == spec.bank.settings.load_v or any(
            climbs(from_v + RATED_V[n], left - {n}) for n in left if from_v in fitted[n].rails_v
        )

    return climbs(0, numbers)


def live_through(seed, frames):
    random, spec = Random(seed), SPECS[seed % len(SPECS)]
    soc = {number: random.uniform(0.35, 0.99) for number in spec.bank.profiles}
    loop = Loop(spec, soc=soc, load_a=1.0, seed=seed).run(2)
    mischief, was_bad = Mischief(loop, random), set()
    for _ in range(frames):
        if random.random() < 0.4:
            mischief.strike()
        loop.step(random.choice([1.0, 1.0, 5.0, 90.0]))
        was_bad |= {number for number in soc if not is_good(loop, number)}
        assert not loop.shorts
        if loop.drops:
            stuck = {int(name.split(".")[0]) for name in loop.frame.outputs.bank.stuck}
            assert not a_leg_is_left(spec, soc.keys() - stuck - was_bad)
            assert loop.frame.outputs.supply == "disconnected"
            loop.drops.clear()
    return loop, mischief


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", [0, 8, 16])
def test_no_relay_move_shorts_a_battery_or_drops_the_load_while_a_good_leg_remains(first_seed):
    taken, moves = Counter(), 0
    for seed in range(first_seed, first_seed + 8):
        loop, mischief = live_through(seed, frames=70)
        taken, moves = taken + mischief.taken, moves + len(loop.moves)
    assert moves > 170
    assert len(taken) == 4, "commands and orders were both taken and refused"
