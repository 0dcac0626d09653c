"""Each lie must fall at the one check that stands against it."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from support.cheaters import bumped, claiming, flipped, nudged
from support.field_cheaters import (
    ROWS,
    SHAPE,
    WEIGHTS,
    argument_of,
    broken,
    erring,
    factored,
    honest,
    off_by_one,
    proved_with,
    reargued,
    refused,
    scene,
    written_out,
)

from gkr_hnd.crypto import field
from gkr_hnd.crypto.errors import Reason
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.field import P
from gkr_hnd.crypto.grid import padded
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.transcript import Transcript
from gkr_hnd.protocol.relations import openings
from gkr_hnd.protocol.relations.field import Field
from gkr_hnd.protocol.relations.reduction import Reduction
from gkr_hnd.protocol.relations.trace import Public, Trace
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Proof, Query
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.prover import Prover

HEADS = range(SHAPE.heads)
TENSORS = ["H1", *"QKV", *(f"{name}{h}" for h in HEADS for name in "DESZ"), *"ZYU", "H2", *"GPF", "X+"]
RESIDUALS = {"U": "Y", "X+": "F"}  # a false sum makes a false claim on the second addend


def submit(witness, proof):
    return scene().submit("0", witness, proof)


def boundary(index):
    return tensors.decode_scalars(scene().boundaries[index], ROWS, SHAPE.width)


def witness_of(x=None, supplied=None, y=None):
    cast = scene()
    parts = x or cast.boundaries[0], supplied or cast.supplied("0"), y or cast.boundaries[1]
    return Blob(b"".join(part.data for part in parts))


def other_values():
    return refused(Reason.EVALUATION, "the evaluator's values differ", "settle")


def other_weights():
    return refused(Reason.OPENING, "does not open the registered weights", "verify")


def test_the_cheaters_machinery_is_accepted_when_it_tells_no_lie():
    seen = []

    class Rewritten(Trace):
        def keep(self, name, tensor):
            seen.append(name)
            table = written_out(tensor)
            return super().keep(name, factored(table) if name[0] in "DE" else table)

    witness, proof = proved_with(Trace=Rewritten)
    assert (witness.digest, proof) == (witness_of().digest, honest()[1])
    assert seen == TENSORS * 2  # once to execute, once to prove
    submit(witness, reargued(proof))


@pytest.mark.parametrize("name", TENSORS)
def test_an_error_in_one_tensor(name):
    def change(trace, tensor):
        return factored(off_by_one(tensor)) if name[0] in "DE" else off_by_one(tensor)

    witness, proof = proved_with(Trace=erring(name, change))
    assert witness.digest != witness_of().digest
    with broken(RESIDUALS.get(name, name)):
        submit(witness, proof)


@pytest.mark.parametrize("h", HEADS)
@pytest.mark.parametrize(
    "mask", [np.ones((ROWS, ROWS)), np.tri(ROWS, k=-1), np.tri(ROWS, k=1), np.tri(ROWS).T]
)
def test_no_mask_or_another(h, mask):
    def change(trace, tensor):
        return written_out(trace[f"E{h}"]) * mask.astype(int)

    with broken(f"S{h}"):
        submit(*proved_with(Trace=erring(f"S{h}", change)))


def test_no_mask_with_the_sumcheck_of_no_mask():
    def unmasked(size):
        return np.ones((size, size), int).astype(object)

    cheat = erring("S0", lambda trace, tensor: trace["E0"])
    with patch("gkr_hnd.protocol.relations.reduction._mask", unmasked):
        witness, proof = proved_with(Trace=cheat)
    with broken("S0"):
        submit(witness, proof)


def test_heads_in_another_order():
    with broken("Z"):
        submit(*proved_with(Trace=erring("Z", lambda trace, z: np.roll(z, SHAPE.width // SHAPE.heads, 1))))


@pytest.mark.parametrize("name", WEIGHTS)
def test_another_weight(name):
    prover = scene().prover_with_other(name)
    with other_weights():
        scene().finish(scene().execute("0", prover), prover)


@pytest.mark.parametrize("name", WEIGHTS)
def test_another_weight_with_a_true_opening_of_the_registered_one(name):
    registered, batch = scene().parties.weights(scene().job.model.stages["0"]), openings.batch

    def other(public, weights, *rest):
        matrices = {**weights.matrices, name: Matrix(weights.matrices[name].values + 1)}
        return Trace(public, weights._replace(matrices=matrices), *rest)

    def repenting(channel, *rest):
        channel._trace.weights = registered
        return batch(channel, *rest)

    with patch.object(openings, "batch", repenting):
        witness, proof = proved_with(Trace=other)
    with broken("the weights"):
        submit(witness, proof)


@pytest.mark.parametrize("name", "ab")
def test_another_coefficient(name):
    def other(*arguments):
        public = Public(*arguments)
        setattr(public, name, getattr(public, name) + 1)
        return public

    with broken("P"):
        submit(*proved_with(Public=other))


@pytest.mark.parametrize(("column", "operator"), list(enumerate(["H1", "H2", *[f"E{h}" for h in HEADS] * 2])))
def test_other_corrections_under_the_requests_table(column, operator):
    def other(stage, supplied):
        changed = supplied.copy()
        changed[1, column] += 1
        return Public(stage, changed)

    with broken(operator):
        submit(*proved_with(Public=other))


def test_other_corrections_in_the_proof():
    run = scene().execute("0", supplied=nudged(scene().supplied("0")))
    with refused(Reason.CORRECTIONS, "the proof uses other corrections", "verify"):
        scene().finish(claiming(run, witness=witness_of(y=run.execution.output)))


def test_other_corrections_in_the_witness():
    witness = witness_of(supplied=nudged(scene().supplied("0")))
    with refused(Reason.CORRECTIONS, "the witness uses other corrections", "settle"):
        scene().finish(claiming(scene().execute("0"), witness=witness))


@pytest.mark.parametrize("cell", [(-1, 0), (0, -1)], ids=["row", "column"])
@pytest.mark.parametrize("name", ["X", "H1", *"QKV", "D1", "E1", "S1", "Z", "U", "H2", "G", "P", "X+"])
def test_a_value_in_the_padding_of_one_tensor(name, cell):
    def hiding(*arguments):
        trace = Trace(*arguments)
        if len(arguments) == 4:  # while proving: the witness has no room for padding
            table = padded(written_out(trace[name]))
            table[cell] = 1
            trace.tensors[name] = factored(table) if name[0] in "DE" else table
        return trace

    # It shows in the tensor's own operator, unless the one that reads the tensor weighs that cell.
    operator = {"X": "Y", "U": "F", "X+": "F", "G": "P"}.get(name, name)
    if cell == (-1, 0):
        operator = {"H1": "Q", "Q": "D0", "K": "D0", "E1": "S1", "S1": "Z1", "Z": "Y"}.get(name, operator)
        operator = {"H2": "G", "P": "F"}.get(name, operator)
    with broken(operator):
        submit(*proved_with(Trace=hiding))


def test_a_neuron_in_the_padding_of_the_weights():
    def weights(stage):
        registered = scene().parties.weights(stage)
        wider = {
            name: Matrix(np.pad(registered.matrices[name].values, more, constant_values=1))
            for name, more in {"w1": [(0, 0), (0, 1)], "w2": [(0, 1), (0, 0)]}.items()
        }
        return registered._replace(matrices=registered.matrices | wider)

    prover = Prover(scene().keys["prover"], weights)
    with other_weights():
        scene().finish(scene().execute("0", prover), prover)


@pytest.mark.parametrize(("correction", "verdict"), [(0, other_values), (1, lambda: broken("H2"))])
def test_a_token_in_the_padding_of_the_whole_block(correction, verdict):
    def longer(public, weights, x, known=None):
        supplied = tensors.decode(scene().supplied("0"), ROWS, 2 + 2 * SHAPE.heads)
        if known:
            public.__init__(public.stage, np.pad(supplied, [(0, 1), (0, 0)], constant_values=correction))
            x = np.concatenate([x, x[:1]])
        return Trace(public, weights, x)

    with verdict():
        submit(*proved_with(Trace=longer))


def test_a_true_proof_beside_another_output():
    y = tensors.encode_scalars(off_by_one(boundary(1)))
    with other_values():
        scene().finish(claiming(scene().execute("0"), witness=witness_of(y=y), output=y))


def test_a_true_proof_from_another_input():
    run = scene().execute("0", boundary=tensors.encode_scalars(off_by_one(boundary(0))))
    stated = replace(run, input=scene().boundaries[0])
    with other_values():
        scene().finish(claiming(stated, witness=witness_of(y=run.execution.output)))
    with refused(Reason.INPUT, "the witness starts from another input", "settle"):
        scene().finish(stated)
    with refused(Reason.INPUT, "does not start from the request's input", "compose"):
        scene().finish(run)


def test_a_true_witness_beside_another_stated_output():
    with refused(Reason.OUTPUT, "the witness leads to another output", "settle"):
        scene().finish(claiming(scene().execute("0"), output=scene().boundaries[0]))


@pytest.mark.parametrize("part", ["input", "output", "witness"])
def test_the_challenges_depend_on_the_statement(part):
    witness, proof = honest()
    with broken("F"):
        submit(witness, scene().restated(proof, **{part: bytes(32)}))


def test_a_proof_does_not_carry_over_to_another_request():
    (witness, proof), twin = honest(), scene().twin
    with broken("F"):
        twin.submit("0", witness, scene().restated(proof, job=twin.job.root))


def test_no_message_can_be_changed():
    cast, argument = scene(), argument_of(honest()[1])
    statement, stage = Proof.decode(honest()[1].body).statement, cast.job.model.stages["0"]
    for at in range(len(argument.messages)):
        changed = replace(argument, messages=bumped(argument.messages, at)).encode()
        with refused(Reason.SUMCHECK, "does not hold"):
            Field().verify(stage, statement, cast.job.corrections("0"), changed, 0)


@pytest.mark.parametrize(
    ("part", "change", "detail"),
    [
        ("messages", lambda messages: (), "ends before the reduction does"),
        ("messages", lambda messages: messages[:-1], "ends before the reduction does"),
        ("messages", lambda messages: (*messages, 0), "goes on after the reduction"),
        ("messages", lambda messages: (messages[0] + P, *messages[1:]), "not reduced"),
        ("opening", lambda opening: opening[:-48], "an opening has"),
        ("opening", lambda opening: opening + opening[:48], "an opening has"),
    ],
)
def test_a_malformed_argument(part, change, detail):
    witness, proof = honest()
    with refused(Reason.MALFORMED, detail, "verify"):
        submit(witness, reargued(proof, **{part: change(getattr(argument_of(proof), part))}))


@pytest.mark.parametrize("target", ["U", *"QKV", "H1", "X"])
def test_a_zero_folding_coefficient_fails_closed(target):
    (witness, proof), fold, challenge, channels = honest(), Reduction.fold, Transcript.challenge, []

    def rigged(reduction, name, claims):
        # With η = 0 the coefficient has the factor eq(c, r), whose root is r = (c − 1)/(2c − 1).
        c = claims[0].row[-1]
        forced = {"eta": field.ZERO, "r": (c - 1) * field.inverse(2 * c - 1) % P} if name == target else {}
        channels.append(reduction.channel)
        with patch.object(Transcript, "challenge", lambda t, label: forced.get(label, challenge(t, label))):
            return fold(reduction, name, claims)

    detail = f"the folding coefficient of {target} is zero"
    with patch.object(Reduction, "fold", rigged):
        with refused(Reason.SUMCHECK, detail):
            scene().prove(scene().execute("0"))
        # The prover has no other counter to try. Whatever it sends on, the verifier stops at the same place.
        sent = channels[0].sent
        with refused(Reason.SUMCHECK, detail, "verify"):
            submit(witness, reargued(proof, messages=(*sent, *argument_of(proof).messages[len(sent) :])))


def with_entry(blob, value):
    return Blob(bytes(blob.data[:-32]) + int(value).to_bytes(32, "little"))


@pytest.mark.parametrize("side", "xy")
@pytest.mark.parametrize(
    ("change", "detail"),
    [
        (lambda blob: with_entry(blob, P), "not reduced"),
        (lambda blob: with_entry(blob, 2**256 - 1), "not reduced"),
        (lambda blob: Blob(flipped(blob.data, 8)), "does not hold field elements"),
        (lambda blob: tensors.encode_scalars(padded(boundary(0))), "a table is 4×16, not 3×9"),
    ],
)
def test_a_malformed_boundary_in_the_witness(side, change, detail):
    witness = witness_of(**{side: change(scene().boundaries["xy".index(side)])})
    with refused(Reason.WITNESS, detail, "settle"):
        scene().finish(claiming(scene().execute("0"), witness=witness))


@pytest.mark.parametrize(
    ("change", "detail"),
    [(lambda data: data[:-1], "cut short"), (lambda data: data + b"\0", "bytes follow the last table")],
)
def test_a_witness_of_another_length(change, detail):
    witness = Blob(change(bytes(witness_of().data)))
    with refused(Reason.WITNESS, detail, "settle"):
        scene().finish(claiming(scene().execute("0"), witness=witness))


def test_the_evaluator_takes_the_largest_element_and_only_a_point_of_its_own_size():
    query = Query.decode(Signed.decode(scene().ask("0")[1].query).body)
    stage, largest = scene().job.model.stages["0"], with_entry(scene().boundaries[1], P - 1)
    last = (0, 1, 0, 0, 0, 1)  # row 2 and column 8, lowest bit first
    evaluation = Field().evaluate(stage, replace(query, point=last * 2), witness_of(y=largest), None)
    assert evaluation.values == (P - 1, boundary(0)[-1, -1])
    with refused(Reason.MALFORMED, "has 13 coordinates, not 12"):
        Field().evaluate(stage, replace(query, point=(*query.point, 0)), witness_of(), None)
