import pytest
from typer.main import get_command
from typer.testing import CliRunner

from jarwatch.durations import format_duration, parse_duration
from jarwatch.main import build_app

FLAGS = [
    ("demo", "--duration", "duration"),
    ("simulate site.toml", "--outage-every", "outage_every"),
    ("simulate site.toml", "--outage-for", "outage_for"),
    ("status site.toml", "--timeout", "timeout_s"),
    ("send site.toml ups1 float", "--timeout", "timeout_s"),
]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90s", 90),
        ("5m", 300),
        ("5 min", 300),
        ("1.5h", 5400),
        ("1h30m", 5400),
        ("7d", 604_800),
        ("600", 600),
        ("0.5", 0.5),
        ("1e3", 1000),
    ],
)
def test_a_duration_has_units_or_is_seconds(text, seconds):
    assert parse_duration(text) == seconds
    assert parse_duration(format_duration(seconds)) == seconds


@pytest.mark.parametrize("text", ["", "m", "5ms", "5M", "1h30", "-5m", "1,5h", "nan", "inf"])
def test_anything_else_is_not_guessed(text):
    assert parse_duration(text) is None


@pytest.mark.parametrize(("command", "flag", "parameter"), FLAGS)
@pytest.mark.parametrize("text", ["5m", "300"])
def test_every_duration_flag_takes_both_forms(command, flag, parameter, text):
    name, *arguments = command.split()
    context = get_command(build_app()).commands[name].make_context(name, [*arguments, flag, text])
    assert context.params[parameter] == 300


@pytest.mark.parametrize(
    ("text", "message"),
    [("soon", "soon is not a duration"), ("2h", "It must be from 0.1s to 1h")],
)
def test_a_flag_refuses_in_plain_words(text, message):
    result = CliRunner().invoke(build_app(), ["status", "site.toml", "--timeout", text])
    assert result.exit_code == 2
    assert message in " ".join(result.output.replace("│", "").split())
