"""Provers that generate something else than was asked for. Each signs its lie with the right key."""

from copy import copy
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from support.cheaters import claiming, resigned, tables_of
from support.generating import GREEDY, draft, drafted, finish, gpt2_parties, order_text, prove_pass
from support.parties import rejected

from gkr_hnd.crypto.errors import Foreign, Reason
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.model import stages
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Choice, Decoding, Receipt
from gkr_hnd.workers.prover import Prover

PROMPT, COUNT = [5, 200, 17], 6
SAMPLED = Decoding(temperature=2.0, top_k=50, top_p=0.9, seed=11)
MATRICES = [
    ("embed", "tokens"),
    ("embed", "positions"),
    ("0", "attn.c_attn.weight"),
    ("0", "attn.c_proj.weight"),
    ("1", "mlp.c_fc.weight"),
    ("1", "mlp.c_proj.weight"),
    ("head", "head"),
]


class Case:
    """A request, and its honest text."""

    def __init__(self, decoding=GREEDY, end_of_text=None):
        self.parties = gpt2_parties(end_of_text)
        self.job = order_text(self.parties, PROMPT, COUNT, decoding).job
        self.tokens, self.honest = drafted(self.parties, self.job), self.parties.prover.execute

    def text_if(self, **changes):
        generation = replace(self.job.request.generation, **changes)
        return draft(self.parties.model, self.parties.weights, generation)

    def claim(self, tokens, execute=None):
        return finish(self.parties, self.job, PROMPT + tokens[:-1], execute)

    def only_at(self, name, cheat):
        return lambda job, stage, *given: (cheat if stage == name else self.honest)(job, stage, *given)

    def with_weights(self, change, opens=True):
        """Drafts and executes with changed matrices, then proves with those or with the registered ones."""

        def weights(stage):
            held = self.parties.weights(stage)
            matrices = {k: Matrix(change(stage.name, k, m.values.copy())) for k, m in held.matrices.items()}
            return held._replace(matrices=matrices)

        cheater = Prover(self.parties.keys["prover"], weights)
        tokens = draft(self.parties.model, weights, self.job.request.generation)
        with patch.object(self.parties, "prover", cheater if opens else self.parties.prover):
            return self.claim(tokens, cheater.execute)


@pytest.fixture
def case():
    return Case()


@pytest.mark.parametrize("decoding", [GREEDY, SAMPLED])
def test_these_means_yield_a_receipt_when_nothing_is_changed(decoding):
    case = Case(decoding)
    assert case.with_weights(lambda stage, name, values: values)[1] == case.tokens


@pytest.mark.parametrize("options", [{"n_layer": 1}, {"n_embd": 8}, {"fraction_bits": 8}])
def test_another_registered_model(case, options):
    other = gpt2_parties(None, **options)
    job = copy(case.job)
    job.model, job.stages = other.model, list(other.model.stages)
    cheater = Prover(case.parties.keys["prover"], other.weights)
    run = cheater.execute(job, "embed", *cheater.draft(job)[:2], None)
    witness, notes = cheater.publish(run)
    decision = case.parties.decide(case.job, "embed", witness, cheater.prove(job, "embed", notes))
    with rejected(Reason.REGISTRATION, "embed", "verify"):
        chain.open_decision(case.job, "embed", decision)


def test_a_smaller_model_that_skips_a_block_and_says_its_output_is_its_input(case):
    def skip(job, stage, rows, boundary, supplied):
        return claiming(case.honest(job, stage, rows, boundary, supplied), output=boundary)

    with rejected(Reason.OUTPUT, "1", "settle"):
        case.claim(case.tokens, case.only_at("1", skip))


def test_a_smaller_model_that_leaves_a_block_out_of_the_chain(case):
    decisions, output = prove_pass(case.parties, case.job)
    with rejected(Reason.CHAIN, step="compose"):
        case.parties.verifier.conclude(case.job, decisions[:2] + decisions[3:], output)


def test_a_smaller_model_with_half_of_an_mlp(case):
    def prune(stage, name, values):
        return values * (np.arange(48) < 24) if name == "mlp.c_fc.weight" else values

    with rejected(Reason.OPENING, "0", "verify"):
        case.with_weights(prune)


