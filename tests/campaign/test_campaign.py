import pytest

from jarwatch_edge.charge_gate import ChargeGate
from jarwatch_protection import frame_check
from jarwatch_protection.voltages.check import Voltages
from tests.campaign.judge import ViolationError, play
from tests.campaign.scenario import draw

ONCE_FAILED = {
    0: "edge and controller both down: the time between was lost",
    70: "an edge's downtime was left out of battery time",
    83: "a lead that was tightened just as mains returned was held loose for ever",
    171: "no current and no mains input after a stuck bus",
    241: "a lead that was tightened unseen stayed loose for ever",
    263: "the gauge took a gap in the frames for a knee",
    266: "a lead that came loose while the edge was down",
    394: "two false jars of three outvoted the string",
    456: "a spike made a false string channel look like the past",
    460: "a jar with no reading switched the cross-check off",
    528: "a stopped charger hid mains from a restore command",
    529: "a mended lead went on hiding the weak jar of two",
    664: "over-charge resumed, and overheated a weak jar again",
    795: "a lead came loose beside a jar that was already false",
    1260: "a lead wrongly held loose dropped the load in the next outage",
    1477: "the runtime went by a load that had just been shed",
    1495: "a step in a jar's voltage was taken for a fall",
    1556: "a weak jar was blamed together with a false one",
    1572: "a pause of a pulsed charge passed for a full battery, and taught a false capacity",
    1612: "a lead came loose just as mains returned",
    1780: "a false jar changed places with its string when mains came back",
    1900: "a single jar was outvoted by a string channel known to be false",
    2338: "two loose leads shared a jar",
    2451: "a false jar was believed again when the string's channel failed",
    2919: "a spike agreed with a false string channel",
    4150: "a jar that stopped warming looked like a knee",
    4224: "a controller started on two leads that shared a jar",
    4645: "an unread weak jar was taken for a calibration error",
    6612: "a jar with a failed probe was given its hot neighbour's temperature",
    6701: "a lead that came loose unseen was forgotten with the current sensor",
    6822: "a cooling jar taught the gauge a false capacity",
    7417: "with the string dead, a sinking jar got too low to be believed",
    8754: "a controller started on one false jar and one missing",
    9117: "a ruined battery's readings were too low to be believed",
    9259: "a false string reading wiped out what was known of a lead",
    10684: "a warm jar beside a failing one passed for a loose lead",
    11474: "the count ran on behind a stuck bus, and told hosts before a voltage bore it out",
    20358: "with no current reading, the runtime went by another cutoff than the protection",
    21770: "a lead's shift, misjudged on charge, dropped the load in the next outage",
    23571: "a step to rest was compared with a step to a light load, and showed wear",
    23620: "a jar that warmed as fast as its neighbour failed passed for a creeping lead",
    23731: "a dead current sensor's offset passed for a light load, whose cutoff is higher",
}


@pytest.mark.parametrize("seed", sorted({*range(60), *ONCE_FAILED}))
def test_the_invariants_hold(seed):
    assert play(draw(seed)).world.plant.hosts == "running"


def test_a_seed_always_tells_the_same_story():
    first, second = (play(draw(3)).world.events for _ in range(2))
    assert first == second != []


def break_cutoff(monkeypatch):
    monkeypatch.setattr(frame_check, "cutoff_v_per_cell", lambda *_: 1.55)


def break_lease(monkeypatch):
    monkeypatch.setattr(ChargeGate, "_leased", lambda gate, now_s: gate._setpoint)


def break_plausibility(monkeypatch):
    def believe(name, jar_v, string_v, cells, memory, **_):
        finite_v = [v if v is not None and v == v else None for v in jar_v]
        return Voltages(finite_v, finite_v, None, memory)

    monkeypatch.setattr(frame_check, "check_voltages", believe)


@pytest.mark.parametrize(
    ("sabotage", "invariant", "from_seed"),
    [
        (break_cutoff, "limit", 2),
        (break_lease, "charger", 25),
        (break_plausibility, "false trip", 5),
    ],
)
def test_the_campaign_can_fail(monkeypatch, sabotage, invariant, from_seed):
    def violates(seed):
        try:
            play(draw(seed))
        except ViolationError as violation:
            return violation.invariant == invariant
        return False

    with monkeypatch.context() as broken:
        sabotage(broken)
        seed = next(filter(violates, range(from_seed, 300)))
    assert not violates(seed)
