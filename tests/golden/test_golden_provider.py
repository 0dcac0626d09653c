"""What a provider and its customer stored in format 2 still works, and so does the field relation."""

import json
import re
import shutil
from types import SimpleNamespace

import pytest
from support.homes import TILE, serve
from support.live_harness import PATIENCE, free_port
from test_golden import NEWER, newer
from test_golden_v2 import CORRECTIONS, GOLDEN, MESSAGES, X, output, receipt

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats.bundle import import_model
from gkr_hnd.pipeline.provider.certificate import pin, server_context
from gkr_hnd.pipeline.provider.enrolling import read_address
from gkr_hnd.pipeline.provider.invitation import format_invitation, parse_invitation
from gkr_hnd.protocol.audit import read_receipt, write_receipt
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.members import matches
from gkr_hnd.workers.home.shelf import Shelf

FACTS = json.loads((GOLDEN / "parties.json").read_text())
MODELS, CUSTOMER = FACTS["provider"]["models"], FACTS["customer"]
INVITATION = (GOLDEN / "invitation").read_text()
SAMPLING = {"temperature": 0.9, "top_k": 40, "top_p": 0.95, "min_p": 0.1}
SAMPLING |= {"repetition_penalty": 1.3, "presence_penalty": -0.4, "frequency_penalty": 0.7}


@pytest.fixture
def provider(tmp_path):
    return shutil.copytree(GOLDEN / "provider", tmp_path / "provider")


@pytest.fixture
def customer(tmp_path):
    return shutil.copytree(GOLDEN / "customer", tmp_path / "customer")


def job_of(path, job):
    return Client(path)._job(Ledger(path).get(job))


def test_the_providers_members_secrets_and_settings(provider, customer):
    home, broker = Home(provider), Broker.parse(Home(customer).settings.broker)
    address, invitation = parse_invitation(INVITATION)
    members = {member.name: member for member in home.members.all()}
    assert {name: (member.kind, member.state) for name, member in members.items()} == {
        **{kind: (kind, "joined") for kind in ("customer", "evaluator", "prover")},
        "guest": ("customer", "invited"),
    }
    assert format_identity(members["customer"].identity) == CUSTOMER["identity"]
    assert matches(broker.options["password"].encode(), members["customer"].password)
    assert matches(invitation.secret, members["guest"].secret)
    assert pin(home) == broker.pin == invitation.pin
    assert read_address(home) == address == (broker.options["host"], broker.options["port"])
    assert re.fullmatch("[0-9a-f]{64}", home.members.password())
    limits = home.settings
    assert (limits.customer_jobs, limits.customer_tokens, limits.customer_megabytes) == (3, 200, 64)


def test_a_hub_name_and_a_removed_model(provider):
    client = Client(provider)
    assert Home(provider).models.resolve("acme/llama").hex() == MODELS["llama"]
    assert [model.model_id for model in client.models(removed=True) if model.removed] == [MODELS["removed"]]
    assert client.audit(receipt("derived")).model_id == MODELS["removed"]


def test_the_customers_trust_names_and_jobs(provider, customer):
    client, home, jobs = Client(customer), Home(customer), CUSTOMER["jobs"]
    assert list(home.parties()["provider"]) == [Role.PROVER]
    assert home.holdings()["provider"] == set(Home(provider).identity.values())
    assert {job.job: job.status for job in client.jobs()} == {job: status for status, job in jobs.items()}
    failed = client.status(jobs["failed"])
    assert (failed.block, failed.step, failed.sender) == ("0", "prove", "prover provider")
    attested = client.audit(client.result(jobs["accepted"]).receipt)
    assert (attested.basis, attested.offered_as, attested.offered_by) == ("unchecked", "llama", "provider")
    assert attested.generated.tokens == CUSTOMER["tokens"]


def test_a_retry_takes_the_stored_seed(customer):
    job = Client(customer).submit_chat("llama", "Hi", stop="\n", **SAMPLING)
    assert job_of(customer, job).request.generation.decoding.seed == CUSTOMER["seed"]


