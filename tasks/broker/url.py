"""From a broker's URL to the options of a connection. No message here shows a password."""

import os
import re
import socket
from typing import Any
from urllib.parse import SplitResult, parse_qsl, quote, unquote, urlencode, urlsplit

from gkr_hnd.crypto.errors import BadInput

_PLAIN, _TLS, _LOCAL = ("redis", "valkey"), ("rediss", "valkeys"), ("unix", "redis+socket", "valkey+socket")
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
# A host that is cut off must notice, and reconnect, well within the time that a job is given to recover.
_TCP = {"TCP_KEEPIDLE": 3, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 4, "TCP_USER_TIMEOUT": 8000}
KEEPALIVE = {getattr(socket, name): value for name, value in _TCP.items() if hasattr(socket, name)}
_JOINED = ("pin", "provider")  # `join` writes these: the certificate's hash, and the provider's prover key


def parse_url(url: str) -> tuple[str, str, dict[str, Any]]:
    """The URL as workers are to get it, the URL without its password, and the options."""
    # In a malformed URL any part may be the password, so nothing is quoted until this has passed.
    try:
        parts = urlsplit(url)
        query, local = dict(parse_qsl(parts.query)), parts.scheme in _LOCAL
        database = int(query.pop("db", "") or ("" if local else parts.path.strip("/")) or 0)
        port = parts.port or 6379
        if database < 0 or _spills(parts):
            raise ValueError
    except ValueError:
        raise BadInput(
            "the broker URL is malformed; percent-encode special characters in a password, "
            "such as # as %23, / as %2F, ? as %3F, @ as %40, [ as %5B and ] as %5D"
        ) from None
    if not (local or (parts.scheme in _PLAIN + _TLS and parts.hostname)) or parts.fragment:
        raise BadInput(
            "the broker must be redis://HOST:PORT/DB, rediss://HOST:PORT/DB or unix://PATH; "
            "valkey:// and valkeys:// mean the same as the first two"
        )
    options: dict[str, Any] = {
        "db": database,
        "username": unquote(parts.username or "") or None,
        "password": unquote(parts.password or "") or None,
        "protocol": 2,
        "driver_info": None,  # or each connection sends CLIENT SETINFO, which our ACLs refuse
        "socket_timeout": 10,
        "socket_connect_timeout": 3,
    }
    if local:
        path = os.fsdecode(unquote(parts.path, errors="surrogateescape"))
        if not os.path.isabs(path):
            raise BadInput("the broker's socket must be given in full, as in unix:///run/redis.sock")
        options |= {"connection_class": "UnixDomainSocketConnection", "path": path}
    else:
        options |= {"connection_class": "Connection", "host": parts.hostname, "port": port}
        options |= {"socket_keepalive": True, "socket_keepalive_options": KEEPALIVE}
    if parts.scheme in _TLS and "pin" in query:
        options |= _joined_options(query)
    elif parts.scheme in _TLS:
        options |= _tls_options(query)
        # With whole paths, since workers run in another folder.
        whole = {name: options[name] for name in ("db", *_TLS_FILES) if options.get(name)}
        url = parts._replace(query=urlencode(whole, safe="/", quote_via=quote)).geturl()
    _refuse(query)
    return url, f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}", options


def _spills(parts: SplitResult) -> bool:
    """Whether a bare /, ? or # has cut a password short, so that the @ which ends it comes later."""
    options = [option for option in parts.query.split("&") if option.partition("=")[0] not in _TLS_FILES]
    if any("@" in part for part in (parts.fragment, *options)):
        return True
    if parts.scheme in _LOCAL:  # a socket's path may hold an @
        return bool(parts.netloc.rpartition("@")[2] or (parts.netloc and "@/" in parts.path))
    return "@" in parts.path


def _refuse(query: dict[str, str]) -> None:
    if "password" in query:  # alone: after a bare &, the rest of it would pass for an option
        raise BadInput("the broker URL has the unsupported option password; write redis://USER:PASSWORD@HOST")
    if query:
        names = ", ".join(name if re.fullmatch(r"[\w.-]{1,40}", name) else "…" for name in list(query)[:8])
        raise BadInput(
            f"the broker URL has an unsupported option: {names}. "
            f"Any URL takes db, and rediss:// takes {', '.join(_TLS_FILES)}"
        )


def _joined_options(query: dict[str, str]) -> dict[str, Any]:
    values = {name: query.pop(name, "") for name in _JOINED}
    if query or not all(re.fullmatch("[0-9a-f]{64}", value) for value in values.values()):
        raise BadInput("a broker URL with a pin must stay as `gkr-hnd join` wrote it")
    return {"connection_class": "SSLConnection"} | {name: bytes.fromhex(x) for name, x in values.items()}


def _tls_options(query: dict[str, str]) -> dict[str, Any]:
    if query.pop("ssl_cert_reqs", "required").lower() not in ("required", "cert_required"):
        raise BadInput(
            "the server's certificate is always checked, so ssl_cert_reqs can only be `required`; "
            "name a private CA with ?ssl_ca_certs=FILE"
        )
    paths = {name: query.pop(name) for name in _TLS_FILES if name in query}
    for name, path in paths.items():
        if not os.path.isfile(path):
            raise BadInput(f"the broker URL's {name} names no file: {path}")
        if not os.access(path, os.R_OK):
            raise BadInput(f"this user may not read the broker URL's {name}: {path}")
    return {
        "connection_class": "SSLConnection",
        "ssl_cert_reqs": "required",
        "ssl_check_hostname": True,
    } | {name: os.path.abspath(path) for name, path in paths.items()}
