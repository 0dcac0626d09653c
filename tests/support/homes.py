"""Small homes and checkpoints on disk, and their jobs run in this process, with no broker."""

import json
import shutil
from functools import cache

from safetensors.numpy import save_file

from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.header import with_header
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.evaluator import Evaluator
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.prover import Prover
from gkr_hnd.workers.verifier import Verifier
from support.parties import HND_TINY, random_checkpoint

TILE = 8  # the largest side that a small home's parameters allow


@cache
def small_parameters():
    return Parameters.generate(6)


def small_home(path, keys=None):
    """It plays every role. Register with `tile=TILE`."""
    home, parameters = Home.create(path, Role, given=keys), small_parameters()
    home.models.add_parameters(parameters)
    (path / "parameters" / "own").write_bytes(with_header("name", parameters.digest))
    return home


def hnd_config(family):
    config = {
        "model_type": "hnd",
        "hidden_size": family.width,
        "num_attention_heads": family.heads,
        "intermediate_size": family.d_ff,
        "num_hidden_layers": family.blocks,
        "rms_norm_eps": family.rms_epsilon,
        "attn_norm_eps": family.attention_epsilon,
    }
    if family.vocabulary:
        config |= {"vocab_size": family.vocabulary, "max_position_embeddings": family.context}
    return config


def hnd_checkpoint(folder, family, tensors=None):
    """With a tokenizer of 256 bytes, if it has a vocabulary."""
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(hnd_config(family)))
    save_file(tensors or random_checkpoint(family), folder / "model.safetensors")
    if family.vocabulary:
        shutil.copy(HND_TINY / "tokenizer.json", folder)
    return folder


def serve(path, job_id):
    """Does what the workers would for a job in this home's ledger."""
    home, ledger = Home(path), Ledger(path)
    entry = ledger.get(job_id)
    job = Job(Signed.decode(entry.request), home.models.get(entry.model), home.trusted(Role.CLIENT))
    blobs = {blob.digest: blob for blob in map(Blob, ledger.items(job_id, "input/").values())}
    prover, verifier = Prover(home.key(Role.PROVER), home.models.weights), Verifier(home.key(Role.VERIFIER))
    evaluator = Evaluator(home.key(Role.EVALUATOR), home.trusted(Role.VERIFIER))
    rows, boundary, decisions = job.request.rows, blobs[job.request.input], []
    if job.request.generation:
        rows, boundary = prover.draft(job, job.request.generation)
    for stage in job.stages:
        run = prover.execute(job, stage, rows, boundary, blobs.get(job.corrections(stage)))
        (witness, notes), boundary = prover.publish(run), run.execution.output
        asking = verifier.verify(job, stage, prover.prove(job, stage, notes))
        response = evaluator.evaluate(job.model, asking.query, lambda *_, witness=witness: witness)
        decisions.append(verifier.settle(job, stage, asking.pending, response))
        ledger.record(job_id, f"decision/{stage}", decisions[-1].encode())
    ledger.accept(job_id, boundary, write_receipt(verifier.compose(job, decisions, boundary)))
    return job_id
