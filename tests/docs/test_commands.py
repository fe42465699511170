"""Every command in the manual is run, or is listed with the reason why it cannot be."""

import re
import sys
import tomllib
from contextlib import chdir
from importlib.util import find_spec

import pytest
import tomlkit
import typer

from jarwatch.main import build_app
from tests.docs.commands import NOT_RUN, is_run, reason_not_run
from tests.docs.pages import (
    PAGES,
    all_blocks,
    commands_of,
    page_name,
    prose,
    whole_site_file,
)
from tests.docs.reader import Reader
from tests.support.data import ROOT
from tests.support.observer import Observer
from tests.support.servers import Process
from tests.support.waiting import wait_until

ALL = [command for page in PAGES for command in commands_of(page)]
INLINE = [span for page in PAGES for span in re.findall(r"`([^`\n]+)`", prose(page))]


@pytest.fixture(scope="module")
def running_site(tmp_path_factory):
    """The manual's site file, with NUT and the example bank, and with simulated cabinets."""
    site = tomllib.loads(whole_site_file() + "[nut]")
    bank = tomllib.loads((ROOT / "examples/switched-bank.toml").read_text("utf-8"))
    for table in ("batteries", "cabinets"):
        site[table] |= bank[table]
    with Reader(tmp_path_factory.mktemp("site")) as reader:
        (reader.folder / "etc/jarwatch").mkdir(parents=True)
        site["data_dir"] = str(reader.folder / "data")
        for name in ("site.toml", "etc/jarwatch/site.toml"):
            (reader.folder / name).write_text(tomlkit.dumps(site))
            reader.localise(name)
        reader.start("controller", "site.toml")
        cabinets = [f"--cabinet={name}" for name in site["cabinets"]]
        reader.start("simulate", "site.toml", "--outage-every=0", *cabinets)
        with Observer(reader.broker.port) as observer:
            wait_until(lambda: (observer.last("state", "bank1") or {}).get("bank"))
            wait_until(lambda: observer.last("stored"), "history on disk")
        yield reader


def uses(page, pattern):
    return any(re.match(pattern, " ".join(command.words)) for command in commands_of(page))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(map(is_run, commands_of(page)))], ids=page_name
)
def test_a_page_can_be_followed_from_top_to_bottom(page, tmp_path, request):
    asks_a_site = uses(page, "jarwatch (status|send|export|backup) |curl |upsc ")
    if asks_a_site and not uses(page, "jarwatch controller |systemctl enable "):
        request.getfixturevalue("running_site").follow(page)
        return
    with Reader(tmp_path) as reader:
        if not uses(page, "jarwatch init "):
            (tmp_path / "etc/jarwatch").mkdir()
            for folder in (tmp_path, tmp_path / "etc/jarwatch"):
                (folder / "site.toml").write_text(whole_site_file())
        reader.follow(page)
        reader.stop_services()


@pytest.mark.parametrize(
    "block",
    [
        "```sh\njarwatch calc charger --capacity 24\n```",
        "```sh\njarwatch calc charger --capacity-ah 24  # exit status 1\n```",
        "```console\n$ echo this\nthat\n```",
    ],
)
def test_a_wrong_page_fails(block, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.docs.pages.ROOT", tmp_path)
    (page := tmp_path / "page.md").write_text(block)
    with Reader(tmp_path) as reader, pytest.raises(AssertionError, match=r"page\.md:1"):
        reader.follow(page)


@pytest.mark.parametrize("block", all_blocks("python"), ids=lambda block: block.where)
def test_the_python_example_runs_a_controller(block, tmp_path):
    with Reader(tmp_path) as reader, Observer(reader.broker.port) as observer:
        (tmp_path / "site.toml").write_text(whole_site_file())
        reader.localise("site.toml")
        with chdir(tmp_path), Process([sys.executable, "-c", block.text], "log") as program:
            wait_until(lambda: observer.last("state") or not program.running)
            assert program.running, program.output()


def test_every_command_is_run_or_has_a_reason():
    lost = [f"{c.where}: {c.text}" for c in ALL if not (is_run(c) or reason_not_run(c))]
    assert lost == [], "teach Reader to run it, or add it to NOT_RUN"


def test_every_reason_is_still_needed():
    lines = [" ".join(command.words) for command in ALL]
    assert [start for start in NOT_RUN if not any(re.match(start, line) for line in lines)] == []


def test_the_targets_modules_and_files_of_commands_that_are_not_run_exist():
    targets = set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    lines = [command.words for command in ALL if not is_run(command)]
    for words in [*lines, *(span.split() for span in INLINE)]:
        match words:
            case ["make", *rest]:
                assert {word for word in rest if word.isalpha()} <= targets, words
            case ["python", "-m", module, *_]:
                assert find_spec(module), words
            case ["cp" | "pytest" | "pip" | "/opt/jarwatch/bin/pip", *rest]:
                names = [word for word in rest if re.match(r"\w+(/|\.txt)", word)]
                assert all((ROOT / name.split("::")[0]).exists() for name in names), words


def test_subcommands_and_flags_in_sentences_and_tables_exist():
    top = typer.main.get_command(build_app())
    spans = [span.split() for span in INLINE]
    inside_docker = [c.words[c.words.index("jarwatch") :] for c in ALL if "exec" in c.words]
    named = [words for words in [*spans, *inside_docker] if words[0] == "jarwatch"]
    assert named
    for words in named:
        command, rest = top, words[1:]
        while rest and hasattr(command, "commands") and not rest[0].startswith("-"):
            assert rest[0] in command.commands, words
            command = command.commands[rest.pop(0)]
        assert {word for word in rest if word.startswith("--")} <= flags_of(command), words
    alone = {words[0] for words in spans if words[0].startswith("--")}
    tools = [*ROOT.glob("tests/benchmarks/*.py"), *ROOT.glob("tests/campaign/**/*.py")]
    source = "".join(path.read_text("utf-8") for path in tools)
    assert [flag for flag in alone - flags_of(top) if f'"{flag}"' not in source] == []


def flags_of(command):
    own = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    return own.union({"--help"}, *map(flags_of, getattr(command, "commands", {}).values()))
