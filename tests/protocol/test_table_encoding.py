"""Tables: one value, one encoding."""

import struct

import numpy as np
import pytest
from support.cheaters import scene
from support.parties import rejected

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import BadInput, Overflow, Reason
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire import tensors


def row(values, width):
    """One row at any width, in planes of 8, 4, 2 and 1 bytes."""
    data, low = struct.pack("<IIB", 1, len(values), width), 0
    for plane in (plane for plane in (8, 4, 2, 1) if width & plane):
        data += b"".join(x.to_bytes(width, "little", signed=True)[low : low + plane] for x in values)
        low += plane
    return data


@pytest.mark.parametrize("bits", range(63))
def test_only_the_narrowest_width_is_written_or_read(bits):
    top = 2**bits - 1
    for values in ([top, -top, top // 3], [0, -min(top + 1, BOUND), 1]):
        narrowest = next(w for w in range(1, 9) if max(map(abs, values)) < 2 ** (8 * w - 1))
        assert bytes(tensors.encode([np.array([values])]).data) == row(values, narrowest)
        assert tensors.decode(Blob(row(values, narrowest)), 1, 3).tolist() == [values]
        for width in range(narrowest + 1, 10):
            with rejected(Reason.MALFORMED):
                tensors.decode(Blob(row(values, width)), 1, 3)


@pytest.mark.parametrize(
    "data",
    [
        row([0, 0], 0),
        row([0, -128], 1),
        row([0, BOUND + 1], 8),
        row([0, -BOUND - 1], 8),
        row([0, -(2**63)], 8),
        row([1, 2], 1)[:-1],
        row([1, 2], 1) + b"\0",
        row([1, 2, 3], 1),
        struct.pack("<IIB", 2, 1, 1) + b"\1\2",
        struct.pack("<IIB", 2**32 - 1, 2**32 - 1, 8),
        struct.pack("<IIB", 1, 2, 17) + b"\1\2",
        b"",
    ],
    ids=bytes.hex,
)
def test_a_malformed_table(data):
    with rejected(Reason.MALFORMED):
        tensors.decode(Blob(data), 1, 2)


def test_a_table_within_a_witness_has_its_own_digest():
    tables = [np.arange(24).reshape(2, 3, 4).mT * -(10**k) for k in (0, 5, 15)]
    reader = tensors.Reader(tensors.encode(tables))
    for table in tables:
        assert reader.integers(*table.shape).tolist() == table.tolist()
        assert reader.last_digest() == tensors.encode([table]).digest
    reader.finish()


def test_tables_of_field_elements():
    blob = tensors.encode_scalars(field.vector([0, P - 1]).reshape(1, 2))
    data = bytes(blob.data)
    assert tensors.decode_scalars(blob, 1, 2).tolist() == [[0, P - 1]]
    assert len(data) <= tensors.largest_size(1, 2)
    for changed in (data[:-32] + P.to_bytes(32, "little"), data[:-1], data + b"\0", row([1, 2], 1)):
        with rejected(Reason.MALFORMED):
            tensors.decode_scalars(Blob(changed), 1, 2)
    with rejected(Reason.MALFORMED):
        tensors.decode_scalars(Blob(struct.pack("<IIB", 1, 2, 16) + bytes(32)), 1, 2)
    with rejected(Reason.MALFORMED):
        tensors.decode(blob, 1, 2)


def test_a_blob_has_a_size_limit(monkeypatch):
    monkeypatch.setattr(tensors, "MAX_BLOB_BYTES", 100)
    with pytest.raises(BadInput, match="the limit is 100"):
        tensors.encode([np.zeros((10, 10), np.int64)])


def test_an_output_is_exactly_its_boundary_over_the_scale():
    model = scene().job.model
    relation, table = relation_of(model), np.arange(6)[None] + (2**53 - 5)
    output = relation.decode_output(model, 1, tensors.encode([table]))
    assert relation.encode_output(model, output).digest == tensors.encode([table]).digest
    with pytest.raises(Overflow, match="more than float64's 53 bits"):
        relation.decode_output(model, 1, tensors.encode([table + 1]))
    with rejected(Reason.OUTPUT):
        relation.encode_output(model, np.full((1, 6), 1 + 2.0**-22))


@pytest.mark.parametrize("at", [0, 40_000, -1])
def test_every_piece_of_a_long_table_is_read_and_checked(at):
    values = np.arange(70_000)[None] - 35_000
    values[0, at] = -(2**50)
    assert np.array_equal(tensors.decode(tensors.encode([values]), 1, 70_000), values)
    values[0, at] = 2**62
    with rejected(Reason.MALFORMED):
        tensors.decode(tensors.encode([values]), 1, 70_000)
