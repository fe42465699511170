import re

import pytest

from jarwatch.errors import BadInputError
from jarwatch.mqtt_client.command_arguments import parse_command
from jarwatch_schemas.commands import COMMANDS, Command
from tests.support.servers import run_jarwatch


def test_values_take_the_type_of_their_field():
    command = parse_command("set_mode", ["mode=manual", "load=1,2", "note=12=x", "charging="])
    assert (command.load, command.charging, command.note) == ([1, 2], [], "12=x")
    assert parse_command("shutdown", ["stay_off=false"]).stay_off is False


@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("shutdown", ["delay=600"], "did you mean delay_s"),
        ("shutdown", ["600"], "key=value"),
        ("shutdown", ["delay_s=1", "delay_s=2"], "twice"),
        ("shutdown", ["delay_s=soon"], "delay_s=soon .* a duration from 0s to 1d, such as 90s"),
        (
            "shutdown",
            ["delay_s=25h"],
            r"delay_s=25h is not allowed. It must be a duration from 0s to 1d\.$",
        ),
        ("shutdown", ["delay_s=nan"], "delay_s=nan is not allowed"),
        ("shutdown", ["stay_off=maybe"], "must be true or false"),
        ("equalize", ["duration_s=0"], "must be a duration of more than 0s"),
        ("limit_charge_current", ["current_a=5m"], "must be a number from 0.001 to 100000"),
        ("set_mode", ["mode=auto", "load=a"], '"manual" or "automatic". load=a .* whole numbers'),
        ("float", ["expires_at=2026-03-01T10:00"], "must be a time with its zone"),
        ("equalise", [], "did you mean equalize"),
        (
            "replace_jar",
            [],
            "refused, and not sent: jar is missing. Add jar= with a whole number from 1 to 300",
        ),
    ],
)
def test_a_mistyped_command_is_never_sent(name, words, message):
    with pytest.raises(BadInputError, match=message):
        parse_command(name, words)


@pytest.mark.parametrize(("text", "seconds"), [("5m", 300), ("90s", 90), ("2h", 7200), ("45", 45)])
def test_a_duration_is_sent_as_seconds(text, seconds):
    assert parse_command("shutdown", [f"delay_s={text}"]).delay_s == seconds


def test_the_help_lists_every_command_with_its_own_arguments():
    listing = run_jarwatch("send", "--help").stdout.split("Commands and their arguments")[1]
    listed = {}
    for name, key in re.findall(r"^  (?:(\w+)|  (\w+)=)", listing, re.MULTILINE):
        if name:
            keys = listed[name] = set()
        else:
            keys.add(key)
    common = set(Command.model_fields)
    expected = {name: set(model.model_fields) - common for name, model in COMMANDS.items()}
    assert listed == expected | {"Any": common}
