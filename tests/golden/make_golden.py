"""Writes one of everything that a user can store. The keys in it are public, and its setup is a toy.

    PYTHONPATH=tests python tests/golden/make_golden.py tests/golden/vN

Run it once for each new format version. Never make an old folder again: it stands for users' files.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import numpy as np
from support.generating import gpt2_checkpoint
from support.homes import hnd_checkpoint, serve, small_home
from support.parties import random_corrections, random_input, small_hnd

from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cluster.pools import Size, set_scale
from gkr_hnd.pipeline.formats.bundle import export_model
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.outputs import write_output
from gkr_hnd.tasks.broker.queues import stage_queue
from gkr_hnd.workers import registrar
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.ledger import Ledger, Status

NOW = 2**33  # in the year 2242, so that the queued job does not expire
BACKBONE = small_hnd(blocks=1)
TALKER = small_hnd(blocks=1, vocabulary=256, context=136)
GPT2 = {"n_embd": 6, "n_inner": 10, "n_positions": 16, "scale_attn_by_inverse_layer_idx": True}
X, CORRECTIONS = random_input(BACKBONE), random_corrections(BACKBONE)
LONG_PROMPT = "Two bands. " * 12  # 132 tokens


def add_model(home, name, checkpoint, tile, **options):
    """As `register` does, but with tiles of any number of variables, and no cache."""
    source, key = open_checkpoint(checkpoint), home.key(Role.REGISTRAR)
    with home.models.staging() as staging:
        parameters = home.models.own_parameters()
        model = registrar.register(key, parameters, source, staging.keep, tile=tile, **options)
        if source.tokenizer:
            staging.keep_tokenizer(source.tokenizer)
        home.models.install(staging, model, name)


def make_home(path, scratch):
    home = small_home(path, {role: SecretKey(bytes([n]) * 32) for n, role in enumerate(Role, 1)})
    with (path / "config.toml").open("a") as config:
        config.write("jobs_in_flight = 3\n")
    add_model(home, "fixed", hnd_checkpoint(scratch / "backbone", BACKBONE), tile=5)
    add_model(home, "field", scratch / "backbone", tile=4, relation="field")
    add_model(home, "hnd", hnd_checkpoint(scratch / "hnd", TALKER), tile=6, fraction_bits=16)
    add_model(home, "gpt2", gpt2_checkpoint(scratch / "gpt2", **GPT2), tile=6)
    home.trust("spare", {Role.EVALUATOR: SecretKey(bytes([9]) * 32).public})
    model = home.models.find("fixed")
    Assignments(home, model).choose(["0"], "self", ["self", "spare"])
    set_scale(home, stage_queue(home.key(Role.PROVER).public, Role.PROVER, model.id, "0"), Size(1, 2))
    return home


def make_jobs(path, folder):
    client = Client(path)
    sampling = {"temperature": 0.8, "top_k": 40, "top_p": 0.9, "seed": 7}
    jobs = {
        "derived": client.submit("fixed", X),
        "supplied": client.submit("fixed", X, corrections=CORRECTIONS),
        "field": client.submit("field", X, corrections=CORRECTIONS),
        "hnd": client.submit_prompt("hnd", LONG_PROMPT, max_new_tokens=3),
        "gpt2": client.submit_prompt("gpt2", "Hello", max_new_tokens=6, **sampling),
    }
    for kind, job in jobs.items():
        result = client.result(serve(path, job))
        (folder / f"{kind}.receipt").write_bytes(result.receipt)
        write_output(folder / f"{kind}.output", result.output)
    jobs["queued"] = client.submit("fixed", X, corrections=CORRECTIONS)
    jobs["rejected"] = client.submit("fixed", X)
    Ledger(path).end(jobs["rejected"], Status.REJECTED, "0", "verify", "opening", "a false opening")
    return jobs


def make(folder, scratch):
    folder.mkdir()
    home = make_home(scratch / "home", scratch)
    jobs = make_jobs(home.path, folder)
    export_model(home, model := home.models.find("gpt2"), list(model.stages), folder / "gpt2.bundle")
    np.savez(folder / "inputs.npz", x=X, **CORRECTIONS)
    facts = {
        "identity": format_identity(home.identity),
        "models": {name: model_id.hex() for name, model_id in home.models.names().items()},
        "jobs": jobs,
    }
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")
    with closing(sqlite3.connect(home.path / "jobs.sqlite")) as ledger:
        ledger.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    transient = shutil.ignore_patterns("run", "*.lock", "*-wal", "*-shm")
    shutil.copytree(home.path, folder / "home", ignore=transient)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, patch("time.time", lambda: NOW):
        make(Path(sys.argv[1]), Path(scratch))
