"""A provider's certificate. Guests know it by its hash, so it names no host and never expires."""

import ssl
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.header import with_header
from gkr_hnd.tasks.broker.pinned import pin_of
from gkr_hnd.workers.home import files
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.text import read_after_header

_PEM = serialization.Encoding.PEM


def ensure_certificate(home: Home) -> None:
    if (path := _path(home)).exists():
        server_context(home)
        return
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gkr-hnd provider")])
    # RFC 5280, section 4.1.2.5, gives this date to a certificate with no end.
    start, end = datetime(2020, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), start, end)
    secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(_PEM)
    # Readers of PEM skip our header, as they do any text before the first block.
    files.write(path, with_header("tls", secret + certificate), private=True)


def pin(home: Home) -> bytes:
    try:
        certificate = x509.load_pem_x509_certificate(read_after_header(_path(home), "tls"))
    except (ValueError, x509.InvalidVersion):
        raise _damaged(home) from None
    return pin_of(certificate.public_bytes(serialization.Encoding.DER))


def server_context(home: Home) -> ssl.SSLContext:
    pin(home)  # OpenSSL does not look at the file's version
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0  # nobody resumes, and a ticket would look like a reply to a client that polls
    try:
        context.load_cert_chain(_path(home))
    except ssl.SSLError:
        raise _damaged(home) from None
    return context


def _path(home: Home) -> Path:
    return home.members.folder / "tls.pem"


def _damaged(home: Home) -> BadInput:
    return BadInput(f"{_path(home)} is damaged; restore it, or delete it and invite every party again")
