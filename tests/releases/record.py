"""Write the records in release1/ by running release 1: `python -m tests.releases.record`."""

import json
from tempfile import TemporaryDirectory

from tests.releases.source import RECORDS, extract_release_1


def write(name, sections):
    """JSON with one entry on each line, so that it can be read and searched."""
    blocks = []
    for section, entries in sections.items():
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        blocks.append(f" {json.dumps(section)}: {{\n" + ",\n".join(lines) + "\n }")
    (RECORDS / name).write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        release_1 = extract_release_1(folder)
        write("interface.json", json.loads(release_1.python("-m", "tests.releases.describe")))
