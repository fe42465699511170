"""Every code block that is not a command is checked against the code that would read it."""

import json
import re
import tomllib
from contextlib import suppress

import pytest
import tomlkit
from pydantic import ValidationError

from jarwatch.commission.site_template import InitOptions, site_text
from jarwatch_schemas.backfill import Backfill, Stored
from jarwatch_schemas.messages import Frame
from jarwatch_schemas.site.loader import parse_site
from tests.docs.pages import DOCS, PAGES, all_blocks, blocks_of, commands_of, prose, whole_site_file
from tests.support.data import ROOT
from tests.support.influx import influxd

CHECKED = {"sh", "console", "python", "toml", "csv", "json", "sql", "dotenv"}
NOT_CHECKED = {
    "text": "a diagram or sample output",
    "conf": "settings of NUT's own programs; tests/controller/integrations/nut runs those",
}
BASES = {
    "manual": whole_site_file(),
    "init": site_text(
        InitOptions("home", "ups1", 4, 1, None, 6, 40, None, "127.0.0.1", "data", False, False)
    ),
}


def where(block):
    return block.where


def test_no_block_escapes():
    assert [page for page in PAGES if re.search(r"```|~~~", prose(page))] == []
    assert [b.where for b in all_blocks() if b.language not in {*CHECKED, *NOT_CHECKED}] == []
    looks_runnable = re.compile(r"^(\$ |sudo |jarwatch \w|make |\[cabinets\.)", re.MULTILINE)
    assert [b.where for b in all_blocks(*NOT_CHECKED) if looks_runnable.search(b.text)] == []


def pasted(base, snippet):
    """Add a snippet as site-file.md says: at the end, or under a heading that is already there."""
    with suppress(tomllib.TOMLDecodeError):
        tomllib.loads(base + snippet)
        return base + snippet
    return tomlkit.dumps(merged(tomllib.loads(base), tomllib.loads(snippet)))


def merged(base, more):
    if not (isinstance(base, dict) and isinstance(more, dict)):
        return more
    return base | {key: merged(base.get(key), value) for key, value in more.items()}


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("block", [b for b in all_blocks("toml") if not b.file_name], ids=where)
def test_a_part_of_a_site_file_is_accepted_as_pasted(block, base, tmp_path):
    assert block.text.startswith("["), "without a heading it would join the file's last table"
    if table_file := re.search(r'table_file = "(.*)"', block.text):
        [table] = blocks_of(ROOT / block.where.partition(":")[0], "csv")
        (tmp_path / table_file[1]).write_text(table.text)
    site = parse_site(pasted(BASES[base], block.text), folder=tmp_path)
    assert tomllib.loads(block.text).keys() <= site.model_fields_set


@pytest.mark.parametrize("block", [b for b in all_blocks("toml") if b.file_name], ids=where)
def test_a_whole_site_file_is_used_by_a_command_of_its_page(block):
    """So test_commands.py checks it, also where the page shows that it is refused."""
    page = ROOT / block.where.partition(":")[0]
    commands = commands_of(page)
    # A monitor's map is checked with the site file that names it.
    users = [b for b in blocks_of(page, "toml") if f'map = "{block.file_name}"' in b.text]
    block = users[0] if users else block
    assert any(c.words[0] == "jarwatch" and block.file_name in c.words for c in commands)


@pytest.mark.parametrize("block", all_blocks("csv"), ids=where)
def test_a_table_is_used_by_a_site_file_of_its_page(block):
    snippets = blocks_of(ROOT / block.where.partition(":")[0], "toml")
    assert any("table_file = " in snippet.text for snippet in snippets)


@pytest.mark.parametrize("block", all_blocks("json"), ids=where)
def test_a_message_is_valid(block):
    for model in (Frame, Backfill, Stored):
        with suppress(ValidationError):
            if model.model_validate_json(block.text).model_fields_set == set(
                json.loads(block.text)
            ):
                return
    pytest.fail("no message has exactly these fields")


@pytest.mark.parametrize("block", all_blocks("dotenv"), ids=where)
def test_compose_reads_each_variable(block):
    for line in block.text.splitlines():
        assert "${" + line.partition("=")[0] in (ROOT / "compose.yaml").read_text()


def test_the_queries_find_the_documented_fields_in_influxdb(tmp_path):
    """tests/controller/history/test_page.py compares this table with what is really written."""
    page = (DOCS / "reference/history.md").read_text()
    rows = re.findall(r"^\| `(?:(lifetime)\.)?(\w+)` \|(.*?)\|(.*?)\|", page, re.MULTILINE)
    with influxd(tmp_path) as server:
        server.query("CREATE DATABASE jarwatch")
        server.query("CREATE RETENTION POLICY lifetime ON jarwatch DURATION INF REPLICATION 1")
        for policy, name, tags, fields in rows:
            series = ",".join([name, "cabinet=ups1", *(f"{t}=1" for t in re.findall(r"\w+", tags))])
            values = ",".join(f"{field}=1" for field in re.findall(r"\w+", fields))
            server.call("/write", f"{series} {values}".encode(), db="jarwatch", rp=policy)
        for block in all_blocks("sql"):
            for query in block.text.splitlines():
                assert server.points(query), f"{block.where}: {query}"
