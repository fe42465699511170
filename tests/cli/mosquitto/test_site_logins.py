"""`jarwatch broker` on a site file that has no logins."""

import pytest

from jarwatch_schemas.site.loader import load_site
from tests.support.deploy import mosquitto_on, secured_site
from tests.support.servers import free_port, jarwatch, run_jarwatch
from tests.support.waiting import wait_until

HEAD = 'site = "hq"\n[batteries.jar]\ncells = 6\ncapacity_ah = 24\n'
CABINET = '[cabinets.{}]\nbattery = "jar"\nstrings = {{ a = 2 }}'


def broker(path, *more):
    return run_jarwatch("broker", path, "--out", path.with_name("broker"), *more)


def test_the_file_that_init_writes_gives_a_working_site(tmp_path):
    path, port = tmp_path / "site.toml", free_port()
    assert run_jarwatch("init", path).returncode == 0
    path.write_text(before := path.read_text().replace("port = 1883", f"port = {port}"))
    done = broker(path)
    assert done.returncode == 0, done.stderr
    assert f"Added broker logins to {path}" in done.stdout
    assert set(before.splitlines()) < set(path.read_text().splitlines())
    assert broker(path).stdout == "Nothing has changed.\n"

    # The tables that `init` leaves as comments can still be switched on.
    (console := tmp_path / "console.toml").write_text(
        path.read_text().replace("# [http]", "[http]")
    )
    assert load_site(console).http and load_site(console).mqtt.username == "home-controller"

    with (
        mosquitto_on(tmp_path / "broker" / "mosquitto.conf", port),
        jarwatch("controller", path, log=tmp_path / "controller.log"),
        jarwatch("edge", path, "--cabinet", "ups1", "--emulate", log=tmp_path / "edge.log"),
    ):
        wait_until(lambda: run_jarwatch("status", path).stdout.split()[9:11] == ["ups1", "online"])


@pytest.mark.parametrize(("key", "name"), [("controller", "controller"), ('"ups.1"', "ups.1")])
def test_a_file_without_an_mqtt_table_gets_one_and_keeps_its_line_ends(tmp_path, key, name):
    (path := tmp_path / "site.toml").write_text(HEAD + CABINET.format(key), newline="\r\n")
    assert broker(path).returncode == 0
    site = load_site(path)
    assert site.mqtt.username == "hq-controller"
    assert site.cabinets[name].mqtt.username == f"hq-edge-{name}"
    assert path.read_bytes().count(b"\n") == path.read_bytes().count(b"\r\n")


def test_only_the_missing_login_is_added(tmp_path):
    path = secured_site(tmp_path)
    path.write_text(path.read_text() + CABINET.format("ups3"))
    assert broker(path).returncode == 0
    site = load_site(path)
    users = [site.mqtt.username, *(each.mqtt.username for each in site.cabinets.values())]
    assert users == ["hq", "hq-ups1", "hq-ups2", "hq-edge-ups3"]


@pytest.mark.parametrize(
    ("cabinet", "flags", "message"),
    [
        (CABINET.format("ups1"), ["--listen", "nowhere"], "--listen takes an IP address"),
        ('[cabinets]\nups1 = { battery = "jar", strings = { a = 2 } }', [], "account of its own"),
    ],
)
def test_a_refusal_changes_no_file(tmp_path, cabinet, flags, message):
    (path := tmp_path / "site.toml").write_text(HEAD + cabinet)
    done = broker(path, *flags)
    assert (done.returncode, message in done.stderr) == (2, True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == HEAD + cabinet