def test_the_provider_serves_its_customer_from_their_caches_and_takes_in_its_guest(provider, customer, lab):
    address, invitation = parse_invitation(INVITATION)
    moved, config = address._replace(port=free_port()), customer / "config.toml"
    config.write_text(config.read_text().replace(str(address), str(moved)))
    lab.start("provide", "llama", "--listen", moved, "--concurrency", 1, home=provider).ready()
    answer = Client(customer).chat("llama", MESSAGES, max_new_tokens=4, seed=5, timeout=PATIENCE, **SAMPLING)
    assert (answer.generated.tokens, answer.reused_tokens) == (CUSTOMER["tokens"], 86)
    guest = Client.join(format_invitation(moved, invitation), lab.folder / "guest")
    assert [model.model_id for model in guest.models()] == [MODELS["llama"]]


def test_the_field_relation(provider, tmp_path):
    client, expected = Client(provider), output("field").tolist()
    assert client.result(FACTS["provider"]["jobs"]["field"]).receipt == receipt("field")
    again = client.register(GOLDEN / "checkpoints/backbone", "again", relation="field", tile=TILE)
    assert again == MODELS["field"]
    (stranger := Home.create(tmp_path / "stranger", Role)).trust("golden", Home(provider).identity)
    assert import_model(stranger, GOLDEN / "field.bundle", None)[1].format == 2
    for path in (provider, stranger.path):
        client = Client(path)
        assert client.audit(receipt("field"), output=output("field")).relation == "field"
        job = serve(path, client.submit("field", X, corrections=CORRECTIONS))
        assert client.result(job).output.tolist() == expected


def look_at(path):
    return Client(path).audit(Ledger(path).item(CUSTOMER["jobs"]["accepted"], "receipt"))


LATER = {
    "provider/provider/password": (newer, lambda path: Client(path).jobs()),
    "provider/provider/address": (newer, lambda path: Client(path).invite("other")),
    "provider/provider/tls.pem": (newer, lambda path: server_context(Home(path))),
    "provider/provider/members/guest": (lambda _: b'{"version": 2}', lambda path: Client(path).invite("a")),
    "provider/names/.hub/*": (newer, lambda path: Client(path).submit_prompt("acme/llama", "Hi")),
    "customer/names/.origins/llama": (newer, look_at),
    "customer/models/*/basis": (newer, look_at),
    "customer/trust/.whole/provider": (lambda _: b"gkr-hnd-2,who-knows-what\n", look_at),
}


@pytest.mark.parametrize("pattern", LATER)
def test_a_newer_file_says_so(provider, customer, tmp_path, pattern):
    (change, use), (path,) = LATER[pattern], tmp_path.glob(pattern)
    use(home := tmp_path / pattern.partition("/")[0])
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(BadInput, match=NEWER):
        use(home)


def test_a_newer_invitation_says_so(tmp_path):
    with pytest.raises(BadInput, match="from another version of gkr-hnd; upgrade"):
        Client.join("gkr-hnd-invitation-2,who-knows-what", tmp_path / "guest")


def newer_record(home, signed, role):
    """Version 3, under a true signature."""
    body = re.sub(rb"(gkr-hnd/[a-z]+)[\x01\x02]", b"\\1\x03", signed.body, count=1)
    return Signed.by(Home(home).key(role), SimpleNamespace(encode=lambda: body))


def test_a_newer_record_in_a_receipt_or_a_registration_says_so(provider):
    client, model = Client(provider), Home(provider).models.find("field")
    with pytest.raises(Rejected, match="another version") as refusal:
        client.audit(write_receipt(newer_record(provider, read_receipt(receipt("field")), Role.VERIFIER)))
    assert refusal.value.reason == Reason.VERSION
    later = newer_record(provider, model.signed, Role.REGISTRAR).encode()
    (provider / "models" / MODELS["field"] / "registration").write_bytes(b"gkr-hnd registration 1\n" + later)
    with pytest.raises(BadInput, match="another version"):
        Client(provider).submit("field", X, corrections=CORRECTIONS)


def test_a_newer_record_in_a_cache_is_passed_over(customer):
    job, shelf = job_of(customer, CUSTOMER["jobs"]["accepted"]), Shelf(customer, 10)
    assert reuse.begin(shelf, job).course.rows == 86
    (path,) = customer.glob("cache/clients/*/segments/86-*")
    path.write_bytes(newer_record(customer, Signed.decode(path.read_bytes()), Role.VERIFIER).encode())
    assert reuse.begin(shelf, job).course.rows == 50
