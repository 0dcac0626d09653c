"""Jobs of format 2 that are cut where a test likes, and parties that lie about their segments.

world = World()
job = world.job([1, 2, 3, 4], 3)
pieces = world.cut(job, 2, (2, 3))       # two rows of the prompt; then two more, and three new tokens
world.audit(world.forge(job, pieces))
"""

import copy
import random
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from gkr_hnd.crypto.commitments import aggregate
from gkr_hnd.crypto.commitments.aggregate import Argument
from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.protocol import audit, chain, opening, verdict
from gkr_hnd.protocol.job import SegmentJob
from gkr_hnd.protocol.language import Defaults, Language, Variable, pack_pieces
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.messages import Aggregation, Decision, Decoding, Head, Part, Receipt, Segment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.progress import Progress
from gkr_hnd.workers.prover import Prover
from gkr_hnd.workers.registrar import Source
from support.chat_models import chat_tensors, small_family
from support.cheaters import tables_of
from support.generating import small_gpt2
from support.parties import Parties, random_checkpoint, small_hnd
from support.running import Runner

# So few, and so alike, that stop strings turn up and cross tokens. The ids after them are padding.
PIECES = [b"a", b"b", b"c", b"ab", b"ca", b"\xc3", b"\xa9", b"bca", b"d", b"", b"e", b"<end>"]
END, VOCABULARY = len(PIECES) - 1, len(PIECES) + 6
SAMPLED = Decoding(6.0, seed=1)


def source_of(kind, seed=0, ends=()):
    if kind == "hnd":
        family = small_hnd(blocks=2, vocabulary=VOCABULARY, context=40)
    elif kind == "gpt2":
        family = small_gpt2(vocab_size=VOCABULARY, n_positions=40)
    else:
        window = {} if kind == "llama" else {"sliding_window": 3}
        family = small_family(kind, vocab_size=VOCABULARY, max_position_embeddings=40, **window)
    tensors = (random_checkpoint if kind in ("hnd", "gpt2") else chat_tensors)(family, seed)
    language = Language(
        ends, pack_pieces(PIECES), "{{ name }}", (Variable("name", "value"),), Defaults(top_k=seed)
    )
    return Source(family, tensors.__getitem__, None, None, language)


@cache
def parties_for(kind="mistral", commitment="pedersen", seed=0, ends=()):
    """Shared between tests: change nothing in it."""
    return Parties(source_of(kind, seed, ends), commitment=commitment)


class Piece(NamedTuple):
    """A segment whose stages have each passed, and that nobody has composed."""

    unit: SegmentJob
    decisions: list
    tokens: tuple

    @property
    def known(self):
        return self.unit.earlier + self.unit.given + self.tokens

    @property
    def steps(self):
        return [chain.open_decision(self.unit, Decision.decode(d.body).stage, d) for d in self.decisions]

    @property
    def stages(self):
        return [verdict.check_proof(self.unit, step.statement.stage, step.proof) for step in self.steps]


