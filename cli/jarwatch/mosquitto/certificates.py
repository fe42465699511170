"""The broker's certificate: the user's own, or one from a private authority."""

from collections.abc import Collection
from contextlib import suppress
from datetime import datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from jarwatch.errors import BadInputError
from jarwatch.mosquitto.private_files import read

_YEAR = timedelta(days=365)
# Long lifetimes, because an expired certificate disconnects every edge, and renewal is easy to
# forget.
_AUTHORITY_LIFE, _SERVER_LIFE = 30 * _YEAR, 10 * _YEAR
_BACKDATED = 5 * _YEAR
"""Until a Pi has synchronised its clock, its date is that of its system image."""

_Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class Identity(NamedTuple):
    """A certificate chain and its private key."""

    chain: list[x509.Certificate]
    key: _Key

    @property
    def chain_pem(self) -> bytes:
        return b"".join(link.public_bytes(serialization.Encoding.PEM) for link in self.chain)

    @property
    def key_pem(self) -> bytes:
        form, clear = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return self.key.private_bytes(serialization.Encoding.PEM, form, clear)


def load_identity(cert_file: Path, key_file: Path) -> Identity:
    try:
        chain = x509.load_pem_x509_certificates(read(cert_file))
    except ValueError:
        raise BadInputError(f"{cert_file} is not a certificate in PEM form") from None
    key = None
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        key = serialization.load_pem_private_key(read(key_file), None)
    if not isinstance(key, _Key):
        raise BadInputError(f"{key_file} is not an RSA or EC key in PEM form without a passphrase")
    if key.public_key() != chain[0].public_key():
        raise BadInputError(f"{key_file} is not the key of {cert_file}")
    return Identity(chain, key)


def new_authority(now: datetime) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name("jarwatch broker authority")
    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    draft = (
        _builder(name, key, now, _AUTHORITY_LIFE)
        .issuer_name(name)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_certificates, critical=True)
    )
    return Identity([draft.sign(key, hashes.SHA256())], key)


def new_server(authority: Identity, hosts: Collection[str], now: datetime) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    draft = (
        _builder(_name("jarwatch broker"), key, now, _SERVER_LIFE)
        .issuer_name(authority.chain[0].subject)
        .add_extension(signer, critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName(map(_address, sorted(hosts))), critical=False)
    )
    return Identity([draft.sign(authority.key, hashes.SHA256())], key)


def is_still_valid(
    server: Identity, authority: Identity, hosts: Collection[str], now: datetime
) -> bool:
    """Whether `authority` signed it, it names every host, and it is valid for over a year more."""
    certificate = server.chain[0]
    try:
        certificate.verify_directly_issued_by(authority.chain[0])
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    return set(map(_address, hosts)) <= set(names) and certificate.not_valid_after_utc > now + _YEAR


def _builder(name: x509.Name, key: _Key, now: datetime, life: timedelta) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _address(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ip_address(host))
    try:
        return x509.DNSName(host.encode("idna").decode())
    except ValueError:
        raise BadInputError(f"{host!r} is neither a host name nor an address") from None
