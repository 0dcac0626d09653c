"""Writes one of everything that a user can store in format 2. Its keys are public, and its setup is a toy.

    PYTHONPATH=tests python tests/golden/make_golden_v2.py tests/golden/v2

It has been run once. Never make that folder again: it stands for users' files.
"""

import json
import random
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from make_golden import BACKBONE, CORRECTIONS, NOW, X
from support.chat_models import END_OF_TURN, chat_checkpoint
from support.generating import draft, gpt2_checkpoint
from support.homes import TILE, hnd_checkpoint, serve, small_home
from support.parties import small_hnd
from support.running import Runner

from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.client import asking
from gkr_hnd.pipeline.formats.bundle import export_model
from gkr_hnd.pipeline.formats.outputs import write_output
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.wire.messages import Decoding, Generation
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.message import Posting
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.pace import Pace
from gkr_hnd.workers.home.progress import Text
from gkr_hnd.workers.home.shelf import Shelf

SMALL = {"hidden_size": 8, "intermediate_size": 12, "head_dim": 4}
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
GPT2 = {"n_embd": 6, "n_inner": 10, "n_positions": 96, "scale_attn_by_inverse_layer_idx": True}
GEMMA_ENDS = [*range(128, 160), END_OF_TURN]
PENALTIES = {"repetition_penalty": 1.3, "presence_penalty": -0.4, "frequency_penalty": 0.7}
SAMPLING = {"temperature": 0.9, "top_k": 40, "top_p": 0.95, "min_p": 0.1, **PENALTIES}
MESSAGES = [
    {"role": "system", "content": "Answer in bytes, and in any order."},
    {"role": "user", "content": "Does the next row of this prompt lie past position 128?"},
]


def make_checkpoints(folder):
    folder.mkdir()
    llama = {"hidden_size": 12, "intermediate_size": 20, "head_dim": 4, "tie_word_embeddings": True}
    chat_checkpoint(folder / "llama", "llama", **llama)
    defaults = {"eos_token_id": [258, 256], "do_sample": True, "temperature": 0.7, "max_new_tokens": 24}
    (folder / "llama/generation_config.json").write_text(json.dumps(defaults))
    chat_checkpoint(folder / "gemma", "gemma3_text", **SMALL, eos_token_id=GEMMA_ENDS)
    qwen = {"num_hidden_layers": 1, "attention_bias": True, "tie_word_embeddings": True, "rope_scaling": YARN}
    chat_checkpoint(folder / "kzg", "qwen3", **SMALL, **qwen)
    gpt2_checkpoint(folder / "gpt2", **GPT2)
    hnd_checkpoint(folder / "hnd", small_hnd(blocks=1, vocabulary=256, context=176))
    hnd_checkpoint(folder / "backbone", BACKBONE)


def make_home(path, checkpoints, scratch):
    """Another registrar, whom it does not trust, made its `gpt2`."""
    small_home(path, {role: SecretKey(bytes([n]) * 32) for n, role in enumerate(Role, 1)})
    client, other = Client(path), Home.create(scratch / "other", Role)
    for name in ("llama", "gemma", "hnd", "backbone"):
        client.register(checkpoints / name, name)
    client.register(checkpoints / "kzg", "kzg", commitment="kzg", tile=TILE, fraction_bits=16)
    model = other.models.find(Client(other.path).register(checkpoints / "gpt2", "gpt2"))
    export_model(other, model, list(model.stages), scratch / "bundle")
    client.import_model(scratch / "bundle", "gpt2", check=checkpoints / "gpt2")
    Home(path).trust("spare", {Role.EVALUATOR: SecretKey(bytes([9]) * 32).public})
    return Home(path)


