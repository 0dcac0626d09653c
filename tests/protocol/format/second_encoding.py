"""The encodings of docs/format.md. The records' fields and bounds are read from the page's own tables."""

import hashlib
import re
from pathlib import Path
from types import SimpleNamespace

import msgpack
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

DOCS = Path(__file__).parents[3] / "docs"
PAGE = (DOCS / "format.md").read_text(encoding="utf-8")
P = int(re.search(r"\| p \| `(0x\w+)`", PAGE)[1], 16)


def rows_of(text):
    """By tag, each field's name, type and mark."""
    rows = {}
    for tag, cell in re.findall(r"^\| `([\w-]+)` \| ((?:those of |`\w+: ).*) \|$", text, re.M):
        inherited = rows[found[1]] if (found := re.match(r"those of `(\w+)`", cell)) else []
        rows[tag] = inherited + re.findall(r"`(\w+): ([^`]+)`(²?)", cell)
    return rows


TODAY, FORMAT_1 = map(rows_of, PAGE.split("\n## Format 1\n"))
RECORDS = {
    1: {tag: [(n, of) for n, of, mark in row if not mark] for tag, row in (TODAY | FORMAT_1).items()},
    2: {tag: [(n, of) for n, of, _ in row] for tag, row in TODAY.items()},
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
    if found := re.fullmatch(r"2\^(\d+)(?:-(\d+))?", text):
        return 2 ** int(found[1]) - int(found[2] or 0)
    return float(text) if "." in text else int(text)


def bounded(kind):
    """`int(0..2^40)` or `key[1..8]` as a name and two bounds, and `X?` as `X[0..1]`."""
    found = re.fullmatch(
        r"(\w+)[(\[](\S+?)\.\.(\S+)[)\]]", SHORT_NAMES.get(kind, kind).replace("?", "[0..1]")
    )
    return found and (found[1], number(found[2]), number(found[3]))


def idle(tag):
    """The fields marked ², with the values that they have in version 1."""
    return {
        name: None if of.endswith("?") else [] if of.endswith("]") else int(name == "repetition_penalty")
        for name, of, mark in TODAY[tag]
        if mark
    }


def version_of(kind, value):
    if kind in FORMAT_1:
        return value.version
    if (kind := kind.removesuffix("?")) not in TODAY or value is None:
        return 1
    if kind == "segment" or any(getattr(value, name) != rest for name, rest in idle(kind).items()):
        return 2
    return max(version_of(of, getattr(value, name)) for name, of in RECORDS[2][kind])


def read(kind, raw, version=1):
    if kind == "bool":
        need(type(raw) is bool, kind)
        return raw
    if kind == "scalars":
        scalars = [int.from_bytes(part, "little") for part in cut(read("bytes(0..2^22)", raw), 32)]
        need(all(x < P for x in scalars), "scalar")
        return scalars
    if fields := RECORDS[version].get(kind):
        need(type(raw) is list and len(raw) == len(fields), "fields")
        values = {name: read(of, item, version) for (name, of), item in zip(fields, raw, strict=True)}
        return SimpleNamespace(**idle(kind) | values, version=version)
    name, low, high = bounded(kind)
    need(type(raw) is LEAVES.get(name, list), "type")
    need(low <= (raw if name in ("int", "float") else len(raw)) <= high, "bounds")
    need(name != "float" or str(raw) != "-0.0", "bounds")
    if name in LEAVES:
        return raw
    items = [read(name, item, version) for item in raw]
    return next(iter(items), None) if kind.endswith("?") else items


def write(kind, value, version):
    if kind.endswith("?"):
        return [] if value is None else [write(kind[:-1], value, version)]
    if kind.endswith("]"):
        return [write(bounded(kind)[0], item, version) for item in value]
    if fields := RECORDS[version].get(kind):
        return [write(of, getattr(value, name), version) for name, of in fields]
    if kind.startswith("float") and version == 2 and value in (0, 1):  # it may have been idle
        return float(value)
    return packed(value) if kind == "scalars" else value


def encode(tag, record):
    version = version_of(tag, record)
    return msgpack.packb([f"gkr-hnd/{tag}", version, *write(tag, record, version)])


def decode(tag, data):
    try:
        items = msgpack.unpackb(data)
    except (ValueError, msgpack.UnpackException):
        raise Refused("encoding") from None
    need(type(items) is list and items[1:2] in ([1], [2]), "encoding")
    record = read(tag, items[2:], items[1])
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
