"""A mistake in a site file is explained in jarwatch's own words, with what to do."""

import re
import tomllib
from datetime import date

import pytest
from pydantic import ValidationError

from jarwatch_schemas.site.error_messages import UNKNOWN_FIX, explain_settings
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import parse_site
from jarwatch_schemas.site.model import Site
from tests.releases.source import RECORDS
from tests.support.sites import COMPLETE

WRONG_VALUES = ["a /b", "", "x" * 300, -1, 1e9, 0.5, float("nan"), date(2026, 1, 1), [], [[]], {}]
VALIDATOR_TEXT = re.compile(r"should|Value error|valid |validation|unable to parse|instance of")


def problem(text):
    with pytest.raises(SiteError) as caught:
        parse_site(text)
    return str(caught.value)


def places(value, path=()):
    """Every table or list in a parsed file, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 1)):
            yield (*path, key), value, key
            yield from places(value[key], (*path, key))


def test_no_wrong_value_gives_the_validator_s_text():
    tried, messages = set(), set()
    for file in sorted(RECORDS.glob("sites/*.toml")):
        table = tomllib.loads(file.read_text())
        for path, holder, key in places(table):
            if (kind := (path[0], len(path), key)) in tried:
                continue
            tried.add(kind)
            right = holder[key]
            for holder[key] in WRONG_VALUES:
                try:
                    Site.model_validate(table, context={"folder": file.parent})
                except ValidationError as error:
                    messages.update(explain_settings(error, Site, table).splitlines())
            holder[key] = right
    assert len(messages) > 500
    assert [line for line in messages if UNKNOWN_FIX in line or VALIDATOR_TEXT.search(line)] == []


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("1883", "70000", "mqtt.port = 70000: must be at most 65535"),
        ("cells = 6", 'cells = "six"', 'cells = "six": must be a whole number'),
        ("= 24\n", '= "24 Ah"\n', "must be a number, with a decimal point and without a unit"),
        ("= 24\n", "= 0\n", "capacity_ah = 0: must be more than 0"),
        ('"four_state"', '"Four-State"', "did you mean four_state?"),
        ("{ a = 10 }", "{}", "give at least 1"),
        ("cabinets.ups1", 'cabinets."ups 1"', "cabinets.ups 1: this name cannot be used; use up"),
        ("[mqtt]", '[home_assistant]\nprefix = "a//b"\n[mqtt]', "one / between topic levels"),
        ("[mqtt]", '[influxdb]\nbucket = "a/b"\n[mqtt]', "without / or"),
        ("[mqtt]", "[tests]\nevery_days = 30\n[mqtt]", "write [cabinets.<name>.tests]"),
        ("port = 1883", 'data_dir = "d"', "move it to the top of the file"),
        ("charge_mode", "capacity_ah", "move it under [batteries.<name>]"),
    ],
)
def test_a_wrong_setting_says_what_to_do(old, new, expected):
    assert old in COMPLETE
    assert expected in problem(COMPLETE.replace(old, new))


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("```toml", "remove this line"),
        ("// a comment", "start a comment with #"),
        ("load_w = 900 W", "without its unit"),
        ("test_load = True", "in small letters"),
        ("description = Room", 'text in "quotes"'),
        ('description = "Room', "close the quotes"),
        ('description = "C:\\Users"', "with / in place of"),
        ('battery = "again"', "given twice"),
        ("[mqtt]", "given twice"),
        ("[http", "as [name]"),
        ("pulse = { rest_s = 5", "on one line"),
        ("cutoff = [1 2]", "put commas"),
        ("load_w: 900", "name = value"),
    ],
)
def test_a_line_that_is_not_toml_is_shown_with_what_to_do(line, fix):
    number = COMPLETE.count("\n") + 1
    heading, shown, advice = problem(f"{COMPLETE}{line}\n").splitlines()
    assert heading == f"the site file is not valid TOML at line {number}:"
    assert shown.strip() == line
    assert fix in advice


def test_an_empty_file_points_to_init():
    assert "jarwatch init" in problem("# nothing yet\n")
