"""The encodings of docs/format.md. The records' fields and bounds are read from the page's own tables."""

import hashlib
import re
from pathlib import Path
from types import SimpleNamespace

import msgpack
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

PAGE = (Path(__file__).parents[3] / "docs" / "format.md").read_text(encoding="utf-8")
P = int(re.search(r"\| p \| `(0x\w+)`", PAGE)[1], 16)
RECORDS = {
    tag: re.findall(r"`(\w+): ([^`]+)`", fields)
    for tag, fields in re.findall(r"^\| `([\w-]+)` \| (`\w+: .*) \|$", PAGE, re.M)
}
SHORT_NAMES = dict(re.findall(r"^\| `(\w+)` \| `(\w+\(\S+\))` \|$", PAGE, re.M))
LEAVES = {"int": int, "float": float, "bytes": bytes, "text": str}
LARGEST = 2**62 - 1


class Refused(Exception):
    pass


def need(condition, what):
    if not condition:
        raise Refused(what)


def le(value, size):
    return value.to_bytes(size, "little")


def cut(data, size):
    need(len(data) % size == 0, "length")
    return [data[i : i + size] for i in range(0, len(data), size)]


def frame(data):
    return le(len(data), 8) + data


def hashed(tag, *parts):
    return hashlib.sha256(b"".join(map(frame, [b"gkr-hnd/1/" + tag.encode(), *parts]))).digest()


def table(rows):
    values = [value for row in rows for value in row]
    width = max(map(abs, values)).bit_length() // 8 + 1
    encoded = [value.to_bytes(width, "little", signed=True) for value in values]
    data, low = le(len(rows), 4) + le(len(rows[0]), 4) + le(width, 1), 0
    for plane in (k for k in (8, 4, 2, 1) if width & k):
        data += b"".join(value[low : low + plane] for value in encoded)
        low += plane
    return data


def read_table(data, rows, columns):
    size, count = len(data[9:]) // (rows * columns), rows * columns
    need(1 <= size <= 8, "table")
    encoded, at = [b""] * count, 9
    for plane in (k for k in (8, 4, 2, 1) if size & k):
        parts = cut(data[at : (at := at + count * plane)], plane)
        encoded = [low + high for low, high in zip(encoded, parts, strict=True)]
    values = [int.from_bytes(value, "little", signed=True) for value in encoded]
    need(max(map(abs, values)) <= LARGEST and table(cut(values, columns)) == data, "table")
    return cut(values, columns)


def token_digest(tokens):
    return hashed("blob", table([[token] for token in tokens]))


def packed(scalars):
    return b"".join(le(x, 32) for x in scalars)


def number(text):
    base, power, less = re.fullmatch(r"(\d+)(?:\^(\d+))?(?:-(\d+))?", text).groups()
    return int(base) ** int(power or 1) - int(less or 0)


def bounded(kind):
    """`int(0..2^40)` or `key[1..8]` as a name and two bounds, and `X?` as `X[0..1]`."""
    found = re.fullmatch(r"(\w+)[(\[](\S+)\.\.(\S+)[)\]]", SHORT_NAMES.get(kind, kind).replace("?", "[0..1]"))
    return found and (found[1], number(found[2]), number(found[3]))


def read(kind, raw):
    if kind == "bool":
        need(type(raw) is bool, kind)
        return raw
    if kind == "scalars":
        scalars = [int.from_bytes(part, "little") for part in cut(read("bytes(0..2^22)", raw), 32)]
        need(all(x < P for x in scalars), "scalar")
        return scalars
    if kind in RECORDS:
        need(type(raw) is list and len(raw) == len(RECORDS[kind]), "fields")
        return SimpleNamespace(
            **{n: read(of, item) for (n, of), item in zip(RECORDS[kind], raw, strict=True)}
        )
    name, low, high = bounded(kind)
    need(type(raw) is LEAVES.get(name, list), "type")
    need(low <= (raw if name in ("int", "float") else len(raw)) <= high, "bounds")
    need(name != "float" or str(raw) != "-0.0", "bounds")
    if name in LEAVES:
        return raw
    items = [read(name, item) for item in raw]
    return next(iter(items), None) if kind.endswith("?") else items


def write(kind, value):
    if kind.endswith("?"):
        return [] if value is None else [write(kind[:-1], value)]
    if kind.endswith("]"):
        return [write(bounded(kind)[0], item) for item in value]
    if kind in RECORDS:
        return [write(of, getattr(value, name)) for name, of in RECORDS[kind]]
    return packed(value) if kind == "scalars" else value


def encode(tag, record):
    return msgpack.packb([f"gkr-hnd/{tag}", 1, *write(tag, record)])


def decode(tag, data):
    try:
        items = msgpack.unpackb(data)
    except (ValueError, msgpack.UnpackException):
        raise Refused("encoding") from None
    need(type(items) is list, "encoding")
    record = read(tag, items[2:])
    need(encode(tag, record) == data, "encoding")
    return record


def digest(tag, record):
    return hashed("record", encode(tag, record))


def opened(tag, signed, senders):
    need(signed.key in senders, f"the sender of a {tag}")
    try:
        VerifyKey(signed.key).verify(hashed("signature", signed.body), signed.signature)
    except BadSignatureError:
        raise Refused("signature") from None
    return decode(tag, signed.body)


def signed_file(kind, data, limit):
    line = f"gkr-hnd {kind} 1\n".encode()
    need(len(data) <= limit, "size")
    need(data.startswith(line), "header")
    return decode("signed", data[len(line) :])
