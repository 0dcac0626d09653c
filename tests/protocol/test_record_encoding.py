"""Records: one value, one encoding."""

from dataclasses import dataclass, replace
from typing import Annotated

import msgpack
import pytest
from support.cheaters import scene
from support.parties import rejected

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.field import P, Scalar
from gkr_hnd.protocol.wire.encoding import Between, Record
from gkr_hnd.protocol.wire.messages import Decision, Proof, Query, Receipt, Response
from gkr_hnd.protocol.wire.signed import Signed


@dataclass(frozen=True)
class Inner:
    flag: bool
    reason: Reason


@dataclass(frozen=True)
class Sample(Record):
    tag = "sample"

    number: Annotated[int, Between(1, 300)]
    real: Annotated[float, Between(0, 1)]
    text: Annotated[str, Between(1, 4)]
    data: Annotated[bytes, Between(2, 2)]
    scalars: Annotated[tuple[Scalar, ...], Between(1, 2)]
    inner: Inner | None


SAMPLE = Sample(7, 0.5, "é", b"ab", (5,), Inner(True, Reason.CHAIN))
FIVE = (5).to_bytes(32, "little")
WIRE = {
    "tag": "gkr-hnd/sample",
    "version": 1,
    "number": 7,
    "real": 0.5,
    "text": "é",
    "data": b"ab",
    "scalars": FIVE,
    "inner": [[True, "chain"]],
}
BAD_VALUES = {
    "tag": ["gkr-hnd/other", b"gkr-hnd/sample"],
    "version": [True, 1.0],
    "number": [0, 301, -1, True, 7.0, "7", None, [7], {}, msgpack.ExtType(1, b"")],
    "real": [-0.0, 1.5, float("nan"), float("inf"), 1],
    "text": ["", "abcde", b"a"],
    "data": [b"a", b"abc", "ab"],
    "scalars": [b"", FIVE * 3, FIVE[:31], FIVE + b"\0", (P + 5).to_bytes(32, "little"), 5, [FIVE]],
    "inner": [
        None,
        [[]],
        [[True]],
        [[1, "chain"]],
        [[True, "x"]],
        [[True, "chain", 0]],
        [[True, "chain"]] * 2,
    ],
}


def packed(**changes):
    return msgpack.packb(list((WIRE | changes).values()))


def test_the_wire_format():
    assert SAMPLE.encode() == packed()
    assert Sample.decode(packed()) == SAMPLE
    assert Sample.decode(packed(inner=[])) == replace(SAMPLE, inner=None)


@pytest.mark.parametrize(
    ("name", "value"), [(name, v) for name, values in BAD_VALUES.items() for v in values]
)
def test_a_value_outside_the_schema(name, value):
    with rejected(Reason.MALFORMED):
        Sample.decode(packed(**{name: value}))


def test_another_version_is_told_from_another_record():
    with rejected(Reason.VERSION):
        Sample.decode(packed(version=3))
    with rejected(Reason.MALFORMED):
        Sample.decode(packed(tag="gkr-hnd/other", version=3))


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (b"\x07", b"\xcc\x07"),
        (b"\x07", b"\xd0\x07"),
        (b"\x98", b"\xdc\x00\x08"),
        (b"\x98", b"\x97"),
        (b"\xc4\x02ab", b"\xc5\x00\x02ab"),
        (b"\xa5chain", b"\xd9\x05chain"),
        (msgpack.packb(0.5), msgpack.packb(0.5, use_single_float=True)),
        ("é".encode(), b"\xc1\xa1"),  # overlong UTF-8
        (b"\x91\x92", b"\xdd\xff\xff\xff\xff\x92"),  # four billion items
        (b"\xc4\x02ab", b"\xc6\xff\xff\xff\xffab"),
        (b"\x07", b"\x91" * 100_000 + b"\x07"),
    ],
    ids=lambda data: data[:6].hex(),
)
def test_other_forms(short, long):
    with rejected(Reason.MALFORMED):
        Sample.decode(packed().replace(short, long, 1))


def test_missing_and_trailing_bytes():
    data = packed()
    for changed in (data + b"\0", packed(extra=0), *(data[:end] for end in range(len(data)))):
        with rejected(Reason.MALFORMED):
            Sample.decode(changed)


def test_any_changed_byte_is_refused_or_is_another_values_encoding():
    data = packed()
    for at in range(len(data)):
        for byte in range(256):
            changed = data[:at] + bytes([byte]) + data[at + 1 :]
            try:
                outcome = Sample.decode(changed).encode()
            except Rejected as error:
                outcome = error.reason
            assert outcome in (changed, Reason.MALFORMED, Reason.VERSION)


def test_each_message_decodes_as_itself_and_as_no_other():
    s = scene("supplied")
    decision = Decision.decode(s.decisions[0].body)
    records = [
        s.job.model.registration,
        s.job.model.family,
        s.job.request,
        s.receipt,
        decision,
        Proof.decode(decision.proof.body),
        Query.decode(Signed.decode(s.ask("0")[1].query).body),
        Response.decode(decision.response.body),
        Receipt.decode(s.receipt.body),
    ]
    for record in records:
        assert type(record).decode(record.encode()) == record
        for other in (other for other in records if other is not record):
            with rejected(Reason.MALFORMED):
                type(other).decode(record.encode())