class Jobs:
    """Writes the ledger as the dispatcher and `compose` do, segment by segment."""

    def __init__(self, home):
        self.home, self.client, self.ledger = home, Client(home.path), Ledger(home.path)
        self.runner, self.shelf = Runner(home.keys, home.models.weights), Shelf(home.path, 10)

    def job(self, job_id):
        return self.client._job(self.ledger.get(job_id))

    def draft(self, name, generation):
        return list(draft(self.home.models.find(name), self.home.models.weights, generation))

    def ask(self, name, question, **options):
        """Streamed, so that a short answer has several segments."""
        model, terms = self.client._terms(name, 86_400)
        return asking.ask(self.home, self.ledger, model, name, terms, question, options, stream=True)

    def question(self, name, messages):
        return asking.of_conversation(self.home, self.home.models.find(name), messages)

    def serve(self, job_id, segments=None):
        """With `segments`, it stops after so many, and after the first decision on the next."""
        job, runner, ledger, keys = self.job(job_id), self.runner, self.ledger, self.home.keys
        runner.pace, progress = Pace.decode(ledger.item(job_id, "pace")), reuse.begin(self.shelf, job)
        while True:
            unit = runner.unit(job, progress)
            posting = Posting(job.signed, unit.signed_segment, unit.earlier, progress.starts)
            posted = Signed.by(keys[Role.CLIENT], posting).encode()
            ledger.keep(job_id, {"progress": progress.encode(), "root": unit.root, "posting": posted})
            ledger.post(unit)
            decisions = list(map(runner.decide, runner.runs(unit)))
            for stage, decision in zip(unit.stages, decisions, strict=True):
                ledger.record(unit, f"decision/{stage}", decision.encode())
                if len(progress.parts) == segments:
                    return job_id
            progress = runner.verifier.compose(unit, progress, decisions, lambda _, *b: runner.blobs.load(*b))
            reuse.offer(self.shelf, keys[Role.VERIFIER], job, progress)
            if progress.course.done(job):
                break
            ledger.advance(
                unit, {"progress": progress.encode(), "tokens": Text(progress.course.new).encode()}
            )
        receipt = write_receipt(runner.verifier.receipt(job, progress))
        items = {"output": token_boundary(progress.course.new).data, "usage": progress.usage.encode()}
        ledger.accept(job_id, items | {"receipt": receipt, "settled": Blob(receipt).digest})
        ledger.withdrawn(job_id)
        return job_id

    def stopped_chat(self):
        """It ends at a stop string of two tokens, in the second segment of its answer."""
        question = self.question("llama", MESSAGES)
        for seed in range(100):
            new = self.draft("llama", Generation(tuple(question.tokens), 24, Decoding(seed=seed, **SAMPLING)))
            text = bytes(min(token, 255) for token in new)
            for at in range(16, len(new) - 2):
                if (pair := text[at : at + 2]).isascii() and text.find(pair) == at:
                    return self.ask("llama", question, seed=seed, stop=["never", pair.decode()], **SAMPLING)
        raise AssertionError("no seed gives such a text")

    def continuation(self, job_id):
        """Its prompt repeats another job's, and the first segment of that job's answer."""
        earlier = self.client.result(job_id).generated
        question = asking.Question([*earlier.prompt_tokens, *earlier.tokens[:16], *b" and?"])
        return self.ask("llama", question, max_new_tokens=3)

    def ended_chat(self):
        """It ends at an end token."""
        question, hot = self.question("gemma", MESSAGES[1]["content"]), Decoding(temperature=2.0)
        for seed in range(100):
            new = self.draft("gemma", Generation(tuple(question.tokens), 6, replace(hot, seed=seed)))
            if len(new) > 2 and new[-1] in GEMMA_ENDS:
                return self.ask("gemma", question, temperature=2.0, seed=seed, max_new_tokens=9)
        raise AssertionError("no seed gives such a text")


def make_jobs(home, folder):
    made, client = Jobs(home), Client(home.path)
    jobs = {
        "derived": serve(home.path, client.submit("backbone", X)),
        "supplied": serve(home.path, client.submit("backbone", X, corrections=CORRECTIONS)),
        "chat": (chat := made.serve(made.stopped_chat())),
        "reuse": made.serve(made.continuation(chat)),
        "gemma": made.serve(made.ended_chat()),
        "gpt2": made.serve(client.submit_prompt("gpt2", "Hello! " * 10, max_new_tokens=4, top_k=9, seed=7)),
        "hnd": made.serve(client.submit_prompt("hnd", "Two bands. " * 15, max_new_tokens=3)),
        "kzg": made.serve(client.submit_prompt("kzg", "Hello", max_new_tokens=3)),
    }
    for kind, job in jobs.items():
        (folder / f"{kind}.receipt").write_bytes((result := client.result(job)).receipt)
        write_output(folder / f"{kind}.output", result.output)
    question = made.question("llama", MESSAGES[1]["content"])
    jobs["halfway"] = made.serve(made.ask("llama", question, seed=1, **SAMPLING), segments=2)
    jobs["queued"] = client.submit_chat("llama", "Hi", max_new_tokens=5, temperature=1.0, seed=3)
    asked = {kind: made.job(jobs[kind]).request.generation for kind in ("halfway", "queued")}
    return jobs, {kind: made.draft("llama", generation) for kind, generation in asked.items()}


def make(folder, scratch):
    folder.mkdir()
    make_checkpoints(folder / "checkpoints")
    home = make_home(scratch / "home", folder / "checkpoints", scratch)
    jobs, tokens = make_jobs(home, folder)
    for name, weights in {"llama": True, "kzg": True, "gemma": False}.items():
        model = home.models.find(name)
        export_model(home, model, list(model.stages) * weights, folder / f"{name}.bundle")
    np.savez(folder / "inputs.npz", x=X, **CORRECTIONS)
    facts = {
        "identity": format_identity(home.identity),
        "models": {name: model_id.hex() for name, model_id in home.models.names().items()},
        "jobs": jobs,
        "tokens": tokens,
    }
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
    with closing(sqlite3.connect(home.path / "jobs.sqlite")) as ledger:
        ledger.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
    transient = shutil.ignore_patterns("run", "cache", "*.lock", "*-wal", "*-shm")
    shutil.copytree(home.path, folder / "home", ignore=transient)


if __name__ == "__main__":
    nonces = patch("secrets.token_bytes", random.Random(2).randbytes)  # docs/format.md quotes the receipts
    with tempfile.TemporaryDirectory() as scratch, patch("time.time", lambda: NOW), nonces:
        make(Path(sys.argv[1]), Path(scratch))
