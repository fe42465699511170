"""Write the records in release1/ by running release 1: `python -m tests.releases.record`.

The interface comes out the same each time. The data_dir does not, because it has dates and ids.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from tests.releases import data_dir
from tests.releases.reopen import reopen
from tests.releases.source import RECORDS, extract_release_1


def write(name, sections):
    """JSON with one entry on each line, so that it can be read and searched."""
    blocks = []
    for section, entries in sections.items():
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        blocks.append(f" {json.dumps(section)}: {{\n" + ",\n".join(lines) + "\n }")
    (RECORDS / name).write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def record(folder):
    source, writing, reading = (Path(mkdtemp(dir=folder)) for _ in range(3))
    release_1 = extract_release_1(source)
    write("interface.json", json.loads(release_1.python("-m", "tests.releases.describe")))
    unsent = data_dir.write(writing, release_1)
    data_dir.keep(writing / "data")
    found = reopen(reading, release_1, unsent)
    write("http.json", {"routes": found.routes, "metrics": found.metrics})
    write("reopened.json", {"unsent": unsent, "journals": found.journals, "states": found.states})
    (RECORDS / "export.csv").write_text(found.export)


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        record(temporary)
