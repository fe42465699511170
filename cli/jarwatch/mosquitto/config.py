"""Write the folder that Mosquitto 2.0 runs from: configuration, passwords, ACL and TLS files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from jarwatch.errors import BadInputError
from jarwatch.mosquitto import certificates
from jarwatch.mosquitto.acl import acl_text, grants_of
from jarwatch.mosquitto.certificates import Identity, load_identity
from jarwatch.mosquitto.passwords import password_text
from jarwatch.mosquitto.private_files import create_secret, read, write_if_changed
from jarwatch_schemas.backfill import MAX_BACKFILL_BYTES
from jarwatch_schemas.site.console import is_loopback
from jarwatch_schemas.site.model import Site

CONFIG = "mosquitto.conf"
_CERT, _KEY = "server.crt", "server.key"
_NOTICE = "# Written by `jarwatch broker`. Change the site file and run that again.\n"
_SETTINGS = """
allow_anonymous false
password_file {out}/passwords
acl_file {out}/acl

# Otherwise an order waits up to 40 ms for the acknowledgement of the message before it.
set_tcp_nodelay true
# The controller may fall ten seconds behind 2,000 cabinets before a frame is dropped.
max_inflight_messages 200
max_queued_messages 20000
max_queued_bytes 67108864
max_packet_size {packet_bytes}

# The controller and the edges publish what is retained again when they reconnect.
persistence false
persistent_client_expiration 7d
log_timestamp_format %Y-%m-%dT%H:%M:%S
"""


class BrokerOptions(NamedTuple):
    listen: str | None = None
    names: Sequence[str] = ()
    """Host names for the certificate, in addition to each site's `mqtt.host`."""
    cert_file: Path | None = None
    key_file: Path | None = None


class _File(NamedTuple):
    path: Path
    content: bytes
    mode: int = 0o600


def configure(sites: Sequence[Site], out: Path, options: BrokerOptions) -> Iterator[Path]:
    """Bring `out` up to date, and yield each file written. A refusal leaves `out` as it was."""
    out = out.absolute()
    if not str(out).isprintable() or " " in str(out):
        raise BadInputError(
            f"Mosquitto cannot use a path with spaces, such as {str(out)!r}. Choose another --out."
        )
    grants, ports = grants_of(sites), _ports(sites)
    config = _config_text(out, ports, _interface(sites, options.listen))
    files = list(_tls_files(sites, out, options))
    for grant in grants:
        if (path := grant.password.file) and create_secret(path):
            yield path
    before = read(path).decode(errors="replace") if (path := out / "passwords").exists() else ""
    files += [
        _File(path, password_text(grants, before).encode()),
        _File(out / "acl", (_NOTICE + acl_text(grants)).encode()),
        _File(out / CONFIG, config.encode(), 0o644),
    ]
    yield from (file.path for file in files if write_if_changed(*file))


def _ports(sites: Sequence[Site]) -> dict[int, bool]:
    """Each port, and whether it speaks TLS."""
    ports: dict[int, bool] = {}
    for site in sites:
        port, encrypted = site.mqtt.port, site.mqtt.tls is not None
        if ports.setdefault(port, encrypted) != encrypted:
            raise BadInputError(
                f"port {port} cannot serve one site with TLS and another without. Give one of "
                "them another mqtt.port."
            )
    return ports


def _interface(sites: Sequence[Site], listen: str | None) -> str:
    """The address to listen on. Empty means every interface."""
    if listen is None:
        hosts = {site.mqtt.host for site in sites}
        return min(hosts) if all(map(is_loopback, hosts)) else ""
    try:
        return str(ip_address(listen))
    except ValueError:
        raise BadInputError(
            f"--listen takes an IP address, such as 0.0.0.0, and not {listen!r}"
        ) from None


def _config_text(out: Path, ports: Mapping[int, bool], interface: str) -> str:
    text = _NOTICE + _SETTINGS.format(out=out, packet_bytes=2 * MAX_BACKFILL_BYTES)
    for port, encrypted in ports.items():
        text += f"\nlistener {port} {interface}".rstrip() + "\n"
        if encrypted:
            text += f"certfile {out / _CERT}\nkeyfile {out / _KEY}\n"
    return text


def _tls_files(sites: Sequence[Site], out: Path, options: BrokerOptions) -> Iterator[_File]:
    trusted = {site.mqtt.tls.ca_file for site in sites if site.mqtt.tls}
    if not trusted:
        if options.names or options.cert_file or options.key_file:
            raise BadInputError('no site uses TLS; add tls = { ca_file = "tls/ca.crt" } to [mqtt]')
        return
    if options.cert_file and options.key_file:
        server = load_identity(options.cert_file, options.key_file)
    elif options.cert_file or options.key_file:
        raise BadInputError("give both --cert and --key, or neither")
    elif None in trusted:
        raise BadInputError(
            "without mqtt.tls.ca_file clients trust only public authorities: give --cert and "
            '--key, or set ca_file = "tls/ca.crt" to have a private authority made'
        )
    else:
        now = datetime.now(UTC)
        authority, files = _authority(sorted(filter(None, trusted)), now)
        yield from files
        hosts = {*(site.mqtt.host for site in sites), *options.names, "localhost", "127.0.0.1"}
        server = _server(authority, hosts, out, now)
    yield _File(out / _KEY, server.key_pem)
    yield _File(out / _CERT, server.chain_pem, 0o644)


def _authority(ca_files: Sequence[Path], now: datetime) -> tuple[Identity, list[_File]]:
    """The certificate authority that all sites share, and those of its files that are missing."""
    keys = {path: path.with_suffix(".key") for path in ca_files}
    files = []
    if home := next((path for path, key in keys.items() if key.exists()), None):
        authority = load_identity(home, keys[home])
    else:
        authority = certificates.new_authority(now)
        files.append(_File(keys[ca_files[0]], authority.key_pem))
    for path in ca_files:
        if not path.exists():
            files.append(_File(path, authority.chain_pem, 0o644))
        elif path != home and authority.chain_pem not in read(path):
            raise BadInputError(
                f"jarwatch cannot sign for the authority in {path}, because it does not have "
                "its key. Give --cert and --key, or move that file away so that a private "
                "authority is created."
            )
    return authority, files


def _server(authority: Identity, hosts: set[str], out: Path, now: datetime) -> Identity:
    with suppress(BadInputError):
        server = load_identity(out / _CERT, out / _KEY)
        if certificates.is_still_valid(server, authority, hosts, now):
            return server
    return certificates.new_server(authority, hosts, now)
