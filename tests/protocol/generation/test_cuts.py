"""Neither the cut of a job nor what it reuses changes a token, and a receipt shows no other conversation."""

import random
from dataclasses import replace

import pytest
from support.generating import draft, generate
from support.parties import Parties, random_input
from support.segments import END, PIECES, SAMPLED, World, parties_for, source_of

from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.messages import Decoding, Head, Receipt, Segment
from gkr_hnd.workers import requester
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.progress import Progress
from gkr_hnd.workers.home.shelf import Shelf


class Cutting(World):
    """Cuts at random, and reuses what it can."""

    def __init__(self, parties, folder, seed=0):
        super().__init__(parties)
        self.shelf, self.rng = Shelf(folder, 64), random.Random(seed)

    def segment(self, job, course):
        left = course.sequence(job)[course.rows :]
        rows = self.rng.randint(1, 6)
        head = Head(self.rng.randint(1, 3), len(course.new), job.head.decoding) if rows >= len(left) else None
        return Segment(job.id, course.rows, left[:rows], course.pasts, head)

    def step(self, job, progress):
        reuse.offer(self.shelf, self.keys["verifier"], job, progress := super().step(job, progress))
        return progress

    def turn(self, order):
        """The audit, the receipt, and how many rows were reused."""
        progress = reuse.begin(self.shelf, order.job)
        receipt, output = self.run(order, progress)
        audited = self.audit(receipt)
        assert tuple(requester.accept(order.job, receipt, output)) == audited.chain.tokens
        return audited, receipt, progress.usage.reused

    def uncut(self, job):
        return tuple(draft(self.model, self.weights, job.request.generation))


def text_of(tokens):
    return b"".join(PIECES[token] for token in tokens if token != END).decode(errors="ignore")


@pytest.mark.parametrize(
    ("kind", "commitment"),
    [(kind, "pedersen") for kind in ("mistral", "gemma3_text", "gpt2", "hnd")]
    + [("mistral", "kzg"), ("hnd", "kzg")],
)
def test_tokens_depend_neither_on_the_cut_nor_on_reuse(tmp_path, kind, commitment):
    world = Cutting(parties_for(kind, commitment, ends=(END,)), tmp_path, seed=kind + commitment)
    rng, history, reused, crossed = world.rng, (), 0, 0
    for _ in range(3):
        prompt = (*history, *rng.choices(range(END), k=rng.randint(2, 5)))
        decoding = Decoding(
            rng.choice([0.0, 3.0]),
            8,
            0.95,
            rng.randrange(99),
            0.02,
            1.3,
            rng.uniform(-1, 2),
            rng.uniform(0, 2),
        )
        # Four tokens are more than one head chooses, so this stop string crosses an edge.
        stop = text_of(world.uncut(world.job(prompt, 7, decoding))[1:5])
        order = world.order(prompt, 7, decoding, [stop] * bool(stop))
        audited, _, rows = world.turn(order)
        new = audited.chain.tokens
        assert new == world.uncut(order.job)
        last = text_of(audited.passages[-1].chain.tokens)
        crossed += stop in text_of(new) and stop not in last
        history, reused = (*prompt, *new)[: rng.choice([None, -1])], reused + rows
    assert reused
    assert crossed


@pytest.mark.parametrize("stream", [False, True])
def test_the_clients_own_cuts(stream):
    """At a budget of about three rows."""
    world = World()
    world.pace, world.budget = replace(world.pace, stream=stream), 16_000
    order = world.order(tuple(range(9)), 4, replace(SAMPLED, frequency_penalty=1.0))
    progress = world.finish(order)
    assert len(progress.parts) > 2
    assert list(progress.course.new) == draft(world.model, world.weights, order.job.request.generation)


def test_a_receipt_shows_nothing_of_the_conversation_that_it_reuses(tmp_path):
    world = Cutting(parties_for(), tmp_path)
    shared, private, stop = (1, 2, 3, 4, 1, 2, 3), (8, 10, 8, 10, 10, 8, 8, 10), "a secret stop string"
    first = world.order((*shared, *private), 2, stop=[stop])
    _, own, _ = world.turn(first)
    audited, receipt, rows = world.turn(world.order(prompt := (*shared, 0, 0), 2))
    assert 0 < rows <= len(shared)
    # A token below 128 is one byte of msgpack.
    for secret in bytes(private), stop.encode(), first.job.request.nonce, first.job.request.input:
        assert secret in own.body
        assert secret not in receipt.body
    for unit, chain, _ in (
        passage for passage in audited.passages if passage.job.segment.job == first.job.id
    ):
        shown = unit.given + chain.tokens
        assert shown == prompt[unit.start : unit.start + len(shown)]


def test_a_segment_is_not_reused_if_its_head_chose_a_token_that_the_prompt_lacks(tmp_path):
    world, shelf = World(), Shelf(tmp_path, 64)
    (piece,) = world.cut(job := world.job((1, 2, 3), 2), (3, 2))
    reuse.offer(shelf, world.keys["verifier"], job, world.compose(job, [piece]))
    *rows, chosen = piece.known
    assert reuse.begin(shelf, world.job((*rows, chosen), 1)).usage.reused == len(rows)
    for prompt in rows, (*rows, chosen ^ 1):
        assert reuse.begin(shelf, world.job(prompt, 1)) == Progress()
    assert reuse.begin(shelf, World(parties_for(seed=1)).job(piece.known, 1)) == Progress()


@pytest.mark.parametrize("commitment", ["pedersen", "kzg"])
@pytest.mark.parametrize("kind", ["hnd", "gpt2"])
def test_both_formats_give_the_same_integers(kind, commitment):
    source = replace(source_of(kind), language=None)  # format 1 cannot tell padding ids from the others
    old, world = Parties(source), World(Parties(source, commitment=commitment))
    assert (old.model.format, world.model.format) == (1, 2)
    x = random_input(old.model.family, 5)
    order, boundaries = world.parties.order(x), old.decisions(old.order(x))[1]
    steps = world.audit(world.run(order)[0]).chain.steps
    assert [step.statement.output for step in steps] == [boundary.digest for boundary in boundaries[1:]]

    before, tokens = generate(old, (1, 2, 3), 5, SAMPLED)
    receipt, output = world.run(world.order((1, 2, 3), 5))
    assert output.digest == token_boundary(tokens).digest
    assert (Receipt.decode(before.body).version, Receipt.decode(receipt.body).version) == (1, 2)
    outputs = [
        [step.statement.output for step in a.chain.steps] for a in (old.audit(before), world.audit(receipt))
    ]
    assert outputs[0] == outputs[1]
