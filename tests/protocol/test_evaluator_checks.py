"""What the evaluator asks of a query and of a witness."""

import numpy as np
import pytest
from support.cheaters import STRANGER, badly_signed, claiming, resigned, scene, tables_of
from support.generating import small_gpt2
from support.parties import Parties, dropped, rejected, small_hnd

from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.exact.matrix import BOUND
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Choice, Decoding, Fault, Place, Query, Response
from gkr_hnd.protocol.wire.signed import Signed

BLOCK = "1"
LANGUAGE = small_hnd(blocks=1, vocabulary=5, context=4)


@pytest.fixture(scope="module")
def s():
    return scene("supplied")


def evaluate(s, key=None, **changes):
    witness, asking = s.ask(BLOCK)
    query = resigned(key or s.keys["verifier"], Query, Signed.decode(asking.query), **changes)
    return Response.decode(Signed.decode(s.parties.evaluate(query.encode(), witness)).body)


def test_only_a_known_verifier_is_answered(s):
    for key in (STRANGER, s.keys["prover"]):
        with dropped(Reason.WRONG_KEY):
            evaluate(s, key)
    witness, asking = s.ask(BLOCK)
    with dropped(Reason.SIGNATURE):
        s.parties.evaluate(badly_signed(Signed.decode(asking.query)).encode(), witness)
    with dropped(Reason.MALFORMED):
        s.parties.evaluate(asking.query[:-1], witness)


@pytest.mark.parametrize("changes", [{"registration": bytes(32)}, {"stage": "0"}, {"stage": "7"}])
def test_a_query_for_another_model_or_block(s, changes):
    with dropped(Reason.REGISTRATION):
        evaluate(s, **changes)


@pytest.mark.parametrize("changes", [{"rows": 2}, {"supplied": False}, {"point": ()}, {"point": (1,) * 40}])
def test_parameters_come_from_the_query(s, changes):
    response = evaluate(s, **changes)
    assert (response.evaluation, response.fault.reason) == (None, Reason.WITNESS)


@pytest.mark.parametrize(
    ("family", "stage", "rows", "supplied"),
    [(LANGUAGE, "embed", 5, False), (LANGUAGE, "head", 1, True), (small_gpt2(n_layer=1), "0", 1, True)],
)
def test_a_query_that_no_request_leads_to_is_dropped_before_any_fetch(family, stage, rows, supplied):
    parties = Parties.random(family)
    query = Query(bytes(32), stage, parties.model.stages[stage].id, rows, supplied, bytes(32), bytes(32), ())
    with dropped(Reason.BINDING):
        parties.evaluator.evaluate(parties.model, Signed.by(parties.keys["verifier"], query).encode(), None)


def test_a_negative_token_is_no_name_for_one_at_the_end():
    s = scene("generation")
    run = s.execute("embed")
    tokens, *rest = tables_of(run.execution.witness())
    tokens[0] -= s.job.model.family.vocabulary
    with rejected(Reason.WITNESS, "embed", "settle"):
        s.finish(claiming(run, witness=tensors.encode([tokens, *rest])))


@pytest.mark.parametrize("before", [True, False])
def test_a_head_whose_prompt_ends_outside_its_input(before):
    s = scene("generation")
    witness, asking = s.ask("head")
    place, choice = Place(1, None) if before else None, Choice(1 if before else s.rows + 1, Decoding())
    query = resigned(s.keys["verifier"], Query, Signed.decode(asking.query), place=place, choice=choice)
    response = Response.decode(Signed.decode(s.parties.evaluate(query.encode(), witness)).body)
    assert response.fault == Fault(Reason.WITNESS, "the head has no position at which to choose a token")


def test_a_witness_of_the_wrong_form(s):
    run = s.execute(BLOCK)
    data, tables = bytes(run.execution.witness().data), tables_of(run.execution.witness())
    for witness in (
        *map(Blob, (b"", data[:-1], data + b"\0")),
        *map(tensors.encode, (tables[:-1], [*tables, tables[-1]], [*tables[:-1], tables[-1].T])),
    ):
        with rejected(Reason.WITNESS, BLOCK, "settle"):
            s.finish(claiming(run, witness=witness))


def test_a_witness_that_would_wrap_in_the_scan(s):
    run = s.execute(BLOCK)
    x, supplied, *accumulators = tables_of(run.execution.witness())
    for tables in (
        [np.full_like(x, 2**32), np.full_like(supplied, 2**32), *accumulators],
        [x, supplied, *accumulators[:-2], np.full_like(accumulators[-2], BOUND), accumulators[-1]],
        [np.full_like(x, BOUND), 0 * supplied, *accumulators],
    ):
        with rejected(Reason.RANGE, BLOCK, "settle"):
            s.finish(claiming(run, witness=tensors.encode(tables)))


def test_the_fetch_is_bounded_and_admits_the_widest_witness(s):
    (witness, asking), limits = s.ask(BLOCK), []

    def fetch(digest, limit):
        limits.append(limit)
        return {witness.digest: witness}[digest]

    s.parties.evaluator.evaluate(s.job.model, asking.query, fetch)
    widest = len(tensors.encode([np.full_like(table, BOUND) for table in tables_of(witness)]).data)
    assert widest <= limits[0] < widest + 2**16
