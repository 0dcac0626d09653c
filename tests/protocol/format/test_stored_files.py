"""The golden ledgers and provider, read as docs/format.md describes them and without the product."""

import base64
import hashlib
import json
import re
import sqlite3
import ssl
from contextlib import closing
from types import SimpleNamespace as Record
from urllib.parse import parse_qs, urlsplit

import golden_files as golden
from second_commitments import open_claim
from second_encoding import PAGE, cut, decode, digest, hashed, opened
from second_registration import all_tiles

GOLDEN = golden.root("2/")
KINDS = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.+?`) \|", PAGE.split("\n## Files\n")[1], re.M)))


def query(home, statement, *values):
    with closing(sqlite3.connect(f"{(GOLDEN / home).as_uri()}/jobs.sqlite?immutable=1", uri=True)) as ledger:
        return ledger.execute(statement, values).fetchall()


def body(path, kind):
    first, _, rest = (GOLDEN / path).read_bytes().partition(b"\n")
    assert (first.decode(), kind in KINDS) == (f"gkr-hnd {kind} 1", True)
    return rest


def test_an_open_jobs_items():
    job, client = golden.facts("2/")["jobs"]["halfway"], [golden.public("client")]
    items = dict(query("home", "SELECT name, data FROM items WHERE job = ?", job))
    posting = opened("posting", decode("signed", items["posting"]), client)
    segment, progress = opened("segment", posting.segment, client), decode("progress", items["progress"])
    prompt, course = opened("request", posting.request, client).generation.prompt, progress.course
    assert decode("pace", items["pace"]).stream
    assert (items["root"], segment.job.hex()) == (digest("segment", segment), job)
    assert items["retired"] == hashed("record", progress.parts[-1].segment.body)
    assert (course.rows, course.pasts) == (segment.start, segment.pasts)
    assert course.new == decode("text", items["tokens"]).tokens == progress.parts[-1].tokens
    assert posting.earlier == (prompt + course.new)[: segment.start]
    assert (
        posting.starts == progress.starts == [decode("segment", p.segment.body).start for p in progress.parts]
    )
    *cell, value = progress.opening.point
    weights = [int.from_bytes(weight, "little") for weight in cut(progress.opening.weights, 32)]
    carried = Record(runs=[(0, weights)], cell=cell, value=value)
    open_claim(carried, progress.opening.table, all_tiles(golden.model("2/chat")))


def test_a_seeds_question():
    ((question, seed, signed),) = query(
        "customer", "SELECT question, seed, request FROM seeds, jobs WHERE id = job"
    )
    request = decode("request", decode("signed", signed).body)
    assert request.generation.decoding.seed == seed
    request.generation.decoding.seed = 0
    assert digest("question", request) == question


def test_a_hub_name():
    name = hashed("hub-name", b"'acme/llama'").hex()
    assert body(f"provider/names/.hub/{name}", "name") == golden.model("2/chat").id


def test_an_invitation_and_a_login_fit_the_providers_files():
    def member(name):
        return json.loads((GOLDEN / "provider/provider/members" / name).read_text())

    line, _, checksum = (GOLDEN / "invitation").read_text().strip().rpartition(",")
    first, address, encoded = line.split(",")
    invitation = decode("invitation", base64.urlsafe_b64decode(encoded + "=="))
    assert (first, checksum) == ("gkr-hnd-invitation-1", hashed("invitation", line.encode())[:4].hex())
    assert address == body("provider/provider/address", "address").decode()
    assert invitation.provider_keys == list(map(golden.public, invitation.provider_roles))
    certificate = re.search("-+BEGIN CERT.*", body("provider/provider/tls.pem", "tls").decode(), re.S)[0]
    assert invitation.pin == hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate)).digest()
    invited = member(invitation.name)
    assert (invited["secret"], invited["roles"]) == (
        hashlib.sha256(invitation.secret).hexdigest(),
        invitation.roles,
    )
    url = urlsplit(re.search(r'broker = "(.*)"', (GOLDEN / "customer/config.toml").read_text())[1])
    assert member("customer")["password"] == hashlib.sha256(url.password.encode()).hexdigest()
    assert parse_qs(url.query) == {"pin": [invitation.pin.hex()], "provider": [golden.public("prover").hex()]}
    assert body("customer/names/.origins/llama", "origin") == golden.public("prover")
    assert len(body("provider/provider/password", "password")) == 32
