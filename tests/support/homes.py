"""Small homes and checkpoints on disk, and their jobs run in this process, with no broker."""

import json
import shutil
import zipfile
from functools import cache

from safetensors.numpy import save_file

from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.header import with_header
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.messages import Receipt
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger, Order
from support.parties import HND_TINY, random_checkpoint
from support.running import Runner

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
    blobs = list(map(Blob, ledger.items(job_id, "input/").values()))
    receipt, output = Runner(home.keys, home.models.weights).run(Order(job, blobs, 0))
    last = Receipt.decode(receipt.body)
    decisions = zip(job.stages, last.parts[-1].decisions if last.parts else last.decisions, strict=True)
    items = {f"decision/{stage}": decision.encode() for stage, decision in decisions}
    ledger.accept(job_id, items | {"output": output.data, "receipt": write_receipt(receipt)})
    return job_id


def rewritten(bundle, path, members):
    """A copy with other members. None drops one."""
    with zipfile.ZipFile(bundle) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            if (data := members.get(name, old.read(name))) is not None:
                new.writestr(name, data)
    return path
