from datetime import UTC, datetime, timedelta

import pytest
import trustme

from jarwatch.errors import BadInputError
from jarwatch.mosquitto.certificates import is_still_valid, new_authority, new_server
from jarwatch.mosquitto.config import BrokerOptions, configure
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from tests.support.deploy import secured_site
from tests.support.servers import run_jarwatch


def written(site, **options):
    """The names of the files that one run writes."""
    paths = configure([load_site(site)], site.with_name("broker"), BrokerOptions(**options))
    return {path.name for path in paths}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_secrets_are_private_and_a_second_run_changes_nothing(tmp_path):
    site = secured_site(tmp_path)
    (tmp_path / "secrets").mkdir()
    (chosen := tmp_path / "secrets" / "bms").write_text("my own\n")
    assert "bms" not in written(site)
    assert written(site) == set()
    assert chosen.read_text() == "my own\n"
    files = [path for path in tmp_path.glob("*/*") if path != chosen]
    public = {path.name for path in files if path.stat().st_mode & 0o077}
    assert public == {"mosquitto.conf", "ca.crt", "server.crt"}
    secret = (tmp_path / "secrets" / "hq").read_text().strip()
    assert [path.name for path in files if secret in path.read_text()] == ["hq"]


def test_files_that_mosquitto_could_not_read_are_pointed_out(tmp_path):
    done = run_jarwatch("broker", secured_site(tmp_path), "--out", out := tmp_path / "broker")
    assert done.returncode == 0
    assert (f"chown -R mosquitto {out}" in done.stderr) == (out.stat().st_uid == 0)


def test_a_change_rewrites_only_what_it_touches(tmp_path):
    site = secured_site(tmp_path)
    written(site)
    edit(site, '"status", ', "")
    assert written(site) == {"acl"}
    (tmp_path / "secrets" / "hq-ups1").unlink()
    assert written(site) == {"hq-ups1", "passwords"}
    assert written(site, names=["broker.test"]) == {"server.crt", "server.key"}
    edit(site, "[accounts.bms]", "[accounts.scada]")
    assert written(site) == {"acl", "passwords"}
    lines = (tmp_path / "broker" / "passwords").read_text().splitlines()
    users = {line.partition(":")[0] for line in lines}
    assert users == {"hq", "hq-ups1", "hq-ups2", "scada", "hq-home"}


@pytest.mark.parametrize(
    ("host", "line"), [("127.0.0.1", "listener 8883 127.0.0.1"), ("broker.test", "listener 8883")]
)
def test_it_listens_beyond_loopback_only_for_a_site_that_needs_that(tmp_path, host, line):
    edit(site := secured_site(tmp_path), "[mqtt]", f'[mqtt]\nhost = "{host}"')
    written(site)
    assert line in (tmp_path / "broker" / "mosquitto.conf").read_text().splitlines()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('mqtt = { username = "hq-ups2"', "# ", r"\[cabinets.ups2.mqtt\].*account of its own"),
        ('username = "hq-ups2"', 'username = "hq"', "share the user name hq"),
        ('username = "hq-ups2"', 'username = "bms"', "share the user name bms"),
        ('username = "hq-ups2"', 'username = "ups:2"', "only letters"),
        ("secrets/hq-ups2", "secrets/hq", "the same password"),
        ('file = "secrets/bms"', 'env = "JARWATCH_TEST_UNSET"', "JARWATCH_TEST_UNSET"),
        ('["ups1"]', '["usp1"]', "did you mean ups1"),
        ('"acknowledge"', '"acknowlege"', "did you mean acknowledge"),
        ("[home_assistant]", "", r"needs a \[home_assistant\] table"),
        ('ca_file = "tls/ca.crt"', "", "give --cert"),
    ],
)
def test_a_site_that_cannot_be_kept_apart_is_refused(tmp_path, old, new, complaint):
    edit(site := secured_site(tmp_path), old, new)
    with pytest.raises((BadInputError, SiteError), match=complaint):
        written(site)
    assert not (tmp_path / "broker").exists()


def test_another_authoritys_file_is_never_replaced_and_a_wrong_key_is_named(tmp_path):
    site, authority = secured_site(tmp_path), trustme.CA()
    (ca_file := tmp_path / "tls" / "ca.crt").parent.mkdir()
    authority.cert_pem.write_to_path(ca_file)
    with pytest.raises(BadInputError, match="cannot sign for"):
        written(site)
    assert ca_file.read_bytes() == authority.cert_pem.bytes()
    trustme.CA().private_key_pem.write_to_path(key := tmp_path / "other.key")
    with pytest.raises(BadInputError, match="is not the key of"):
        written(site, cert_file=ca_file, key_file=key)


def test_a_certificate_is_renewed_in_its_last_year_or_for_a_new_authority():
    now, year = datetime.now(UTC), timedelta(days=365)
    authority = new_authority(now)
    server = new_server(authority, ["a.test"], now)
    assert is_still_valid(server, authority, ["a.test"], now + 8.9 * year)
    assert not is_still_valid(server, authority, ["a.test"], now + 9.1 * year)
    assert not is_still_valid(server, new_authority(now), ["a.test"], now)
