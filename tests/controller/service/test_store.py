"""Whatever is wrong with the saved state, the controller starts."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from jarwatch_controller.service.controller import Controller
from jarwatch_controller.service.store import MIGRATIONS, Store
from jarwatch_runtime.storage import open_database
from tests.support.bench import Bench
from tests.support.sites import write_site


@pytest.mark.failure(23)
def test_a_state_that_parses_but_cannot_be_resumed_is_set_aside(tmp_path):
    site = write_site(tmp_path, 1883, jars=2)
    bench = Bench(site.cabinet("ups1"))
    bench.plant.mains = False
    bench.run(90, 5)
    saved = json.loads(bench.cabinet.memory()["ups"])
    saved["monitor"]["gauge"]["strings"]["a"]["discharge"]["points"][0].pop()
    with closing(open_database(site.data_dir / "state-hq.sqlite", MIGRATIONS).connection) as file:
        with file:
            file.execute("INSERT INTO memory VALUES ('ups1', 'ups', ?)", [json.dumps(saved)])
        controller = Controller(site)
        controller._store._close()
        assert list(controller.cabinets) == ["ups1"]
        assert file.execute("SELECT cabinet FROM unreadable").fetchall() == [("ups1",)]


@pytest.mark.failure(23)
def test_a_damaged_file_that_cannot_be_renamed_is_only_a_fault(tmp_path, monkeypatch):
    def read_only(*_):
        raise OSError("Read-only file system")

    path = tmp_path / "state.sqlite"
    with closing(sqlite3.connect(path)) as file:
        file.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
    monkeypatch.setattr(Path, "rename", read_only)
    store = Store(path)
    assert store.load() == {}
    [fault] = store.faults
    assert fault.startswith("State cannot be saved")
