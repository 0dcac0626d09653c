"""The golden keys, registrations and receipts."""

import json
from pathlib import Path
from types import SimpleNamespace

from nacl.signing import SigningKey
from second_encoding import decode, signed_file
from second_verifier import MAX_RECEIPT, open_model

GOLDEN = Path(__file__).parents[2] / "golden" / "v1"
FACTS = json.loads((GOLDEN / "facts.json").read_text())
MODELS = {"derived": "fixed", "supplied": "fixed", "field": "field", "hnd": "hnd", "gpt2": "gpt2"}


def key(role):
    return SigningKey((GOLDEN / "home/keys" / f"{role}.key").read_bytes().removeprefix(b"gkr-hnd key 1\n"))


def public(role):
    return bytes(key(role).verify_key)


def folder(kind):
    return GOLDEN / "home/models" / FACTS["models"][MODELS[kind]]


def registration(kind):
    return (folder(kind) / "registration").read_bytes()


def model(kind):
    return open_model(registration(kind))


def receipt(kind):
    return (GOLDEN / f"{kind}.receipt").read_bytes()


def records(kind):
    """The receipt, and its decisions. Nothing is checked."""
    found = decode("receipt", signed_file("receipt", receipt(kind), MAX_RECEIPT).body)
    return found, [decode("decision", signed.body) for signed in found.decisions]


def trusting(*roles):
    keys = {
        f"{role}s": {public(role)} if role in roles else set()
        for role in ("registrar", "client", "evaluator")
    }
    return SimpleNamespace(**keys)
