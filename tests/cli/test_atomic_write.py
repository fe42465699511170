import os
import stat

import pytest

from jarwatch.atomic_write import is_same_file, replacing
from jarwatch.errors import BadInputError, CommandError


def test_a_failure_half_way_leaves_the_old_file_and_no_draft(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")

    def run_out_of_space():
        with replacing(path) as file:
            file.write("new")
            raise OSError(28, "No space left on device")

    with pytest.raises(CommandError, match=r"cannot finish .*No space"):
        run_out_of_space()
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


def test_a_link_stays_a_link_and_its_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "site.toml").write_text("old")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    with replacing(link, new_mode=0o644) as file:
        file.write("new")
    assert link.is_symlink()
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o640)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with replacing(pipe) as file:
        file.write("new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


@pytest.mark.parametrize("name", [".", "missing/out.csv", "x" * 300])
def test_a_place_that_cannot_be_written_is_bad_input(tmp_path, name):
    with pytest.raises(BadInputError, match="cannot write"), replacing(tmp_path / name):
        pass


def test_two_names_of_one_file_are_seen_through(tmp_path):
    (log := tmp_path / "log").touch()
    (tmp_path / "hard").hardlink_to(log)
    assert is_same_file(log, tmp_path / "hard")
    assert is_same_file(tmp_path / "new", tmp_path / ".." / tmp_path.name / "new")
    assert not is_same_file(log, tmp_path / "new")
