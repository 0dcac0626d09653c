"""The first line of every binary file that we write: `gkr-hnd KIND VERSION`."""

import re

from .errors import BadInput

VERSION = 1


def with_header(kind: str, body: bytes) -> bytes:
    return f"gkr-hnd {kind} {VERSION}\n".encode() + body


def without_header(kind: str, data: bytes) -> bytes:
    found = re.match(rb"gkr-hnd ([a-z]{1,20}) ([1-9][0-9]{0,8})\n", data)
    if not found:
        raise BadInput(f"this is not a gkr-hnd {kind} file")
    if found[1].decode() != kind:
        raise BadInput(f"this is a gkr-hnd {found[1].decode()} file, not a {kind} file")
    check_version(f"this {kind} file", int(found[2]))
    return data[found.end() :]


def check_version(what: str, version: int) -> None:
    if version > VERSION:
        raise BadInput(
            f"{what} has format version {version}, from a newer gkr-hnd; this one reads version {VERSION}. "
            "Upgrade gkr-hnd"
        )
