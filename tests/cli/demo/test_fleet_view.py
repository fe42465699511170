import io

import pytest
from rich.console import Console

from jarwatch.demo.fleet_view import Addresses, draw
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.console import Narration
from jarwatch_simulator.published_cases import TEN_JAR_PROFILE, ten_jar_case
from tests.support.bench import Bench
from tests.support.frames import make_spec

ADDRESSES = Addresses("http://127.0.0.1:54321/#token=" + "t" * 22, "127.0.0.1:54322")


@pytest.fixture(scope="module")
def tripped():
    bench = Bench(make_spec(10, TEN_JAR_PROFILE.model_dump()), ten_jar_case())
    bench.run(5)
    bench.plant.mains = False
    bench.run_until(lambda: bench.state.supply == "disconnected", 1200, dt_s=2)
    return bench


def lines_of(bench, silent_cabinets, width, height, events):
    specs = [bench.spec.model_copy(update={"name": f"a{n}"}) for n in range(silent_cabinets)]
    cabinets = {spec.name: Cabinet(spec, 0.0) for spec in specs} | {"ups1": bench.cabinet}
    terminal = Console(file=io.StringIO(), width=width, height=height)
    narration = Narration("Mains has failed.", 60, 754)
    terminal.print(draw(cabinets, narration, ADDRESSES, events, terminal.size))
    return terminal.file.getvalue().splitlines()


@pytest.mark.parametrize(("width", "height"), [(80, 24), (120, 40), (200, 60)])
@pytest.mark.parametrize("silent_cabinets", [0, 5, 99])
def test_the_picture_fits_and_shows_the_weak_jar(tripped, silent_cabinets, width, height):
    events = [("ups1", event) for event in tripped.events] * 10
    lines = lines_of(tripped, silent_cabinets, width, height, events)
    text = "\n".join(lines)
    assert len(lines) == height
    assert ADDRESSES.console in text
    assert "battery time at 60× · 0:12:34" in lines[0]
    assert "✖ ups1" in lines[6] and "Load off" in lines[6]
    assert "✖ 7" in text
    assert ("more in the console" in text) == (silent_cabinets == 99)


def test_the_last_of_the_runtime_is_shown_in_seconds(tripped, monkeypatch):
    state = tripped.state.model_copy(update={"runtime_s": 25.0})
    monkeypatch.setattr(tripped.cabinet, "snapshot", lambda _: state)
    assert " 25 s " in lines_of(tripped, 0, 80, 24, [])[6]


def test_a_message_cannot_steer_the_terminal(tripped):
    event = tripped.events[0].model_copy(update={"message": "[red]x\x1b[2J\ny"})
    assert lines_of(tripped, 0, 80, 24, [("ups1", event)])[-1].endswith("[red]x[2Jy")
