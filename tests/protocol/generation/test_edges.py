"""Honest conversations at the edges: a full context, an empty answer, stop strings across segments, reuse."""

import random
from dataclasses import replace

import pytest
from support.parties import Parties
from support.segments import END, World, parties_for, source_of

from gkr_hnd.pipeline.client.language import read_generation
from gkr_hnd.pipeline.client.results import Result
from gkr_hnd.pipeline.client.stream import Stream
from gkr_hnd.protocol.language import Language
from gkr_hnd.protocol.wire.messages import Decoding
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.pace import witness_size
from gkr_hnd.workers.home.progress import Progress, Text
from gkr_hnd.workers.home.shelf import Shelf


class Numbers:
    """A tokenizer whose tokens are their ids."""

    def decode(self, tokens, after=()):
        return "".join(f"<{token}>" for token in tokens)


def stream(world, order, folder, progress, accepted=lambda progress: None):
    """The job's pieces of text and its result, as the client gives them."""
    job, ledger = order.job, Ledger(folder)
    ledger.add(order, "model")

    def moves(progress):
        while not progress.course.done(job):
            ledger.keep(job.id.hex(), {"tokens": Text(progress.course.new).encode()})
            yield
            accepted(progress := world.step(job, progress))
        tokens = world.audit(world.verifier.receipt(job, progress)).chain.tokens
        generated = read_generation(Numbers(), job, tokens)
        return Result(job="", model_id="", output=tokens, receipt=b"", shared_home=False, generated=generated)

    pieces = Stream(ledger, job, moves(progress), ledger.get)
    return list(pieces), pieces.result.generated


@pytest.mark.parametrize("kind", ["hnd", "gpt2", "gemma3_text"])
def test_a_conversation_that_fills_the_context_streams_what_one_pass_gives(kind, tmp_path):
    world, rng, shelf = World(parties_for(kind, ends=(END,))), random.Random(0), Shelf(tmp_path, 100)
    context, prompt, reused = world.model.family.context, [1], 0
    while True:
        decoding = Decoding(6.0, seed=rng.randrange(99), frequency_penalty=rng.choice([0.0, 0.5]))
        asked = prompt, context - len(prompt) + 1, decoding, ["cab", "aé", "dd"]
        world.budget = float("inf")
        expected = world.finish(world.order(*asked)).course.new
        order, world.budget = world.order(*asked), witness_size(world.model, 0, 3, 3)
        begun = reuse.begin(shelf, order.job)

        def offer(progress, job=order.job):
            reuse.offer(shelf, world.keys["verifier"], job, progress)

        pieces, generated = stream(world, order, tmp_path, begun, offer)
        assert (tuple(generated.tokens), "".join(pieces)) == (expected, generated.text)
        assert begun.course.rows >= reused
        if len(prompt) == context:
            break
        reused = min(len(prompt) + len(expected) - 1, context - 4)
        prompt = [*prompt, *expected, *rng.choices(range(END), k=rng.randrange(3))][:context]


def test_a_registration_that_binds_no_pieces_streams_its_text_at_the_end(tmp_path):
    """No registrar of ours signs one that has a tokenizer, but a provider may offer it."""
    world = World(Parties(replace(source_of("llama"), language=Language()), commitment="pedersen"))
    world.budget = witness_size(world.model, 0, 2, 2)
    pieces, generated = stream(world, world.order([1], 4), tmp_path, Progress())
    assert pieces == [Numbers().decode(generated.tokens)]
