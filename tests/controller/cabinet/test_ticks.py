"""A cabinet whose frames flow needs no tick, unless a tick has something to report."""

import pytest

from jarwatch_protection.reading import Finding
from tests.support.bench import Bench
from tests.support.frames import make_spec

SITE_FAULT = [Finding("state_storage", "The disk is full")]


@pytest.fixture
def bench():
    bench = Bench(make_spec())
    bench.run(3)
    return bench


@pytest.mark.parametrize(("silent_s", "needed"), [(1.4, False), (1.5, True)])
def test_ticks_begin_again_when_a_frame_is_overdue(bench, silent_s, needed):
    assert bench.cabinet.needs_tick(bench.now_s + silent_s, []) is needed


def test_a_fault_of_the_site_gets_ticks_until_its_alarm_has_cleared(bench):
    cabinet = bench.cabinet
    assert cabinet.needs_tick(bench.now_s, SITE_FAULT)
    cabinet.tick(bench.now, SITE_FAULT)
    assert cabinet.needs_tick(bench.now_s, [])
    cabinet.tick(bench.now, [])
    assert not (bench.alarms or cabinet.needs_tick(bench.now_s, []))


def test_a_refused_frame_gets_a_tick_among_good_ones(bench):
    bench.cabinet.on_bad_frame("it is not JSON", bench.now_s)
    assert bench.cabinet.needs_tick(bench.now_s, [])
