import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from jarwatch.main import build_app


def test_every_command_has_one_line_under_a_heading_on_a_narrow_terminal():
    app = build_app()
    commands = get_command(app).commands
    assert all(command.rich_help_panel for command in commands.values())
    assert [name for name, each in commands.items() if len(each.help.splitlines()[0]) > 64] == []
    shown = CliRunner().invoke(app, ["--help"]).stdout
    assert shown.index("demo") < shown.index("init") < shown.index("status")


@pytest.mark.parametrize("command", ["", "check", "analyze", "calc ripple"])
def test_a_switch_is_not_shown_as_taking_a_value(command):
    shown = CliRunner().invoke(build_app(), [*command.split(), "--help"]).stdout
    assert re.search(r"--help +Show this", shown)
    assert "bool" not in shown.lower()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calc charger --jars 0", "'--jars': 0 is not allowed. It must be at least 1."),
        ("calc charger --jars 301", "'--jars': 301 is not allowed. It must be at most 300."),
        ("export site.toml --by hour", "'--by': 'hour' is not one of 'second', 'minute'."),
        ("scan --bus x", "x is not allowed. It must be a whole number."),
        ("calc charger --capacity-ah big", "big is not allowed. It must be a number."),
    ],
)
def test_a_wrong_value_is_refused_in_plain_words(command, message):
    result = CliRunner().invoke(build_app(), command.split())
    assert result.exit_code == 2
    assert message in " ".join(result.output.replace("│", "").split())
