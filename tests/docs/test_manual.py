"""The manual's links, examples and promises."""

import re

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


def test_every_failure_in_the_safety_table_has_a_test():
    rows = re.findall(r"^\| (\d+) \|", (ROOT / "docs/safety.md").read_text(), flags=re.MULTILINE)
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    marks = re.findall(r"mark\.failure\(([\d, ]+)\)", tests)
    assert {int(row) for mark in marks for row in mark.split(",")} == set(map(int, rows))