class World(Runner):
    """The evaluator is honest. The client and the prover do as a test says."""

    def __init__(self, parties=None):
        self.parties = parties = parties or parties_for()
        super().__init__(dict(parties.keys), parties.weights)
        self.model, self._nonces = parties.model, random.Random(0)

    def order(self, prompt, limit, decoding=SAMPLED, stop=()):
        client, terms = self.keys["client"], self.parties.terms
        with patch("secrets.token_bytes", self._nonces.randbytes):
            return requester.order_generation(client, self.model, terms, prompt, limit, decoding, stop)

    def job(self, *arguments, **options):
        return self.order(*arguments, **options).job

    def following(self, job, pieces, size, **changes):
        """The segment after `pieces`. `size` is its known rows, with the head's limit if it has one."""
        rows, limit = size if isinstance(size, tuple) else (size, 0)
        known, start, pasts = job.given, 0, ()
        if pieces:
            last = pieces[-1]
            known, start = max(known, last.known, key=len), len(last.known) - bool(last.tokens)
            pasts = tuple(step.statement.memory for step in last.steps if step.statement.memory)
        head = Head(limit, len(known) - len(job.given), job.head.decoding) if limit else None
        segment = replace(Segment(job.id, start, known[start : start + rows], pasts, head), **changes)
        earlier = (*known, *[0] * segment.start)[: segment.start]
        return SegmentJob(job, Signed.by(self.keys["client"], segment), earlier)

    def piece(self, unit, runs=None):
        """Raises the first stage's rejection."""
        runs = list(runs or self.runs(unit))
        decisions = [self.decide(replace(run, job=unit)) for run in runs]
        tokens = tables_of(runs[-1].execution.output)[0].ravel().tolist() if unit.head else ()
        return Piece(unit, decisions, tuple(tokens))

    def cut(self, job, *sizes, after=()):
        pieces = list(after)
        for size in sizes:
            pieces.append(self.piece(self.following(job, pieces, size)))
        return pieces

    def executed(self, unit, sequence, lie=None, liars=()):
        """A pass over these tokens, with no draft. The stages `liars` run in the context `lie()`."""
        runs, boundary = [], token_boundary(sequence)
        for stage in unit.stages:
            with lie() if stage in liars else nullcontext():
                runs.append(self.prover.execute(unit, stage, len(sequence), boundary, None))
            boundary = runs[-1].execution.output
        return runs

    def falsify(self, *stages, by=1):
        """From now on the prover is off in the last matrix of these stages, `by` for each entry of a row."""

        def weights(stage):
            honest = self.weights(stage)
            if stage.name not in stages:
                return honest
            name = [name for name, tensor in stage.tensors.items() if len(tensor.shape) == 2][-1]
            values = honest.matrices[name].values.astype(float)
            values[:, 0] += by
            return honest._replace(matrices={**honest.matrices, name: Matrix(values)})

        self.prover = Prover(self.keys["prover"], weights, self.memories["prover"])

    def compose(self, job, pieces):
        """The honest verifier's progress, if it is handed these segments for `job`."""
        progress = Progress()
        for unit, decisions, _ in pieces:
            handed = SimpleNamespace(whole=job, model=job.model, signed_segment=unit.signed_segment)
            progress = self.verifier.compose(handed, progress, decisions, self.fetch)
        return progress

    def fetch(self, stage, digest, limit):
        return self.blobs.load(digest, limit)

    def aggregate(self, piece, carried):
        """As `opening.prove`, with no check."""
        unit, stages = piece.unit, piece.stages
        hints = [self.blobs[stage.hint].data for stage in stages]
        argument, table = aggregate.prove(unit.root, *opening._claims(unit, stages), carried, hints)
        try:
            claim = opening.reduce(unit, stages, carried and carried.claim, Aggregation(*argument))
        except Rejected:  # no auditor reads on
            return argument, opening.Carried(opening._claims(unit, stages)[1][0], table)
        return argument, opening.Carried(claim, table)

    def forge(self, job, pieces):
        """The receipt of a verifier who checks nothing, and makes its history and its opening fit."""
        parts, history, carried = [], bytes(32), None
        for piece in pieces:
            own, argument = digest("history", piece.unit.root), Argument((), ())
            for step in piece.steps:
                own = digest("history", own, step.link)
            history = digest("history", history, own)
            if job.model.deferred:
                argument, carried = self.aggregate(piece, carried)
            aggregation = Aggregation(*argument) if carried else None
            parts.append(Part(piece.unit.signed_segment, tuple(piece.decisions), piece.tokens, aggregation))
        history, table = digest("history", job.id, history), carried.table if carried else b""
        receipt = Receipt(job.signed, history=history, parts=tuple(parts), table=table)
        return Signed.by(self.keys["verifier"], receipt)

    def audit(self, receipt):
        """By one who believes the evaluator, and not the client."""
        trust = self.parties.trust._replace(clients=set())
        return audit.audit(receipt, lambda model_id: self.model, trust)


def believing(unit, **changes):
    """The same root, for a prover who works on something else."""
    other = copy.copy(unit)
    vars(other).update(changes)
    return other
