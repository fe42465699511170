"""A map is refused with its cause, or it gives sane frames whatever the monitor answers."""

import json
import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomlkit
from hypothesis import event, given, reject
from hypothesis import strategies as st

from jarwatch_edge.sources import monitor
from jarwatch_edge.sources.monitor.layout import Fetched, Layout
from jarwatch_edge.sources.monitor.map import load_map
from jarwatch_edge.sources.monitor.modbus import ModbusReader
from jarwatch_edge.sources.monitor.source import MonitorSource
from jarwatch_schemas.site.errors import FieldError, SiteError
from tests.fuzz.cases import cases, check_scan, damaged, odd_numbers
from tests.support.bad_input import spoiled
from tests.support.frames import make_spec
from tests.support.monitors import scan_once

TEXTS = [path.read_text() for path in sorted(Path(monitor.__file__).parent.glob("maps/*.toml"))]
WORDS = [b"[", b"[\n", b"]", b"{", b"a={", b"}", b"=", b",", b"a.", b"'''", b"#", b"F", b"{jar}"]
A_SETTING = re.compile(r"(?<== )[-0-9][0-9.xF]*")
ODD_ANSWERS = [0.0, -1.0, 1350.0, 65_535.0, 2.0**31, 2.0**63, -3.4e38, 1e-45]
HEALTHY = {"jar_v": 13.5, "voltage_v": 27.0, "jar_count": 2}
CAUSE = re.compile(r", line \d+: | at line \d+:|cannot be used:\n  .*: |larger than|UTF-8|nested")
randoms = st.randoms(use_true_random=True)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("maps") / "mine.toml"


def healthy_answer(layout, place):
    value = layout.values[place.name]
    if place.name == "jar_string":
        return layout.string_number(place.string)
    return HEALTHY.get(place.name, 1) / getattr(value, "scale", 1)


def use(file, data, random):
    file.write_bytes(data)
    try:
        map_ = load_map(str(file))
        login = {"community": {"env": "C"}} if map_.protocol == "snmp" else {}
        spec = make_spec(strings={"a": 2, "b": 2}, monitor={"map": "x", "host": "h", **login})
        layout = Layout(map_, spec.settings.monitor, spec.settings.strings)
    except SiteError as error:
        event("refused")
        message = str(error)
        assert message.startswith(str(file))
        assert CAUSE.search(message)
        assert len(message) < 5000
        assert message.replace("\n", "").isprintable()
        return
    except FieldError as error:
        event("does not fit the cabinet")
        assert re.search("both at|Modbus lacks|no oid for", str(error))
        return
    event("accepted")
    if map_.protocol == "modbus":
        ModbusReader(layout)

    def scans(*answers):
        reader = SimpleNamespace(place="here", fetch=map(Fetched, answers).__next__)
        source = MonitorSource(layout, reader, spec, clock=lambda: 0.0)
        return [scan_once(source, spec) for _ in answers]

    healthy = {place: healthy_answer(layout, place) for place in layout.places}
    odd = [
        healthy | {place: random.choice(ODD_ANSWERS) for place in healthy if random.random() < 0.1}
        for _ in range(3)
    ]
    *during, after = scans(*odd, healthy)
    for scan in (*during, after):
        check_scan(scan, jars=2)
    assert [after] == scans(healthy)


@cases(200)
@given(damaged(st.sampled_from(TEXTS), WORDS), randoms)
def test_damaged_text(file, data, random):
    use(file, data, random)


@cases(100)
@given(st.sampled_from(TEXTS), odd_numbers, randoms)
def test_an_odd_number(file, text, number, random):
    start, end = random.choice(list(A_SETTING.finditer(text))).span()
    use(file, f"{text[:start]}{number}{text[end:]}".encode(), random)


@cases(100)
@given(st.one_of([spoiled(tomllib.loads(text)) for text in TEXTS]), randoms)
def test_values_of_the_wrong_type(file, table, random):
    try:
        text = tomlkit.dumps(json.loads(table))
    except tomlkit.exceptions.ConvertError:
        reject()  # TOML has no null.
    use(file, text.encode(errors="surrogatepass"), random)
