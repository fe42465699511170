"""The manual's links, examples and promises."""

import re
from importlib.util import find_spec

import pytest

from jarwatch_schemas.alarms import ALARMS
from jarwatch_schemas.profile import Profile
from tests.docs.pages import DOCS, PAGES, blocks_of, page_name, prose
from tests.support.data import ROOT


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_every_path_and_module_that_the_manual_names_exists():
    tops = "schemas|edge|controller|simulator|cli|grafana|tests|docs|examples"
    text = "".join(map(prose, PAGES))
    paths = re.findall(rf"`((?:{tops})/[\w./-]*)`", text)
    modules = re.findall(r"`(jarwatch_\w+\.[\w.]+)`", text)
    assert paths
    assert modules
    assert [path for path in paths if not (ROOT / path).exists()] == []
    assert [module for module in modules if find_spec(module) is None] == []
    files = {path.name for top in tops.split("|") for path in (ROOT / top).rglob("*.py")}
    assert set(re.findall(r"`(\w+\.py)`", text)) - files == set()


def test_the_decisions_page_shows_the_default_cutoff_curve():
    rates_c, cutoffs_v = (
        map(
            float,
            re.search(rf"^\| {row} \|(.*)\|$", prose(DOCS / "decisions.md"), re.M)[1].split("|"),
        )
        for row in ("Current, C", "V per cell at 25 °C")
    )
    assert tuple(zip(rates_c, cutoffs_v, strict=True)) == Profile(cells=6, capacity_ah=24).cutoff


def test_the_layout_in_the_architecture_page_exists():
    [layout] = blocks_of(DOCS / "architecture.md", "text")
    for indent, name in re.findall(r"^( *)(\S+)", layout.text, flags=re.MULTILINE):
        if not indent:
            folder = ROOT / name
        assert (folder / name if indent else folder).exists(), name


def test_the_troubleshooting_tables_name_only_alarms_that_exist():
    paragraphs = prose(DOCS / "troubleshooting.md").split("\n\n")
    tables = [text + "\n" for text in paragraphs if text.startswith("| Alarm |")]
    codes = re.findall(r"^\| `(\w+)` \|", "".join(tables), flags=re.MULTILINE)
    assert codes
    assert set(codes) <= ALARMS.keys()


def test_every_failure_in_the_safety_table_has_a_test():
    rows = re.findall(r"^\| (\d+) \|", (ROOT / "docs/safety.md").read_text(), flags=re.MULTILINE)
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    marks = re.findall(r"mark\.failure\(([\d, ]+)\)", tests)
    assert {int(row) for mark in marks for row in mark.split(",")} == set(map(int, rows))
