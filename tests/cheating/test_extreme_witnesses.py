"""Kernels check no bounds. Whatever a witness of the right shapes holds, the evaluator must answer."""

from dataclasses import replace

import numpy as np
import pytest
from support.cheaters import tables_of
from support.segments import World, parties_for

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.exact.limbs import LIMBS, weigh_limbs
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decoding, Query, Response
from gkr_hnd.protocol.wire.signed import Signed

EVERY_OPTION = Decoding(1e-9, 3, 0.5, 1, 0.1, 0.02, 2.0, -2.0)


def extremes(rng, shape):
    """Tables whose entries are as large as some width allows."""
    for bits in (30, 42, 53, 62):
        peak = min(BOUND, 1 << bits)
        yield np.full(shape, -peak)
        yield rng.choice([-peak, 0, peak], shape)


@pytest.mark.parametrize("kind", ["hnd", "gpt2", "mistral", "gemma3_text"])
def test_extreme_accumulators_are_refused_or_evaluated_as_false(kind):
    world, rng, verifier = (
        World(parties_for(kind)),
        np.random.default_rng(0),
        parties_for(kind).keys["verifier"],
    )
    job = world.job([1, 2, 3, 4, 5, 6, 7, 8], 3, EVERY_OPTION)
    unit, faults = world.following(job, world.cut(job, 4), (4, 3)), set()

    def answer(query, witness):
        asked = Signed.by(verifier, replace(query, witness=witness.digest)).encode()
        signed = world.evaluator.evaluate(job.model, asked, lambda *_: witness, world.memories["evaluator"])
        return Response.decode(Signed.decode(signed).body)

    for run in world.runs(unit):
        witness, sealed = world.prove(run)
        query = Query.decode(Signed.decode(world.verifier.verify(unit, run.stage.name, sealed).query).body)
        honest, tables = answer(query, witness).evaluation, tables_of(witness)
        for at, table in enumerate(tables):
            for false in extremes(rng, table.shape):
                response = answer(query, tensors.encode([*tables[:at], false, *tables[at + 1 :]]))
                if response.fault:
                    faults.add(response.fault.reason)
                else:
                    assert (response.evaluation.input, response.evaluation.values) != (
                        honest.input,
                        honest.values,
                    )
    assert faults == {Reason.RANGE, Reason.WITNESS}  # an overflow, and a token outside the vocabulary


def test_more_rows_than_float64_can_sum_are_never_weighed():
    rows = 2**21 + 1
    with pytest.raises(ValueError, match="cannot weigh"):
        weigh_limbs(np.broadcast_to(65535.0, (rows, LIMBS)), np.broadcast_to(65535.0, (rows, 1, LIMBS)))
