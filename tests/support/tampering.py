"""Mutations of a message, derived from its type.

They are made on the msgpack values, so they include what no honest encoder could write.
"""

import dataclasses
import types
from enum import StrEnum
from typing import Annotated, Union, get_args, get_origin, get_type_hints

import msgpack

from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.crypto.field import P, Scalar
from gkr_hnd.protocol.wire.encoding import fields_in

SCALARS = tuple[Scalar, ...]


def fields_of(kind, version=1):
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in fields_in(kind, version)}


def paths(hint, version=1):
    """The name of every field within this type, at any depth."""
    if item := _item(hint):
        return paths(item, version)
    found = []
    for name, inner in fields_of(hint, version).items() if dataclasses.is_dataclass(hint) else ():
        found += [name, *(f"{name}.{path}" for path in paths(inner, version))]
    return found


def mutations(kind, data, twins=()):
    """(path, bytes) with each field of this record changed, dropped, lengthened, or taken from a twin."""
    head, body = (whole := msgpack.unpackb(data))[:2], whole[2:]
    seen, others = set(), [twin[2:] for twin in map(msgpack.unpackb, twins) if twin[:2] == head]
    for path, value in _variants(kind, body, others, head[1]):
        if (changed := msgpack.packb(head + value)) != data and (path, changed) not in seen:
            seen.add((path, changed))
            yield ".".join(path), changed


def well_formed(kind, data):
    try:
        kind.decode(data)
    except Rejected:
        return False
    return True


def _item(hint):
    """Of a list on the wire. An optional value is a list of at most one."""
    if get_origin(hint) in (Union, types.UnionType):
        return get_args(hint)[0]
    if get_origin(hint) is Annotated and get_origin(kind := get_args(hint)[0]) is tuple and kind != SCALARS:
        return get_args(kind)[0]
    return None


def _variants(hint, value, twins, version):
    if dataclasses.is_dataclass(hint):
        for at, (name, inner) in enumerate(fields_of(hint, version).items()):
            others, before, after = [twin[at] for twin in twins], value[:at], value[at + 1 :]
            yield (name,), before + after
            within = _variants(inner, value[at], others, version)
            for path, new in (*(((), other) for other in others), *within):
                yield (name, *path), [*before, new, *after]
    elif item := _item(hint):
        items = value or [_sample(item, version)]
        for new in ([], value[1:], value[:-1], value + items[-1:], value[::-1]):
            yield (), new
        for at in sorted({0, len(items) - 1}):
            others = [twin[at] for twin in twins if at < len(twin)]
            for path, new in _variants(item, items[at], others, version):
                yield path, [*items[:at], new, *items[at + 1 :]]
    else:
        for new in _leaves(hint, value):
            yield (), new


def _leaves(hint, value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [value + 1, value - 1]
    if isinstance(value, float):
        return [value / 2 or 0.5]
    if isinstance(value, str) and get_origin(hint) is not Annotated:
        return [*map(str, hint), value + "x"]
    if isinstance(value, str):
        return [value[:-1] + "x", value + "0", value[:-1]]
    if get_args(hint)[0] == SCALARS:
        first, last = _plus_one(value[:32]) + value[32:], value[:-32] + _plus_one(value[-32:])
        return [first, last, b"", value[:-32], value + bytes(32), value[32:] + value[:32]]
    # The first change negates a compressed point, so it is still a point.
    some = value or b"\0"
    first, last = bytes([some[0] ^ 0x20]) + some[1:], some[:-1] + bytes([some[-1] ^ 1])
    return [first, last, b"", value[:-1], value + b"\0", value + value]


def _plus_one(scalar):
    return int((int.from_bytes(scalar, "little") + 1) % P).to_bytes(32, "little")


def _sample(hint, version):
    """A value for a field that the honest message leaves out."""
    if dataclasses.is_dataclass(hint):
        return [_sample(inner, version) for inner in fields_of(hint, version).values()]
    if item := _item(hint):
        return [_sample(item, version)]
    if get_origin(hint) is not Annotated:
        return str(next(iter(hint))) if issubclass(hint, StrEnum) else False
    kind, (low, _) = get_args(hint)
    if kind in (int, float):
        return kind(low)
    return "x" if kind is str else b"\1" * low
