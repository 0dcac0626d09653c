"""Canonical msgpack for records: one value, one encoding.

A record is a frozen dataclass, and its annotations are its schema. It is encoded as the array
[tag, version, field…], and a record within it as [field…]. Decoding follows the schema, never the data,
so hostile bytes can neither nest deeper than the schema nor allocate more than their own length.
"""

import dataclasses
import math
import types
from collections.abc import Callable
from enum import StrEnum
from functools import cache
from typing import (
    Annotated,
    Any,
    ClassVar,
    NamedTuple,
    Self,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import msgpack

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason, Rejected, malformed
from gkr_hnd.crypto.hashing import DIGEST_BYTES, digest
from gkr_hnd.crypto.header import VERSION
from gkr_hnd.crypto.keys import KEY_BYTES


class Between(NamedTuple):
    """Inclusive bounds on a number, or on the length of bytes, text or a tuple."""

    low: float
    high: float


Digest = Annotated[bytes, Between(DIGEST_BYTES, DIGEST_BYTES)]
Key = Annotated[bytes, Between(KEY_BYTES, KEY_BYTES)]
Name = Annotated[str, Between(1, 64)]
Time = Annotated[int, Between(0, 2**40)]  # seconds since 1970


@dataclasses.dataclass(frozen=True)
class Record:
    tag: ClassVar[str]

    def encode(self) -> bytes:
        fields = _codec(type(self), type(self).__name__).write(self)
        return bytes(msgpack.packb([f"gkr-hnd/{self.tag}", VERSION, *fields]))

    def digest(self) -> bytes:
        return digest("record", self.encode())

    @classmethod
    def decode(cls, data: bytes) -> Self:
        # With these limits `unpack` reads only scalars; arrays are entered by `read_array_header`.
        source = msgpack.Unpacker(
            max_buffer_size=len(data) + 1, max_array_len=0, max_map_len=0, max_ext_len=0
        )
        source.feed(data)
        try:
            source.read_array_header()
            if source.unpack() != f"gkr-hnd/{cls.tag}":
                raise malformed(f"this is not a {cls.tag} record")
            if source.unpack() != VERSION:
                raise Rejected(Reason.VERSION, f"a {cls.tag} record is from another version of gkr-hnd")
            record = cls(*(codec.read(source) for codec in _fields(cast(Any, cls)).values()))
        except (ValueError, msgpack.UnpackException):
            raise malformed(f"a {cls.tag} record cannot be decoded") from None
        # This one comparison refuses long forms, wrong field counts and trailing bytes.
        if record.encode() != data:
            raise malformed(f"a {cls.tag} record is not in canonical form")
        return record


class _Codec(NamedTuple):
    read: Callable[[Any], Any]
    write: Callable[[Any], Any]


@cache
def _fields(record: Any) -> dict[str, _Codec]:
    hints = get_type_hints(record, include_extras=True)
    return {f.name: _codec(hints[f.name], f.name) for f in dataclasses.fields(record)}


def _codec(hint: Any, name: str) -> _Codec:
    if get_origin(hint) in (Union, types.UnionType):
        # An optional value is a tuple of at most one.
        many = _sequence(_codec(get_args(hint)[0], name), Between(0, 1), name)
        return _Codec(
            lambda s: next(iter(many.read(s)), None), lambda x: many.write([] if x is None else [x])
        )
    if get_origin(hint) is Annotated:
        kind, bounds = get_args(hint)
        if kind == tuple[field.Scalar, ...]:
            packed = _leaf(bytes, Between(*(field.SCALAR_BYTES * count for count in bounds)), name)
            return _Codec(lambda source: tuple(field.from_bytes(packed.read(source))), field.to_bytes)
        if get_origin(kind) is tuple:
            return _sequence(_codec(get_args(kind)[0], name), bounds, name)
        return _leaf(kind, bounds, name)
    if hint is bool:
        return _leaf(bool, Between(0, 1), name)
    if issubclass(hint, StrEnum):
        text = _codec(Name, name)
        return _Codec(lambda source: hint(text.read(source)), str)
    return _nested(hint)


def _leaf(kind: type, bounds: Between, name: str) -> _Codec:
    def read(source: Any) -> Any:
        value = source.unpack()
        if type(value) is not kind:
            raise malformed(f"`{name}` has the wrong type")
        _within(len(value) if isinstance(value, bytes | str) else value, bounds, name)  # type: ignore[arg-type]
        if isinstance(value, float) and math.copysign(1, value) < 0:
            raise malformed(f"`{name}` is negative zero")
        return value

    return _Codec(read, kind)


def _sequence(item: _Codec, bounds: Between, name: str) -> _Codec:
    def read(source: Any) -> tuple[Any, ...]:
        length = source.read_array_header()
        _within(length, bounds, name)
        return tuple(item.read(source) for _ in range(length))

    return _Codec(read, lambda values: [item.write(value) for value in values])


def _nested(record: type) -> _Codec:
    fields = _fields(record)

    def read(source: Any) -> Any:
        source.read_array_header()
        return record(*(codec.read(source) for codec in fields.values()))

    return _Codec(read, lambda value: [codec.write(getattr(value, name)) for name, codec in fields.items()])


def _within(value: float, bounds: Between, name: str) -> None:
    if not bounds.low <= value <= bounds.high:
        raise malformed(f"`{name}` is out of bounds")
