"""The measured logs and makers' tables, which are read in place and never committed."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("JARWATCH_TEST_DATA", ROOT.parent / "shared" / "data"))


def data_file(name):
    if not DATA.is_dir():
        pytest.skip(f"no test data at {DATA}; set JARWATCH_TEST_DATA")
    return DATA / name
