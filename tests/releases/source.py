"""The source of release 1 and of today, and how to run a child process on either."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

RELEASE_1 = "4d42095e4a57062486e1af3a1a152e9271e5ed33"
ROOT = Path(__file__).parents[2]
RECORDS = Path(__file__).with_name("release1")
FOLDERS = ("schemas", "edge", "controller", "simulator", "cli")

_PACKAGES = ("jarwatch_schemas", "jarwatch_edge", "jarwatch_controller", "jarwatch_simulator")
_WHERE = "import sys; print(*(__import__(name).__file__ for name in sys.argv[1:]), sep='\\n')"


class Source(NamedTuple):
    root: Path

    @property
    def env(self):
        """Puts this source ahead of the installed package. The tests are always today's."""
        folders = [*(self.root / folder for folder in FOLDERS), self.root, ROOT]
        return {"PYTHONPATH": os.pathsep.join(map(str, folders)), "PYTHONSAFEPATH": "1"}

    def python(self, *arguments):
        """Run Python to its end, and return what it printed."""
        command, env = [sys.executable, *map(str, arguments)], os.environ | self.env
        return subprocess.run(
            command, env=env, stdout=subprocess.PIPE, text=True, check=True
        ).stdout


TODAY = Source(ROOT)


def extract_release_1(folder):
    """Take release 1 from git, and prove that a child process imports it."""
    command = ["git", "-C", ROOT, "archive", RELEASE_1, *FOLDERS, "scripts", "examples"]
    archive = subprocess.run(command, capture_output=True, check=False)
    assert archive.returncode == 0, (
        f"git does not have release 1; try git fetch --unshallow. {archive.stderr.decode()}"
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # New in Python 3.11.4.
        files.extractall(folder)
    source = Source(Path(folder))
    for path in source.python("-c", _WHERE, "jarwatch", *_PACKAGES).splitlines():
        assert Path(path).is_relative_to(folder), f"{path} is not from release 1"
    return source
