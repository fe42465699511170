"""Find the manual's pages, and the code blocks and shell commands in them."""

import re
import shlex
import textwrap
from typing import NamedTuple

from tests.support.data import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    where: str
    language: str
    text: str

    @property
    def file_name(self):
        """A whole site file starts with its name in a comment."""
        named = self.language == "toml" and re.match(r"# (\w+\.toml)\n", self.text)
        return named[1] if named else None


class Command(NamedTuple):
    where: str
    text: str
    """As it is typed, with its comment."""
    output: list[str]
    """The lines that a `console` block shows after it."""

    @property
    def words(self):
        """Without its comment, a leading `sudo` or `sudo -u jarwatch`, and a final `&`."""
        words = shlex.split(re.sub(r"^sudo (-u jarwatch )?", "", self.text), comments=True)
        return words[:-1] if words[-1] == "&" else words

    @property
    def exit_status(self):
        stated = re.search(r"# exit status (\d)", self.text)
        return int(stated[1]) if stated else 0


def page_name(page):
    return str(page.relative_to(ROOT))


def prose(page):
    return _FENCE.sub("", page.read_text("utf-8"))


def blocks_of(page, *languages):
    text = page.read_text("utf-8")
    blocks = []
    for found in _FENCE.finditer(text):
        line = text.count("\n", 0, found.start()) + 1
        blocks.append(Block(f"{page_name(page)}:{line}", found[2], textwrap.dedent(found[3])))
    return [block for block in blocks if not languages or block.language in languages]


def all_blocks(*languages):
    return [block for page in PAGES for block in blocks_of(page, *languages)]


def commands_in(block):
    if block.language == "console":
        before, *parts = re.split(r"^\$ ", block.text, flags=re.MULTILINE)
        assert not before, f"{block.where}: a console block starts with $ and a command"
        return [Command(block.where, text, out) for text, *out in map(str.splitlines, parts)]
    commands, text = [], ""
    for line in block.text.replace("\\\n", "").splitlines(keepends=True):
        text += line
        try:
            if shlex.split(text, comments=True):
                commands.append(Command(block.where, text.strip(), []))
        except ValueError:
            continue  # A quotation continues on the next line.
        text = ""
    assert not text, f"{block.where}: a quotation is not closed"
    return commands


def commands_of(page):
    return [each for block in blocks_of(page, "sh", "console") for each in commands_in(block)]


def whole_site_file():
    """The file that a reader is assumed to have, on a page that does not write one."""
    return blocks_of(DOCS / "site-file.md", "toml")[0].text
