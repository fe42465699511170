import pytest

from jarwatch_controller.report import render_report
from jarwatch_schemas.profile import shipped_profiles
from tests.support.bench import Bench
from tests.support.history import HistoryRig, history_site


async def report_of(rig):
    [listed] = await rig.history.discharges("ups1")
    found = await rig.history.discharge_report("ups1", listed.id)
    return render_report(found.spec(rig.site.cabinet("ups1")), [found.discharge], found.health)


@pytest.mark.failure(51)
async def test_a_report_stays_as_it_was_after_a_new_jar_and_a_new_site_file(tmp_path):
    rig = HistoryRig(history_site(tmp_path, strings="a = 4"))
    bench, frames = Bench(rig.site.cabinet("ups1"), load_w=1000.0), []
    bench.publish = lambda frame: frames.append(frame) or frame
    bench.plant.jar("a", 3).capacity_factor = 0.6
    bench.run(3600, 60)
    bench.plant.mains = False
    bench.run_until(lambda: bench.state.supply == "disconnected", 7200, 4)
    bench.plant.mains = True
    bench.run(60, 4)
    await rig.take(frames)
    then = await report_of(rig)
    assert "Replace 1 of 4 jars" in then

    rig.controller.cabinets["ups1"].logic.monitor.replace_jar("a", 3)
    assert rig.controller.views["ups1"].health_report().jars[2].verdict == "unknown"
    assert await report_of(rig) == then
    tuned = "[alarms.capacity_low]\nraise_at = 45\nclear_at = 44"
    assert await report_of(HistoryRig(history_site(tmp_path, tuned, strings="b = 5"))) == then


def test_every_shipped_profile_can_be_stored_with_a_discharge():
    for profile in shipped_profiles().values():
        assert type(profile).model_validate_json(profile.model_dump_json()) == profile
