import sqlite3

import pytest

from jarwatch_runtime.storage import StorageError, is_damage, open_database

FIRST = "CREATE TABLE jars (name TEXT)"
SECOND = "ALTER TABLE jars ADD COLUMN cells INTEGER DEFAULT 6"


def first_version(path):
    database, _ = open_database(path, [FIRST])
    with database:
        database.execute("INSERT INTO jars VALUES ('a1')")
    database.close()


def test_an_old_file_is_migrated_with_its_contents(tmp_path):
    first_version(tmp_path / "db")
    database, damage = open_database(tmp_path / "db", [FIRST, SECOND])
    assert (database.execute("SELECT * FROM jars").fetchall(), damage) == ([("a1", 6)], None)


def test_a_failed_migration_leaves_the_file_as_it_was(tmp_path):
    first_version(tmp_path / "db")
    with pytest.raises(StorageError):
        open_database(tmp_path / "db", [FIRST, "DELETE FROM jars; NOT SQL"])
    assert sqlite3.connect(tmp_path / "db").execute("SELECT * FROM jars").fetchall() == [("a1",)]


def test_a_file_from_a_newer_release_is_left_alone(tmp_path):
    open_database(tmp_path / "db", [FIRST, SECOND]).connection.close()
    with pytest.raises(StorageError, match="newer jarwatch"):
        open_database(tmp_path / "db", [FIRST])
    assert [path.name for path in tmp_path.iterdir()] == ["db"]


@pytest.mark.failure(23)
def test_each_damaged_file_is_kept_aside(tmp_path):
    for number in (1, 2):
        (tmp_path / "db").write_bytes(b"%d torn" % number * 500)
        database, damage = open_database(tmp_path / "db", [FIRST])
        database.close()
        assert f"db.damaged-{number}" in damage
    assert (tmp_path / "db.damaged-1").read_bytes().startswith(b"1 torn")


def test_a_mistake_of_ours_is_not_taken_for_damage(tmp_path):
    database, _ = open_database(tmp_path / "db", [FIRST])
    with pytest.raises(sqlite3.Error) as caught:
        database.execute("INSERT INTO jars VALUES (?)", [object()])
    assert not is_damage(caught.value)