def test_a_smaller_models_text_under_the_registered_models_proof(case):
    smaller = gpt2_parties(None, n_layer=1)
    tokens = draft(smaller.model, smaller.weights, case.job.request.generation)
    with rejected(Reason.INPUT, "embed", "compose"):
        case.claim(tokens)


@pytest.mark.parametrize("where", ["embed", "1", "head"])
@pytest.mark.parametrize("dropped_bits", [1, 12])
def test_coarser_weights(case, where, dropped_bits):
    def coarsen(stage, name, values):
        return np.rint(values / 2**dropped_bits) * 2**dropped_bits if stage == where else values

    with rejected(Reason.OPENING, where, "verify"):
        case.with_weights(coarsen)


@pytest.mark.parametrize(
    ("opens", "reason", "step"), [(True, Reason.OPENING, "verify"), (False, Reason.EVALUATION, "settle")]
)
@pytest.mark.parametrize("matrix", MATRICES, ids=" ".join)
def test_one_weight_off_by_one_unit(case, matrix, opens, reason, step):
    def nudge(stage, name, values):
        values[5 % len(values), 0] += (stage, name) == matrix  # token 5 and position 5 are both read
        return values

    with rejected(reason, matrix[0], step):
        case.with_weights(nudge, opens)


@pytest.mark.parametrize(
    ("where", "name", "reason"),
    [
        ("0", "ln_1.bias", Reason.EVALUATION),
        ("1", "mlp.c_proj.bias", Reason.OUTPUT),
        ("head", "ln_f.weight", Reason.EVALUATION),
    ],
)
def test_one_entry_of_a_vector(case, where, name, reason):
    def execute(job, stage, *given):
        vectors = job.model.stages[stage].parts.vectors
        with patch.dict(vectors, {name: vectors[name] + (np.arange(12) == 3)}):
            return case.honest(job, stage, *given)

    # The evaluator scans with the registered vector. If only a product reads it, the output is as stated.
    with rejected(reason, where, "settle"):
        case.claim(case.tokens, case.only_at(where, execute))


def test_a_hidden_prefix(case):
    prefix = [9, 9]
    tokens = case.text_if(prompt=(*prefix, *PROMPT), max_new_tokens=COUNT - len(prefix))
    with rejected(Reason.INPUT, "embed", "compose"):
        finish(case.parties, case.job, prefix + PROMPT + tokens[:-1])


def test_a_hidden_prefix_before_a_text_of_full_length(case):
    tokens = case.text_if(prompt=(9, *PROMPT))
    with rejected(Reason.INPUT, "embed", "verify"):
        finish(case.parties, case.job, [9, *PROMPT, *tokens[:-1]])


def test_a_hidden_prefix_in_the_witness_alone(case):
    def prefixed(job, stage, rows, boundary, supplied):
        hidden = token_boundary([9, *PROMPT, *case.tokens[:-2]])
        return replace(case.honest(job, stage, rows, hidden, supplied), input=boundary)

    with rejected(Reason.INPUT, "embed", "settle"):
        case.claim(case.tokens, case.only_at("embed", prefixed))


def test_another_prompt_of_the_same_length(case):
    tokens = case.text_if(prompt=(9, *PROMPT[1:]))
    with rejected(Reason.INPUT, "embed", "compose"):
        finish(case.parties, case.job, [9, *PROMPT[1:], *tokens[:-1]])


def second_best(at):
    """Makes the prover's head take the runner-up for new token `at`."""

    def choose(logits, decoding, position, fraction_bits):
        return int(np.argsort(-logits, kind="stable")[int(position == len(PROMPT) + at)])

    return patch.object(stages, "choose", choose)


@pytest.mark.parametrize("at", [0, 3, COUNT - 1])
def test_the_second_best_token_from_the_head(case, at):
    def execute(*given):
        with second_best(at):
            return case.honest(*given)

    with second_best(at):
        tokens = case.text_if()
    with rejected(Reason.OUTPUT, "head", "settle"):
        case.claim(tokens, execute)


@pytest.mark.parametrize("at", [0, COUNT - 2])
def test_the_second_best_token_in_the_draft_alone(case, at):
    with second_best(at):
        tokens = case.text_if()
    with rejected(Reason.INPUT, "embed", "compose"):
        case.claim(tokens)


