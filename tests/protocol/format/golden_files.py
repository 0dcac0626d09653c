"""The golden keys, registrations and receipts. A kind of format 2 starts with `2/`."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from nacl.signing import SigningKey
from second_encoding import decode, signed_file
from second_registration import open_model
from second_verifier import MAX_RECEIPT, parts_of, verify

GOLDEN = Path(__file__).parents[2] / "golden" / "v1"
FACTS = json.loads((GOLDEN / "facts.json").read_text())
MODELS = {"derived": "fixed", "supplied": "fixed", "field": "field", "hnd": "hnd", "gpt2": "gpt2"}
MODELS |= {"2/derived": "backbone", "2/supplied": "backbone", "2/chat": "llama", "2/reuse": "llama"}
MODELS |= {f"2/{name}": name for name in ("gemma", "gpt2", "hnd", "kzg", "field")}


def root(kind):
    return GOLDEN.with_name("v2") if kind.startswith("2/") else GOLDEN


def facts(kind):
    if kind == "2/field":
        return json.loads((root(kind) / "parties.json").read_text())["provider"]
    return json.loads((root(kind) / "facts.json").read_text())


def file(kind, suffix):
    return root(kind) / f"{kind.removeprefix('2/')}.{suffix}"


def key(role):
    """All the homes that made receipts have the same."""
    return SigningKey((GOLDEN / "home/keys" / f"{role}.key").read_bytes().removeprefix(b"gkr-hnd key 1\n"))


def public(role):
    return bytes(key(role).verify_key)


def folder(kind):
    return (
        root(kind)
        / ("provider" if kind == "2/field" else "home")
        / "models"
        / facts(kind)["models"][MODELS[kind]]
    )


def registration(kind):
    return (folder(kind) / "registration").read_bytes()


def model(kind):
    return open_model(registration(kind))


def receipt(kind):
    return file(kind, "receipt").read_bytes()


def records(kind):
    """The receipt, and the decisions of its first part. Nothing is checked."""
    found = decode("receipt", signed_file("receipt", receipt(kind), MAX_RECEIPT).body)
    return found, [decode("decision", signed.body) for signed in parts_of(found)[0].decisions]


def trusting(*roles, models=()):
    keys = {
        f"{role}s": {public(role)} if role in roles else set()
        for role in ("registrar", "client", "evaluator")
    }
    return SimpleNamespace(**keys, models=set(models))


@cache
def verified(kind):
    """By the second verifier. Another registrar made format 2's `gpt2`."""
    trust = trusting("registrar", "client", models=[model("2/gpt2").id])
    return verify(receipt(kind), {model(kind).id: registration(kind)}, trust)
