"""What format 2 reads from strangers, in shapes that no honest party sends."""

import struct
import tracemalloc
from dataclasses import replace

import pytest
from support.cheaters import resigned, scene
from support.parties import rejected
from support.running import Blobs
from support.segments import World, parties_for

from gkr_hnd.crypto.errors import Reason, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.language import count_pieces, pack_pieces
from gkr_hnd.protocol.model.memory import Past
from gkr_hnd.protocol.registration import Model
from gkr_hnd.protocol.wire.limits import MAX_VOCABULARY
from gkr_hnd.protocol.wire.messages import Place, Query, Response
from gkr_hnd.protocol.wire.signed import Signed


def test_a_count_of_tokens_drives_no_allocation():
    count = 4 * MAX_VOCABULARY
    data = count.to_bytes(4, "little") + bytes(2 * count)
    tracemalloc.start()
    with rejected(Reason.MALFORMED):
        try:
            count_pieces(data)
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    assert peak < len(data)


@pytest.mark.parametrize("data", [pack_pieces([]), pack_pieces([b"ab"])[:-1], pack_pieces([b"ab"]) + b"c"])
def test_tokens_that_are_not_the_bytes_that_follow_their_lengths(data):
    with rejected(Reason.MALFORMED):
        count_pieces(data)


def test_more_tokens_than_the_model_has_rows():
    parties = parties_for()
    record = parties.model.registration
    language = replace(record.language, pieces=pack_pieces([b"a"] * (parties.model.family.vocabulary + 1)))
    with rejected(Reason.REGISTRATION):
        Model(Signed.by(parties.keys["registrar"], replace(record, language=language)))


def test_a_query_that_places_a_block_of_the_field_relation():
    s = scene("field")
    witness, asking = s.ask("0")
    query = resigned(s.keys["verifier"], Query, Signed.decode(asking.query), place=Place(0, None))
    response = Response.decode(Signed.decode(s.parties.evaluate(query.encode(), witness)).body)
    assert (response.evaluation, response.fault.reason) == (None, Reason.WITNESS)


@pytest.mark.parametrize(
    ("start", "tail", "words"), [(1, b"", "past the first row"), (2, b"\0", "bytes follow the last table")]
)
def test_a_memory_that_does_not_fit_its_place(start, tail, words):
    world = World()
    job, held = world.job((1, 2, 3), 1), Blobs()
    past = world.following(job, world.cut(job, 2), 1).segment.pasts[0]
    held.keep(memory := Blob(bytes(world.memories["prover"][past].data) + tail))
    with pytest.raises(Rejected, match=words):
        Past(world.model.stages["0"], Place(start, memory.digest), 1, held)


def test_a_memory_of_no_rows_or_none_at_all():
    stage, held = World().model.stages["0"], Blobs()
    heads, size, _ = stage.model.family.memory(0)
    held.keep(empty := Blob(bytes(32) + 2 * struct.pack("<IIB", 0, heads * size, 1)))
    with pytest.raises(Rejected, match="past the first row"):
        Past(stage, Place(1, empty.digest), 1, held)
    with pytest.raises(ValueError, match="without its memories"):
        Past(stage, Place(1, empty.digest), 1, None)