def test_a_raised_logit_that_makes_another_token_the_best(case):
    def execute(*given):
        run = case.honest(*given)
        x, logits = tables_of(run.execution.witness())
        logits[-1, 9] = logits.max() + 2**40
        return claiming(run, tensors.encode([x, logits]), token_boundary([*case.tokens[:-1], 9]))

    with rejected(Reason.EVALUATION, "head", "settle"):
        case.claim(case.tokens, case.only_at("head", execute))


@pytest.mark.parametrize(
    "changes",
    [{"seed": 12}, {"temperature": 1.0}, {"temperature": 0.0}, {"top_k": 5}, {"top_p": 0.5}],
    ids=str,
)
def test_other_decoding_options(changes):
    case, other = Case(SAMPLED), replace(SAMPLED, **changes)
    tokens = case.text_if(decoding=other)
    assert tokens[:-1] != case.tokens[:-1]

    def execute(job, *given):
        with patch.object(job, "choice", lambda stage: Choice(len(PROMPT), other)):
            return case.honest(job, *given)

    with rejected(Reason.OUTPUT, "head", "settle"):
        case.claim(tokens, execute)
    with rejected(Reason.INPUT, "embed", "compose"):
        case.claim(tokens)


@pytest.mark.parametrize("kept", [1, COUNT - 1])
def test_stopping_early(case, kept):
    with rejected(Reason.STOPPING, "embed", "compose"):
        case.claim(case.tokens[:kept])


def test_stopping_early_with_an_end_of_text_that_was_not_chosen():
    case = Case(end_of_text=256)

    def execute(*given):
        return claiming(case.honest(*given), output=token_boundary([*case.tokens[:2], 256]))

    with rejected(Reason.OUTPUT, "head", "settle"):
        case.claim(case.tokens[:3], case.only_at("head", execute))


def test_going_on_past_the_limit(case):
    with rejected(Reason.INPUT, "embed", "verify"):
        case.claim(case.text_if(max_new_tokens=COUNT + 1))


def test_going_on_past_end_of_text():
    endless = Case(SAMPLED).tokens
    case = Case(SAMPLED, end_of_text=endless[2])
    assert case.tokens == endless[:3]
    with rejected(Reason.STOPPING, "embed", "compose"):
        case.claim(endless)


@pytest.mark.parametrize("where", ["0", "head"])
@pytest.mark.parametrize("swap", [lambda x: x[:-1], lambda x: -x], ids=["shorter", "other"])
def test_a_stage_that_swaps_its_input_is_named_and_not_the_drafter(case, where, swap):
    def execute(job, stage, rows, boundary, supplied):
        x = swap(tensors.decode(boundary, rows, 12))
        return case.honest(job, stage, len(x), tensors.encode([x]), supplied)

    with rejected(Reason.CHAIN, where, "compose"):
        case.claim(case.tokens, case.only_at(where, execute))


def test_a_token_outside_the_vocabulary_in_the_witness(case):
    def execute(job, stage, rows, boundary, supplied):
        run = case.honest(job, stage, rows, boundary, supplied)
        tokens, *rest = tables_of(run.execution.witness())
        tokens[-1] = 257  # in the padding of the committed table, whose rows are zero
        return claiming(run, tensors.encode([tokens, *rest]))

    with rejected(Reason.WITNESS, "embed", "settle"):
        case.claim(case.tokens, case.only_at("embed", execute))


def test_a_receipt_that_claims_other_tokens(case):
    receipt, tokens = case.claim(case.tokens)
    for claimed in ([], tokens[:-1], [*tokens, 1], [*tokens[:-1], 9], [9, *tokens[1:]], [*tokens[:-1], 257]):
        forged = resigned(case.parties.keys["verifier"], Receipt, receipt, tokens=tuple(claimed))
        with rejected(Reason.OUTPUT, "head", "compose"):
            case.parties.audit(forged)


def test_a_receipt_moved_to_a_request_with_another_seed():
    case, other = Case(SAMPLED), Case(replace(SAMPLED, seed=12))
    receipt, _ = case.claim(case.tokens)
    forged = resigned(case.parties.keys["verifier"], Receipt, receipt, request=other.job.signed)
    with rejected(Reason.CHAIN, "embed", "compose", Foreign):
        case.parties.audit(forged)
