"""The hub's own certificate authority."""

import ipaddress
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fruda_jax.hub.wire import names

CLOCK_SKEW = timedelta(days=1)
LONGEST_DAYS = 3650
HUB_DAYS = 30  # the lifetime of the hub's certificate, which a running hub renews every day


@dataclass(frozen=True)
class Credentials:
    """A certificate and its private key, both in PEM."""

    certificate: str
    key: str


def new_key() -> str:
    return (
        ec.generate_private_key(ec.SECP256R1())
        .private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        .decode()
    )


def new_serial() -> int:
    return secrets.randbits(63) | 1


def parse(certificate: str) -> x509.Certificate:
    return x509.load_pem_x509_certificate(certificate.encode())


class Authority:
    """The certificate authority that issues the hub's, the operator's and the sites' certificates.

    Only its key is stored. Its own certificate is made afresh on each request, so that it outlasts
    every certificate that it signs.
    """

    def __init__(self, key: str) -> None:
        self._key = _private(key)
        self._key_id = x509.SubjectKeyIdentifier.from_public_key(self._key.public_key())
        self._name = _name(f"fruda_jax hub {self._key_id.digest.hex()[:16]}")

    def certificate(self) -> str:
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        draft = (
            self._draft(self._name, self._key, new_serial(), _in_days(LONGEST_DAYS + 1))
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(self._key_id, critical=False)
        )
        return self._sign(draft)

    def for_hub(self, host: str) -> Credentials:
        known_as = (
            x509.IPAddress(ipaddress.ip_address(host)) if names.is_ip(host) else x509.DNSName(host)
        )
        aliases = [x509.DNSName(names.HUB_NAME), known_as]
        purpose = ExtendedKeyUsageOID.SERVER_AUTH
        return self._issue(_name("hub"), aliases, purpose, new_serial(), _in_days(HUB_DAYS))

    def for_operator(self) -> Credentials:
        aliases, purpose = [x509.DNSName(names.OPERATOR)], ExtendedKeyUsageOID.CLIENT_AUTH
        return self._issue(_name("operator"), aliases, purpose, new_serial(), _in_days(1))

    def for_site(self, site: str, serial: int, expires: datetime) -> Credentials:
        # A common name holds 64 bytes at most, so the site's name goes in the organisation field.
        subject = x509.Name(
            [*_name(names.site_id(site)), x509.NameAttribute(NameOID.ORGANIZATION_NAME, site)]
        )
        aliases = [x509.DNSName(names.user(site, serial))]
        return self._issue(subject, aliases, ExtendedKeyUsageOID.CLIENT_AUTH, serial, expires)

    def _issue(
        self,
        subject: x509.Name,
        aliases: list,
        purpose: x509.ObjectIdentifier,
        serial: int,
        expires: datetime,
    ) -> Credentials:
        key = new_key()
        issuer = x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(self._key_id)
        draft = (
            self._draft(subject, _private(key), serial, expires)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName(aliases), critical=False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(issuer, critical=False)
        )
        return Credentials(self._sign(draft), key)

    def _draft(
        self, subject: x509.Name, key: ec.EllipticCurvePrivateKey, serial: int, expires: datetime
    ) -> x509.CertificateBuilder:
        begins = min(datetime.now(UTC), expires) - CLOCK_SKEW
        return x509.CertificateBuilder(
            self._name, subject, key.public_key(), serial, begins, expires
        )

    def _sign(self, draft: x509.CertificateBuilder) -> str:
        signed = draft.sign(self._key, hashes.SHA256())
        return signed.public_bytes(serialization.Encoding.PEM).decode()


def _private(key: str) -> ec.EllipticCurvePrivateKey:
    loaded = serialization.load_pem_private_key(key.encode(), password=None)
    if not isinstance(loaded, ec.EllipticCurvePrivateKey):
        raise ValueError("not an elliptic curve key")
    return loaded


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _in_days(days: float) -> datetime:
    return datetime.now(UTC) + timedelta(days=days)
