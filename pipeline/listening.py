"""What the endpoint, Flower and the provider's port share: an address, a socket, and checks of a request."""

import hashlib
import hmac
import re
import socket
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from gkr_hnd.crypto.errors import BadInput

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:\[\]]+))(?::[0-9]+)?")


def parse_ip(what: str, text: str) -> IPv4Address | IPv6Address:
    try:
        return ip_address("127.0.0.1" if text == "localhost" else text)
    except ValueError:
        raise BadInput(f"{what} must be an IP address or localhost, not {text!r:.60}") from None


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listen(host: str, port: int, remedy: str, **options: Any) -> socket.socket:
    """The `options` are those of `socket.create_server`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, **options)
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise BadInput(f"cannot listen on {host_and_port(host, port)}: {cause}; {remedy}") from None


def names_loopback(host_header: str) -> bool:
    """A web page can reach loopback by pointing a name of its own there. That name is then the Host."""
    name = (found[1] or found[2]) if (found := _HOST.fullmatch(host_header.lower())) else ""
    try:
        return name == "localhost" or ip_address(name).is_loopback
    except ValueError:
        return False


def same_secret(given: str, secret: str) -> bool:
    """By their digests, so that the time does not tell the secret's length either."""
    digests = (hashlib.sha256(text.encode(errors="replace")).digest() for text in (given, secret))
    return hmac.compare_digest(*digests)
