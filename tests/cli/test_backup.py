import shutil
import threading
from contextlib import closing

import pytest

from jarwatch.backup import back_up
from jarwatch.errors import BadInputError, CommandError
from jarwatch_runtime.storage import open_database
from tests.support.servers import run_jarwatch
from tests.support.sites import write_site

TABLES = ["CREATE TABLE one (n, filler); CREATE TABLE other (n)"]


@pytest.fixture
def data(tmp_path):
    folder = tmp_path / "data"
    (folder / "edge/ups1").mkdir(parents=True)
    (folder / "edge/ups1/latch.json").write_text("{}")
    (folder / "secret").write_text("s")
    (folder / "secret").chmod(0o600)
    open_database(folder / "any.sqlite", TABLES).connection.close()
    return folder


def test_the_command_copies_every_file_with_its_mode(data, tmp_path):
    write_site(tmp_path, 1883)
    copy = tmp_path / "backups/monday"
    done = run_jarwatch("backup", tmp_path / "site.toml", copy)
    assert (done.returncode, "Copied 3 files" in done.stdout) == (0, True), done.stderr
    original, copied = (
        {path.relative_to(top): path.stat().st_mode for path in top.rglob("*")}
        for top in (data, copy)
    )
    assert copied == original


@pytest.mark.failure(55)
def test_a_database_that_never_stops_committing_is_copied_as_of_one_moment(data, tmp_path):
    database, stop = open_database(data / "any.sqlite", TABLES).connection, threading.Event()
    database.execute("PRAGMA synchronous = OFF")

    def add(size):
        with database:
            database.execute("INSERT INTO one VALUES (1, zeroblob(?))", [size])
            database.execute("INSERT INTO other VALUES (1)")

    def keep_adding():
        while not stop.wait(0.0005):
            add(10)

    add(20_000_000)
    writer = threading.Thread(target=keep_adding)
    writer.start()
    try:
        back_up(data, tmp_path / "copy")
    finally:
        stop.set()
        writer.join()
        database.close()
    opened = open_database(tmp_path / "copy/any.sqlite", TABLES)
    with closing(opened.connection) as copy:
        one, other = (copy.execute(f"SELECT sum(n) FROM {t}").fetchone() for t in ("one", "other"))
    assert (opened.damage, one[0] > 0, one) == (None, True, other)


@pytest.mark.parametrize(
    ("source", "target", "words"),
    [
        ("data", "data/backup", "is in data_dir"),
        ("data", "data", "is in data_dir"),
        ("data", ".", "is in use"),
        ("data/edge", "data/secret", "is in use"),
        ("nothing", "copy", "there is no folder"),
    ],
)
def test_a_wrong_folder_is_refused_and_nothing_is_written(data, tmp_path, source, target, words):
    before = set(tmp_path.rglob("*"))
    with pytest.raises(BadInputError, match=words):
        back_up(tmp_path / source, tmp_path / target)
    assert set(tmp_path.rglob("*")) == before


def test_a_backup_that_fails_names_the_file_and_leaves_nothing(data, tmp_path):
    shutil.copy(data / "any.sqlite", data / "z.sqlite")
    with (data / "z.sqlite").open("r+b") as file:
        file.write(b"not a database, and more")
    with pytest.raises(CommandError, match=r"backup failed at .*z\.sqlite: file is not a database"):
        back_up(data, tmp_path / "copy")
    assert list((tmp_path / "copy").iterdir()) == []
