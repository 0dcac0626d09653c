"""Adds a provider, its customer, an unused invitation and the field relation to the files of format 2.

    PYTHONPATH=tests python tests/golden/make_golden_provider.py tests/golden/v2

It has been run once. Never make these files again. Every secret in them was made for them, and is public.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from make_golden import CORRECTIONS, NOW, X
from make_golden_v2 import MESSAGES, SAMPLING
from support.homes import TILE, small_home
from support.live_harness import configure, free_port

from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.client.first_use import register_once
from gkr_hnd.pipeline.formats.bundle import export_model
from gkr_hnd.pipeline.formats.outputs import write_output
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.ledger import Ledger, Status


def make_provider(path, checkpoints):
    """It has the keys of the other golden homes."""
    home = small_home(path, {role: SecretKey(bytes([n]) * 32) for n, role in enumerate(Role, 1)})
    configure(path, customer_jobs=3, customer_tokens=200, customer_megabytes=64)
    client = Client(path)
    register_once(client, str(checkpoints / "llama"), "llama", None)
    home.models.naming.give_hub_name("acme/llama", home.models.resolve("llama"))
    client.register(checkpoints / "backbone", "field", relation="field", tile=TILE)
    client.register(checkpoints / "backbone", "removed")
    models = {name: model_id.hex() for name, model_id in home.models.names().items()}
    client.remove("removed")
    return client, models


def make_jobs(customer):
    """One of each end that the other golden ledgers lack, and the seed that a retry is owed."""
    answer = customer.chat("llama", MESSAGES, max_new_tokens=4, seed=5, **SAMPLING)
    jobs = {"accepted": answer.job, "cancelled": customer.submit_chat("llama", "Hi", stop="\n", **SAMPLING)}
    jobs |= {kind: customer.submit_prompt("llama", kind) for kind in ("failed", "expired")}
    ledger, prover = Ledger(customer._home.path), customer._home.parties()["provider"][Role.PROVER]
    customer.cancel(jobs["cancelled"])
    ledger.end(jobs["failed"], Status.FAILED, "0", "prove", "crash", "it ran out of memory", prover)
    ledger.end(jobs["expired"], Status.EXPIRED)
    seed = customer._job(ledger.get(jobs["cancelled"])).request.generation.decoding.seed
    return {"jobs": jobs, "tokens": answer.generated.tokens, "seed": seed}


def keep(home, target):
    """With its caches."""
    with closing(sqlite3.connect(home / "jobs.sqlite")) as ledger:
        ledger.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
    transient = shutil.ignore_patterns("run", "*.lock", "*.log", "*-wal", "*-shm")
    shutil.copytree(home, target, ignore=transient)


def make(folder, scratch):
    provider, models = make_provider(scratch / "provider", folder / "checkpoints")
    field = provider.run("field", X, corrections=CORRECTIONS)
    with provider.provide("llama", listen=f"127.0.0.1:{free_port()}"):
        for role in ("customer", "evaluator", "prover"):
            Client.join(provider.invite(role, role=role), scratch / role)
        served = make_jobs(Client(scratch / "customer"))
    with patch("time.time", lambda: NOW):
        (folder / "invitation").write_text(provider.invite("guest") + "\n")
    for table in (scratch / "provider/cache").glob("?" * 64):  # they are large, and the customer has some
        table.unlink()
    for name in ("provider", "customer"):
        keep(scratch / name, folder / name)
    (folder / "field.receipt").write_bytes(field.receipt)
    write_output(folder / "field.output", field.output)
    export_model(
        home := Home(scratch / "provider"), home.models.find("field"), ["0"], folder / "field.bundle"
    )
    facts = {
        "provider": {"models": models, "jobs": {"field": field.job}},
        "customer": {"identity": format_identity(Home(scratch / "customer").identity), **served},
    }
    (folder / "parties.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(sys.argv[1]).absolute(), Path(scratch))
