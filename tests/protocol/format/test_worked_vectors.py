"""The test vectors on docs/format.md hold for the second verifier and for the product."""

import hashlib
import re

import golden_files as golden
import numpy as np
import second_encoding as second
from second_commitments import Transcript as SecondTranscript
from second_commitments import begin_aggregation, generator, point
from second_verifier import link_of

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments.pedersen import Generators
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.transcript import Transcript
from gkr_hnd.protocol.audit import Trust, audit, read_receipt
from gkr_hnd.protocol.verdict import check_proof, link
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Proof, Segment
from gkr_hnd.workers.home.models import read_registration

SECTION = second.PAGE.partition("\n## Test vectors\n")[2].partition("\n### ")[0]
LISTINGS = re.sub("#.*", "", "".join(SECTION.split("```")[1::2]))
VECTORS = {name: bytes.fromhex(text) for name, text in re.findall(r"^(\w+)((?: .*\n)+)", LISTINGS, re.M)}

RECEIPT, (DECISION,) = golden.records("derived")
PROOF = second.decode("proof", DECISION.proof.body)
JOB, CHAIN, _ = audit(
    read_receipt(golden.receipt("derived")),
    lambda model_id: read_registration(golden.registration("derived")),
    Trust(**vars(golden.trusting("registrar", "client"))),
)
(STEP,) = CHAIN.steps


def sha256(*names):
    return hashlib.sha256(b"".join(VECTORS[name] for name in names)).digest()


def test_the_hash():
    column = [[1], [-2], [70000]]
    assert VECTORS["preimage"] == second.frame(b"gkr-hnd/1/blob") + second.frame(second.table(column))
    assert VECTORS["blob"] == sha256("preimage") == second.hashed("blob", second.table(column))
    assert VECTORS["blob"] == tensors.encode([np.array(column)]).digest


def test_the_record():
    assert VECTORS["statement"] == second.encode("statement", PROOF.statement) == STEP.statement.encode()
    assert VECTORS["digest"] == second.digest("statement", PROOF.statement) == STEP.statement.digest()


def test_the_challenge():
    assert VECTORS["low"] == sha256("prefix", "statement", "first")
    assert VECTORS["high"] == sha256("prefix", "statement", "first", "second")
    assert VECTORS["r_0"] == second.packed([SecondTranscript(VECTORS["statement"]).challenge("row")])
    assert VECTORS["r_0"] == field.to_bytes([Transcript(VECTORS["statement"]).challenge("row")])
    assert VECTORS["r_0"] == field.to_bytes(check_proof(JOB, "0", STEP.proof).pending.query.point[:1])


def test_the_link_and_the_history():
    proof = Proof.decode(STEP.proof.body)
    assert VECTORS["proof"] == second.digest("proof", PROOF) == proof.digest()
    assert VECTORS["signature"] == DECISION.response.signature
    assert VECTORS["link"] == link_of(PROOF, DECISION.response) == link(JOB, proof, STEP.response)
    assert VECTORS["before"] == second.hashed("history", PROOF.statement.job) == digest("history", JOB.root)
    assert VECTORS["history"] == second.hashed("history", VECTORS["before"], VECTORS["link"]) == CHAIN.history


def test_a_generator_and_the_parameters():
    assert point(VECTORS["B_1"]) == generator(1)
    assert VECTORS["B_1"] == curve.compress(Generators(4).bases.points)[48:96]
    assert VECTORS["parameters"] == Generators(4).digest == golden.model("2/derived").parameters


def test_the_segment():
    part = golden.records("2/reuse")[0].parts[-1]
    assert VECTORS["segment"] == part.segment.body
    assert VECTORS["root"] == golden.verified("2/reuse").parts[-1].unit.root
    assert VECTORS["root"] == Segment.decode(VECTORS["segment"]).digest()


def test_the_aggregation():
    """The golden receipt holds only if the product drew the same challenges."""
    (part,) = golden.verified("2/derived").parts
    (step,) = part.steps
    transcript = begin_aggregation(part.unit.root, [step.proof], [step.claim]).string
    assert transcript.startswith(VECTORS["begun"] + second.packed(step.claim.runs[0][1]))
    assert VECTORS["gamma"] + VECTORS["delta"] == second.packed([part.left.gamma, part.left.delta])
