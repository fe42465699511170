"""The manual's table of measurements, against the lines that are really written."""

import re
from pathlib import Path

from jarwatch_controller.history.influx_lines import reading_lines
from jarwatch_schemas.backfill import Backfill, Stored
from jarwatch_schemas.messages import Ripple
from tests.support.frames import make_string
from tests.support.history import HistoryRig, floating, history_site, loaded

PAGE = (Path(__file__).parents[3] / "docs/reference/history.md").read_text()


async def test_every_tag_and_field_that_is_written_is_in_the_table(tmp_path):
    rig = HistoryRig(history_site(tmp_path, '[influxdb]\nurl = "http://127.0.0.1:1"'))
    ripple = Ripple(voltage_rms_v=0.2, current_rms_a=1, frequency_hz=100)
    strings = [make_string([13.6, 13.6], 0.0).model_copy(update={"ripple": ripple})]
    await rig.take(
        loaded(n) if 100 <= n < 200 else floating(n, strings=strings) for n in range(600)
    )
    backlog = rig.recorder.file.backlog(1000, 1000)
    texts = [(False, reading_lines("hq", *reading)) for _, *reading in backlog.readings]
    texts += [(lifetime, text) for _, lifetime, text in backlog.points]
    rows = {
        name: set(re.findall(r"\w+", row))
        for name, row in re.findall(r"(?m)^\| `([\w.]+)` (\|.*?\|.*?\|)", PAGE)
    }
    seen = set()
    for lifetime, text in texts:
        for line in re.sub(r'"(\\.|[^"])*"', "", text.decode()).splitlines():
            seen.add(name := "lifetime." * lifetime + line.partition(",")[0])
            assert set(re.findall(r"(\w+)=", line)) - {"site", "cabinet"} <= rows[name]
    assert seen >= rows.keys() - {"setpoint", "system"}


def test_the_example_messages_are_valid():
    stored, backfill = re.findall(r"```json\n(.*?)```", PAGE, re.DOTALL)
    assert Stored.model_validate_json(stored).boots["7f3a"][0] == (1, 1790)
    assert Backfill.model_validate_json(backfill).age_s == 1815
