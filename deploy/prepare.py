"""The Compose stack's first step: `prepare.py SITE_FOLDER VOLUMES_FOLDER`.

Secrets stay private to the owner of the site's folder, and each image runs as another user. So
each service gets a volume with copies of only the files that it needs, owned by its user.
"""

import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydantic import BaseModel

from jarwatch.errors import BadInputError, CommandError
from jarwatch.mosquitto.config import BrokerOptions, configure
from jarwatch.mosquitto.private_files import create_secret, read, write_if_changed
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.field_types import Secret
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.site.model import Site

USERS = {"mosquitto": 1883, "influxdb": 1000, "grafana": 472}
USERS |= dict.fromkeys(("controller", "gateway", "simulator"), 999)
_REQUIRED_SETTINGS = {
    "data_dir": Path("/var/lib/jarwatch"),
    "mqtt.port": 8883,
    "http.host": "0.0.0.0",
    "http.port": 8080,
    "influxdb.org": "jarwatch",
    "influxdb.bucket": "jarwatch",
}
"""compose.yaml depends on these values."""
_GATEWAY_PORTS = {"modbus": 5020, "snmp": 1161, "bacnet": 47808}
_STACK_SECRETS = ("influxdb-admin", "influxdb-operator", "influxdb-grafana", "grafana-admin")
_INFLUX_USER = "controller:"
"""The controller uses a 1.x-style login. Its password can be chosen, but a scoped token cannot."""

_Files = dict[str, bytes]


def prepare(folder: Path, volumes: Path) -> None:
    if not (site_file := folder / "site.toml").exists():
        write_if_changed(site_file, read(Path(__file__).with_name("site.toml")), 0o644)
    site = load_site(site_file)
    _check(site)
    for service, uid in USERS.items():
        (volumes / service).mkdir(0o700, parents=True, exist_ok=True)
        if os.geteuid() == 0:
            os.chown(volumes / service, uid, uid)
    own = (folder / "tls/server.crt", folder / "tls/server.key")
    options = BrokerOptions("0.0.0.0", ["mosquitto"], *(own if own[0].exists() else (None, None)))
    for path in configure([site], volumes / "mosquitto", options):
        print(f"wrote {path}")
    for service, files in list(_files_by_service(site, folder)):
        _fill_volume(files, volumes / service)


def _check(site: Site) -> None:
    for setting, wanted in _REQUIRED_SETTINGS.items():
        found: object = site
        for key in setting.split("."):
            found = getattr(found, key, None)
        if found != wanted:
            raise BadInputError(f"the Compose stack needs {setting} to be {wanted}, not {found}")
    if site.http and site.http.cert_file:
        raise BadInputError("in the Compose stack, give the console HTTPS with a reverse proxy")
    if site.nut and (site.nut.host, site.nut.port) != ("0.0.0.0", 3493):
        raise BadInputError("the Compose stack needs nut.host 0.0.0.0 and nut.port 3493")
    for name, port in _GATEWAY_PORTS.items():
        protocol = getattr(site.gateway, name, None)
        if protocol and (protocol.host, protocol.port) != ("0.0.0.0", port):
            raise BadInputError(
                f"the Compose stack needs host 0.0.0.0 and port {port} in [gateway.{name}]"
            )


def _files_by_service(site: Site, folder: Path) -> Iterator[tuple[str, _Files]]:
    if not (site.influxdb and site.influxdb.token and site.http and site.http.token):
        raise BadInputError("the Compose stack needs influxdb.token and http.token, as files")
    own = [folder / "secrets" / name for name in _STACK_SECRETS]
    nut_passwords = [user.password for user in site.nut.users.values()] if site.nut else []
    logins = list(_paths(site.influxdb.token))
    for path in (*logins, *own, *_paths([site.http.token, nut_passwords, site.gateway])):
        if create_secret(path, prefix=_INFLUX_USER if path in logins else ""):
            print(f"wrote {path}")
    admin, operator, reader, grafana = (Secret(file=path).read().encode() for path in own)
    login = site.influxdb.token.read()
    password = login.removeprefix(_INFLUX_USER)
    if password == login:  # A plain token. InfluxDB lets us choose only the operator's token.
        operator, password = login.encode(), ""
    yield "grafana", {"admin-password": grafana, "influxdb-password": reader}
    yield (
        "influxdb",
        {
            "admin-password": admin,
            "grafana-password": reader,
            "controller-password": password.encode(),
            "token": operator,
            "retention": f"{site.influxdb.retention_days}d".encode(),
        },
    )
    cabinets = site.cabinets.values()
    integrations = [site.influxdb, site.http, site.nut, site.notify, [c.upsd for c in cabinets]]
    sections: dict[str, object] = {
        "controller": [site.mqtt, integrations],
        "gateway": [site.mqtt.tls, site.gateway],
        "simulator": [site.mqtt.tls, [c.mqtt for c in cabinets]],
    }
    # Whoever loads the site file reads its discharge tables.
    tables = [folder / each.table_file for each in site.batteries.values() if each.table_file]
    for service, used in sections.items():
        yield service, _site_file_and_its_files(folder, [tables, used])


def _site_file_and_its_files(folder: Path, sections: object) -> _Files:
    files = {}
    for path in (folder / "site.toml", *_paths(sections)):
        if not (path := Path(os.path.normpath(path))).is_relative_to(folder):
            raise BadInputError(f"{path}: keep it beside site.toml, and give a relative path")
        files[str(path.relative_to(folder))] = read(path)
    return files


def _paths(value: object) -> Iterator[Path]:
    """Every file that a part of the site file names."""
    match value:
        case Path():
            yield value
        case Secret(env=str(name)):
            raise BadInputError(f'in the Compose stack, write {{ file = "…" }} in place of {name}')
        case BaseModel():
            yield from _paths(dict(value))
        case Mapping():
            yield from _paths(list(value.values()))
        case list():
            for item in value:
                yield from _paths(item)


def _fill_volume(files: _Files, volume: Path) -> None:
    for name, content in files.items():
        write_if_changed(volume / name, content)
    for path in volume.rglob("*"):
        if path.is_file() and str(path.relative_to(volume)) not in files:
            path.unlink()


if __name__ == "__main__":
    try:
        prepare(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
    except (CommandError, SiteError) as error:
        sys.exit(f"jarwatch: {error}")
