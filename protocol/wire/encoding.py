"""Canonical msgpack for records: one value, one encoding.

A record is a frozen dataclass, and its annotations are its schema. It is encoded as the array
[tag, version, field…], and a record within it as [field…]. Decoding follows the schema, never the data,
so hostile bytes can neither nest deeper than the schema nor allocate more than their own length.

Format 2 adds fields, and drops a few. A record is written in version 1 whenever that can hold it, so what
format 1 could say has the same bytes and the same digest as ever.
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
    TypeVar,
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
from gkr_hnd.crypto.keys import KEY_BYTES


class Between(NamedTuple):
    """Inclusive bounds on a number, or on the length of bytes, text or a tuple."""

    low: float
    high: float


Digest = Annotated[bytes, Between(DIGEST_BYTES, DIGEST_BYTES)]
Key = Annotated[bytes, Between(KEY_BYTES, KEY_BYTES)]
Name = Annotated[str, Between(1, 64)]
Time = Annotated[int, Between(0, 2**40)]  # seconds since 1970

VERSIONS = (1, 2)

T = TypeVar("T")


def only_in(version: int, default: T) -> T:
    """A field that one version alone has. In a record of the other, it has this value."""
    return dataclasses.field(default=default, metadata={"version": version})


def fields_in(record: Any, version: int) -> list[dataclasses.Field[Any]]:
    return [f for f in dataclasses.fields(record) if f.metadata.get("version", version) == version]


@dataclasses.dataclass(frozen=True)
class Record:
    tag: ClassVar[str]

    @property
    def version(self) -> int:
        return 2 if _is_newer(self) else 1

    def encode(self) -> bytes:
        fields = _nested(cast(Any, type(self)), version := self.version).write(self)
        return bytes(msgpack.packb([f"gkr-hnd/{self.tag}", version, *fields]))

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
            if (version := source.unpack()) not in VERSIONS:
                raise Rejected(Reason.VERSION, f"a {cls.tag} record is from another version of gkr-hnd")
            codecs = _fields(cast(Any, cls), version)
            record = cls(**{name: codec.read(source) for name, codec in codecs.items()})
        except (ValueError, msgpack.UnpackException):
            raise malformed(f"a {cls.tag} record cannot be decoded") from None
        # This one comparison refuses long forms, wrong field counts, a needless version 2 and trailing bytes.
        if record.encode() != data:
            raise malformed(f"a {cls.tag} record is not in canonical form")
        return record


class _Codec(NamedTuple):
    read: Callable[[Any], Any]
    write: Callable[[Any], Any]


def _is_newer(value: Any) -> bool:
    """Whether a field of version 2 alone, at any depth, is in use."""
    added, nested = _additions(cast(Any, type(value)))
    return any(getattr(value, f.name) != f.default for f in added) or any(
        _is_newer(inner) for name in nested if (inner := getattr(value, name)) is not None
    )


@cache
def _additions(record: Any) -> tuple[list[dataclasses.Field[Any]], list[str]]:
    """The fields that version 2 adds, and the names of those that hold a record with such fields."""
    old, hints = fields_in(record, 1), get_type_hints(record)
    kinds = {f.name: (get_args(hints[f.name]) or [hints[f.name]])[0] for f in old}
    nested = [
        name
        for name, kind in kinds.items()
        if dataclasses.is_dataclass(kind) and any(_additions(cast(Any, kind)))
    ]
    return [f for f in fields_in(record, 2) if f not in old], nested


@cache
def _fields(record: Any, version: int) -> dict[str, _Codec]:
    hints = get_type_hints(record, include_extras=True)
    return {f.name: _codec(hints[f.name], f.name, version) for f in fields_in(record, version)}


def _codec(hint: Any, name: str, version: int) -> _Codec:
    if get_origin(hint) in (Union, types.UnionType):
        # An optional value is a tuple of at most one.
        many = _sequence(_codec(get_args(hint)[0], name, version), Between(0, 1), name)
        return _Codec(
            lambda s: next(iter(many.read(s)), None), lambda x: many.write([] if x is None else [x])
        )
    if get_origin(hint) is Annotated:
        kind, bounds = get_args(hint)
        if kind == tuple[field.Scalar, ...]:
            packed = _leaf(bytes, Between(*(field.SCALAR_BYTES * count for count in bounds)), name)
            return _Codec(lambda source: tuple(field.from_bytes(packed.read(source))), field.to_bytes)
        if get_origin(kind) is tuple:
            return _sequence(_codec(get_args(kind)[0], name, version), bounds, name)
        return _leaf(kind, bounds, name)
    if hint is bool:
        return _leaf(bool, Between(0, 1), name)
    if issubclass(hint, StrEnum):
        text = _codec(Name, name, version)
        return _Codec(lambda source: hint(text.read(source)), str)
    return _nested(hint, version)


def _leaf(kind: type, bounds: Between, name: str) -> _Codec:
    def read(source: Any) -> Any:
        value = source.unpack()
        if type(value) is not kind:
            raise malformed(f"`{name}` has the wrong type")
        _within(len(value) if isinstance(value, bytes | str) else value, bounds, name)  # type: ignore[arg-type]
        if isinstance(value, float) and not value and math.copysign(1, value) < 0:
            raise malformed(f"`{name}` is negative zero")
        return value

    return _Codec(read, kind)


def _sequence(item: _Codec, bounds: Between, name: str) -> _Codec:
    def read(source: Any) -> tuple[Any, ...]:
        length = source.read_array_header()
        _within(length, bounds, name)
        return tuple(item.read(source) for _ in range(length))

    return _Codec(read, lambda values: [item.write(value) for value in values])


@cache
def _nested(record: Any, version: int) -> _Codec:
    fields = _fields(record, version)

    def read(source: Any) -> Any:
        source.read_array_header()
        return record(**{name: codec.read(source) for name, codec in fields.items()})

    return _Codec(read, lambda value: [codec.write(getattr(value, name)) for name, codec in fields.items()])


def _within(value: float, bounds: Between, name: str) -> None:
    if not bounds.low <= value <= bounds.high:
        raise malformed(f"`{name}` is out of bounds")
