"""The manual's links, examples and promises."""

import re
import sqlite3
import subprocess
from contextlib import closing

import pytest

from jarwatch_schemas.site.loader import parse_site
from tests.support.data import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_site_file_page_shows_a_whole_file():
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/site-file.md").read_text(), re.DOTALL)
    assert parse_site(example[1]).cabinet("ups1").series_cells == 60


def test_the_backup_page_puts_back_a_database_that_was_in_use(tmp_path):
    page = (ROOT / "docs/backup.md").read_text()
    back_up, restore, _ = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    with closing(sqlite3.connect(tmp_path / "state-hq.sqlite", isolation_level=None)) as live:
        live.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT 'then' AS x")
        subprocess.run(["sh", "-ec", back_up], cwd=tmp_path, check=True)
        live.execute("UPDATE t SET x = 'since'")
        subprocess.run(["sh", "-ec", restore], cwd=tmp_path, check=True)
        assert live.execute("SELECT x FROM t").fetchall() == [("then",)]


def test_every_failure_in_the_safety_table_has_a_test():
    rows = re.findall(r"^\| (\d+) \|", (ROOT / "docs/safety.md").read_text(), flags=re.MULTILINE)
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    marks = re.findall(r"mark\.failure\(([\d, ]+)\)", tests)
    assert {int(row) for mark in marks for row in mark.split(",")} == set(map(int, rows))
