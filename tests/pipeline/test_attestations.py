"""An audit and a status say what was checked, on whose word, and no more."""

import gc
import json
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from support.generating import gpt2_checkpoint
from support.homes import TILE, hnd_checkpoint, serve, small_home
from support.parties import random_corrections, random_input, rejected, small_hnd
from typer.testing import CliRunner

from gkr_hnd.crypto.errors import BadInput, Overflow, Reason, Rejected, Unavailable
from gkr_hnd.crypto.keys import key_id
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli import app
from gkr_hnd.pipeline.formats.bundle import export_model, import_model
from gkr_hnd.protocol.wire.messages import Decision, Fault
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger, Status

SHAPE = small_hnd(blocks=2)
X = random_input(SHAPE)
REGISTRAR, CLIENT, _, PROVER, EVALUATOR = Role


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A maker's home, its bundle of `small`, and a receipt whose request hides that one home did it all."""
    folder = tmp_path_factory.mktemp("attested")
    home = small_home(folder / "maker")
    client = Client(home.path)
    client.register(hnd_checkpoint(folder / "small", SHAPE), "small", tile=TILE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Assignments, "same_party", lambda *_: False)
        result = client.result(serve(home.path, client.submit("small", X)))
    (folder / "receipt").write_bytes(result.receipt)
    np.save(folder / "y.npy", result.output)
    export_model(home, home.models.find("small"), [], folder / "bundle")
    return folder


@pytest.fixture
def maker(folder, tmp_path):
    gc.collect()  # or SQLite may close the ledger, and delete its journal, halfway through the copy
    return Home(shutil.copytree(folder / "maker", tmp_path / "maker"))


@pytest.fixture
def auditor(maker, tmp_path):
    (home := Home.create(tmp_path / "auditor", Role)).trust("maker", maker.identity)
    return home


def cli(home, *words):
    return CliRunner().invoke(app, [*map(str, words), "--home", str(home.path)]).stdout


def audit(home, folder):
    return Client(home.path).audit((folder / "receipt").read_bytes())


def trusting(auditor, maker, folder, *roles):
    auditor.distrust("maker")
    auditor.trust("maker", maker.identity, {REGISTRAR, *roles})
    import_model(auditor, folder / "bundle", None)
    return audit(auditor, folder), cli(auditor, "audit", folder / "receipt")


# Whose word


def test_a_block_rests_on_a_trusted_evaluator(auditor, maker, folder):
    attested, text = trusting(auditor, maker, folder, EVALUATOR)
    assert attested.rests_on == {"0": "evaluator maker", "1": "evaluator maker"}
    assert "the word of evaluator maker (blocks 0, 1)" in text
    assert "may itself hold" not in text


def test_or_else_on_the_client_that_may_hold_the_evaluators_key(auditor, maker, folder):
    attested, text = trusting(auditor, maker, folder, CLIENT)
    stranger = key_id(maker.identity[EVALUATOR])
    assert (attested.rests_on["1"], attested.evaluators["1"]) == ("client maker", stranger)
    assert f"evaluator {stranger}" in attested.untrusted
    assert f"{stranger}, which you do not trust as evaluator" in text
    assert "may itself hold that key" in text


def test_a_party_is_named_only_in_a_role_in_which_it_is_trusted(auditor, maker, folder):
    auditor.distrust("maker")
    keys = maker.identity
    auditor.trust("maker", {REGISTRAR: keys[REGISTRAR], EVALUATOR: keys[EVALUATOR]})
    auditor.trust("bob", {PROVER: keys[CLIENT]})
    import_model(auditor, folder / "bundle", None)
    attested = audit(auditor, folder)
    assert attested.client == key_id(keys[CLIENT])
    assert (attested.shared_home, attested.prover_is_registrar) == (False, False)


def test_keys_that_are_not_trusted_still_show_that_two_roles_are_one_party(auditor, maker, folder):
    attested, text = trusting(auditor, maker, folder, CLIENT)
    assert (attested.shared_home, attested.prover_is_registrar) == (True, True)
    assert "shows no independence" in text
    assert "also the registrar" not in text  # Pedersen commitments have no secret


# What is shown


