"""TLS to a server that is known by the hash of its certificate, and by no name or authority."""

import hashlib
import socket
import ssl
from functools import cache


class WrongPin(ssl.SSLError):
    pass


def pin_of(certificate: bytes) -> bytes:
    """Of its DER encoding."""
    return hashlib.sha256(certificate).digest()


def secure(plain: socket.socket, pin: bytes) -> ssl.SSLSocket:
    """Nothing has been sent over it yet. The handshake shows that the server holds the certificate's key."""
    secured = _context().wrap_socket(plain)
    if pin_of(secured.getpeercert(binary_form=True) or b"") != pin:
        secured.close()
        raise WrongPin("the certificate is not the pinned one")
    return secured


@cache
def _context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE  # `secure` checks the pin instead
    return context