def test_the_precision_the_family_and_what_was_compared(maker, folder):
    for flags, compared in ([], []), (["--output", folder / "y.npy"], ["output"]):
        words = "audit", folder / "receipt", *flags
        said = json.loads(cli(maker, *words, "--json"))
        assert (said["family"], said["fraction_bits"], said["compared"]) == ("hnd", 20, compared)
        assert cli(maker, *words).count("not compared") == 2 - len(compared)
    assert (said["untrusted"], len(said["notes"])) == ([], 1)


def test_another_output_than_the_receipts(maker, folder):
    y = np.load(folder / "y.npy")
    for other in y[::-1], y[:-1], y[:0], y.ravel(), y[None], y.reshape(-1, y.shape[1] // 2):
        with rejected(Reason.OUTPUT):
            Client(maker.path).audit(folder / "receipt", output=other)


def test_supplied_corrections_get_a_note(maker):
    job = (client := Client(maker.path)).submit("small", X, corrections=random_corrections(SHAPE))
    receipt = client.result(serve(maker.path, job)).receipt
    assert "switch the model off" in client.audit(receipt).notes[-1]


@pytest.mark.parametrize("sampling", [{}, {"temperature": 0.123456789, "top_p": 0.99999999}])
def test_options_are_not_rounded_and_a_seed_gets_a_note(maker, tmp_path, sampling):
    client = Client(maker.path)
    client.register(gpt2_checkpoint(tmp_path / "gpt2"), "gpt2", tile=TILE)
    job = client.submit_prompt("gpt2", "a", max_new_tokens=1, **sampling)
    (tmp_path / "r").write_bytes(client.result(serve(maker.path, job)).receipt)
    text = cli(maker, "audit", tmp_path / "r")
    assert ("may have tried many" in text) == bool(sampling)
    assert ("temperature 0.123456789, top-k 0, top-p 0.99999999" in text) == bool(sampling)


# Names


def renamed(folder, path, name, without=()):
    with zipfile.ZipFile(folder / "bundle") as old, zipfile.ZipFile(path, "w") as new:
        for member in set(old.namelist()) - set(without):
            data = old.read(member)
            new.writestr(member, data.replace(b"small", name.encode()) if member == "bundle" else data)
    return path


def test_a_signed_name_lasts_as_long_as_the_trust_in_its_signer(auditor, maker, folder, tmp_path):
    relay = Home.create(tmp_path / "relay", [CLIENT])
    relay.trust("maker", maker.identity)
    export_model(relay, import_model(relay, folder / "bundle", "relayed")[1], [], tmp_path / "b")
    auditor.trust("relay", relay.identity)
    import_model(auditor, tmp_path / "b", None)
    assert ((attested := audit(auditor, folder)).model, attested.named_by) == ("relayed", "relay")
    auditor.distrust("relay")
    assert ((attested := audit(auditor, folder)).model, attested.named_by) == (attested.model_id[:12], None)


@pytest.mark.parametrize("without", [(), ("signatures",)])
def test_a_carriers_name_finds_the_model_but_reaches_no_audit(auditor, folder, tmp_path, caplog, without):
    _, model, _ = import_model(auditor, renamed(folder, tmp_path / "b", "giant", without), None)
    assert "`audit` will not show it" in caplog.text
    assert auditor.models.find("giant").id == model.id
    assert audit(auditor, folder).model == model.id.hex()[:12]
    # Nor does it by way of an honest home that passes it on.
    export_model(auditor, model, [], tmp_path / "again")
    import_model(auditor, tmp_path / "again", None)
    assert audit(auditor, folder).named_by is None
    import_model(auditor, tmp_path / "b", "giant")
    assert ((attested := audit(auditor, folder)).model, attested.named_by) == ("giant", "self")


@pytest.mark.parametrize("name", ["a-giant", "small"])
def test_a_carrier_cannot_relabel_old_receipts(auditor, maker, folder, tmp_path, name):
    import_model(auditor, folder / "bundle", None)
    for home, namer in (auditor, "maker"), (maker, "self"):
        import_model(home, renamed(folder, tmp_path / "b", name, ["signatures"]), None)
        assert ((attested := audit(home, folder)).model, attested.named_by) == ("small", namer)


def test_a_prover_names_nothing(auditor, maker, folder, tmp_path):
    prover = Home.create(tmp_path / "prover", Role)
    prover.trust("maker", maker.identity)
    export_model(prover, import_model(prover, folder / "bundle", "giant")[1], [], tmp_path / "b")
    auditor.trust("prover", prover.identity, {PROVER})
    import_model(auditor, tmp_path / "b", None)
    assert audit(auditor, folder).named_by is None


def test_no_name_captures_an_id_or_another_name(maker, folder, tmp_path):
    wanted = Client(maker.path).register(folder / "small", "coarse", fraction_bits=8, tile=TILE)[:12]
    small = maker.models.find("small").id
    for lookalike in (wanted, "0123456789AB"):
        assert import_model(maker, renamed(folder, tmp_path / "b", lookalike), None)[0] == small.hex()[:12]
    with pytest.raises(BadInput, match="`coarse` names another model"):
        import_model(maker, renamed(folder, tmp_path / "b", "Coarse"), None)
    with pytest.raises(BadInput, match="is the id of another model"):
        import_model(maker, folder / "bundle", wanted)
    maker.models.naming.give(wanted, small, None)  # as an earlier release let it
    assert maker.models.find(wanted).id.hex()[:12] == wanted


@pytest.mark.parametrize(("assigned", "kept"), [("01", "012"), ("1", "1")])
def test_a_name_that_passes_on_keeps_its_evaluator(maker, auditor, tmp_path, caplog, assigned, kept):
    maker.trust("eve", auditor.identity, {EVALUATOR})
    Assignments(maker, maker.models.find("small")).choose(assigned, None, ["eve"])
    Client(maker.path).register(hnd_checkpoint(tmp_path / "new", small_hnd(blocks=3)), "small", tile=TILE)
    assignments, eve = Assignments(maker, maker.models.find("small")), (auditor.identity[EVALUATOR],)
    assert "".join(stage for stage in "012" if assignments[stage].evaluators == eve) == kept
    assert "keeps what you assigned (evaluator eve)" in caplog.text
    assert ("no evaluator is assigned to blocks 2" in caplog.text) == ("2" not in kept)


# Status

FORGED = "no\naccepted\u2028accepted"


def test_a_failure_names_its_sender_and_stays_on_one_line(maker):
    job = (client := Client(maker.path)).submit("small", X)
    Ledger(maker.path).end(job, Status.FAILED, "1", "prove", "cannot", FORGED, maker.identity[PROVER])
    assert (client.status(job).sender, client.status(job).detail) == ("prover self", FORGED)
    assert f"prover self reports {FORGED!r}" in cli(maker, "status", job).splitlines()[1]
    with pytest.raises(Unavailable) as caught:
        client.result(job)
    assert f"prover self reports {FORGED!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("status", "reason", "error", "complaint"),
    [
        (Status.FAILED, "overflow", Overflow, "Scale the input down"),
        (Status.CANCELLED, None, Unavailable, "the job is cancelled"),
        (Status.EXPIRED, None, Unavailable, "the job is expired"),
    ],
)
def test_a_job_that_was_not_accepted_has_no_result(maker, status, reason, error, complaint):
    job = (client := Client(maker.path)).submit("small", X)
    Ledger(maker.path).end(job, status, None, None, reason, "why")
    with pytest.raises(error, match=complaint):
        client.result(job)


def test_every_rejected_block_shows_as_rejected(maker):
    client, ledger = Client(maker.path), Ledger(maker.path)
    honest = Decision.decode(Signed.decode(ledger.items(ledger.recent(1)[0].id, "decision/")["0"]).body)
    job, rejection = client.submit("small", X), replace(honest, fault=Fault(Reason.WITNESS, FORGED))
    for stage, decision, other in ("0", rejection, "pending"), ("1", honest, "checked"):
        ledger.keep(job, {f"decision/{stage}": Signed.by(maker.key(Role.VERIFIER), decision).encode()})
        assert client.status(job).blocks == {"0": "rejected", "1": other}
    ledger.end(job, Status.REJECTED, "0", "settle", "witness", FORGED)
    assert "accepted" not in cli(maker, "status", job).splitlines()
    with pytest.raises(Rejected) as caught:
        client.result(job)
    assert len(str(caught.value).splitlines()) == 1
