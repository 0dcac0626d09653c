"""What `import` takes with no trusted registrar, and the basis that the model then has."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
from support.chat_models import chat_checkpoint, chat_tensors, small_family
from support.homes import TILE, rewritten, small_home
from support.parties import rejected
from typer.testing import CliRunner

from gkr_hnd.crypto import curve
from gkr_hnd.crypto.commitments import pedersen
from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.crypto.header import with_header
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli import app
from gkr_hnd.pipeline.formats.bundle import export_model, import_model, read_offer
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.admission import Demands, admit
from gkr_hnd.workers.home import basis
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.naming import attested_name, providers_name

TIED = {"tie_word_embeddings": True}
TENSORS = chat_tensors(small_family("llama", **TIED))


@pytest.fixture(scope="module")
def maker(tmp_path_factory):
    """Beside its home lie the checkpoint `m`, and a bundle of each of its models."""
    folder = tmp_path_factory.mktemp("importing")
    home, checkpoint = small_home(folder / "maker"), chat_checkpoint(folder / "m", "llama", **TIED)
    options = {"m": {}, "coarse": {"fraction_bits": 8}, "kzg": {"commitment": "kzg"}, "tiled": {"tile": 16}}
    for name, chosen in options.items():
        Client(home.path).register(checkpoint, name, **{"tile": TILE} | chosen)
        export_model(home, home.models.find(name), [], folder / f"{name}.bundle")
    return home


@pytest.fixture
def model(maker, monkeypatch):
    monkeypatch.chdir(maker.path.parent)
    return maker.models.find("m")


@pytest.fixture
def home(tmp_path):
    return Home.create(tmp_path / "home", Role)


def imported(home, bundle, **options):
    model_id = Client(home.path).import_model(bundle, **options)
    return (fresh := Home(home.path)).basis(fresh.models.find(model_id))


def forged(record, path):
    signed = Signed.by(SecretKey.generate(), record)
    return rewritten("m.bundle", path, {"registration": with_header("registration", signed.encode())})


def with_tiles(record, change):
    """`change` maps the commitments to the embedding."""
    first, *rest = record.stages
    tensors = tuple(replace(t, tiles=change(t.tiles)) for t in first.tensors)
    return replace(record, stages=(replace(first, tensors=tensors), *rest))


# What speaks for a model


def test_each_basis(home, maker, model):
    assert maker.basis(model) == "registered"
    with pytest.raises(BadInput, match="--check CHECKPOINT or --expect ID"):
        imported(home, "m.bundle")
    assert not home.models.ids()
    assert (
        admit(home, read_offer(maker.path.parent / "m.bundle"), Demands(unchecked=True)).basis == "unchecked"
    )
    home.trust("maker", maker.identity, {Role.REGISTRAR})
    assert imported(home, "m.bundle") == "signed"
    assert imported(home, "m.bundle", expect=model.id.hex().upper()) == "pinned"
    assert imported(home, "m.bundle", check="m") == "checked"
    # Nothing lowers it again.
    assert imported(home, "m.bundle", expect=[model.id.hex()]) == imported(home, "m.bundle") == "checked"
    home.distrust("maker")
    assert Client(home.path).submit_prompt("m", "a")


def test_a_signed_model_lasts_while_its_registrar_is_trusted(home, maker, model, tmp_path):
    home.trust("maker", maker.identity, {Role.REGISTRAR})
    imported(home, "m.bundle")
    strangers = read_offer(forged(model.registration, tmp_path / "b"))
    assert admit(home, strangers, Demands(unchecked=True)).basis == "signed"
    assert Home(home.path).models.find("m").registrar == model.registrar
    home.distrust("maker")
    with pytest.raises(BadInput, match="does not trust the registrar"):
        Client(home.path).submit_prompt("m", "a")


def test_a_listed_id_is_pinned_unless_it_has_a_setup(home, maker, model, monkeypatch):
    listed = {maker.models.find(name).id: basis.Known("acme/m", "1" * 40) for name in ("m", "kzg")}
    monkeypatch.setattr(basis, "known_models", lambda: listed)
    assert imported(home, "m.bundle") == "pinned"
    with pytest.raises(BadInput, match="does not trust the model's registrar"):
        imported(home, "kzg.bundle")


def test_a_damaged_list_of_public_models(tmp_path):
    (tmp_path / "known.json").write_text('{"models": [{"id": "xyz"}]}')
    with pytest.raises(BadInput, match="is damaged"):
        basis.read_known(tmp_path / "known.json")


def test_the_flags_may_be_repeated(home, model, tmp_path):
    def run(*flags):
        words = ["import", "m.bundle", *map(str, flags), "--home", str(home.path), "--json"]
        outcome = CliRunner().invoke(app, words)
        return outcome.exit_code, json.loads(outcome.stdout).get("basis")

    other = chat_checkpoint(tmp_path / "other", "qwen2")
    assert run("--expect", "0" * 64) == run("--check", other) == (3, None)
    assert run("--check", "m", "--expect", "0" * 64) == (3, None)
    assert run("--expect", model.id.hex()[:12]) == run("--fraction-bits", 8) == (2, None)
    assert run("--expect", "0" * 64, "--expect", model.id.hex()) == (0, "pinned")
    assert run("--check", other, "--check", "m") == (0, "checked")


def test_a_providers_name_is_taken_where_it_is_free_and_stays_the_providers(home, maker, model):
    home.trust("acme", maker.identity, {Role.PROVER})
    for bundle, name in ("m", "m"), ("tiled", maker.models.find("tiled").id.hex()[:12]):
        offer = read_offer(maker.path.parent / f"{bundle}.bundle")
        offer = offer._replace(name="m", provider=maker.identity[Role.PROVER])
        assert admit(home, offer, Demands(unchecked=True)).name == name
    assert providers_name(home, model.id) == ("m", "acme")
    assert attested_name(home, model.id).by is None


# What is refused


@pytest.mark.parametrize("key", ["embed_tokens.weight", "layers.1.mlp.down_proj.weight", "norm.weight"])
def test_a_checkpoint_with_one_other_weight(home, model, tmp_path, key):
    changed = TENSORS[key].copy()
    changed.flat[-1] += ml_dtypes.bfloat16(0.25)
    other = chat_checkpoint(tmp_path / "other", "llama", TENSORS | {key: changed}, **TIED)
    with rejected(Reason.REGISTRATION):
        imported(home, "m.bundle", check=other)
    assert not home.models.ids()


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("tokenizer_config.json", "assistant", "pirate"),
        ("tokenizer.json", "im_start", "im_begin"),
        ("config.json", "512", "64"),
    ],
)
def test_a_checkpoint_with_other_settings(home, model, tmp_path, file, old, new):
    path = chat_checkpoint(tmp_path / "other", "llama", **TIED) / file
    path.write_text(path.read_text().replace(old, new))
    with rejected(Reason.REGISTRATION):
        imported(home, "m.bundle", check=path.parent)


def test_a_copy_at_8_fraction_bits(home, model):
    with pytest.raises(Rejected, match=r"reason registration: .* 8 fraction bits, not 20"):
        imported(home, "coarse.bundle", check="m")
    assert imported(home, "coarse.bundle", check="m", fraction_bits=8) == "checked"


def test_a_kzg_registration_always_needs_a_trusted_registrar(home, maker, model):
    with pytest.raises(BadInput, match="does not trust the model's registrar"):
        admit(home, read_offer(maker.path.parent / "kzg.bundle"), Demands(unchecked=True))
    home.trust("maker", maker.identity, {Role.REGISTRAR})
    for options in {"check": "m"}, {"expect": maker.models.find("kzg").id.hex()}:
        with rejected(Reason.UNTRUSTED):
            imported(home, "kzg.bundle", **options)
    assert imported(home, "kzg.bundle") == "signed"


def test_a_commitment_outside_the_subgroup(home, model, tmp_path):
    """The true one plus (0, 2), which has order 3: a third of all random combinations would not show it."""
    from py_ecc.bls.point_compression import compress_G1, decompress_G1
    from py_ecc.optimized_bls12_381 import FQ, add

    def shift(tiles):
        point = add(decompress_G1(int.from_bytes(tiles[:48])), (FQ(0), FQ(2), FQ(1)))
        return compress_G1(point).to_bytes(48) + tiles[48:]

    with pytest.raises(Rejected, match=r"reason registration: .*outside the subgroup"):
        imported(home, forged(with_tiles(model.registration, shift), tmp_path / "b"), check="m")


def test_generators_are_never_the_bundles(home, maker, model, tmp_path, monkeypatch):
    """Its maker knows a relation among them: they are all one point."""
    with monkeypatch.context() as patch:
        patch.setattr(pedersen, "_derive", lambda count: curve.hash_to_g1([b"one"] * count, pedersen.DOMAIN))
        cheat = Client(tmp_path / "cheat").register("m", tile=TILE)
    record = Home(tmp_path / "cheat").models.find(cheat).registration
    with rejected(Reason.REGISTRATION):
        imported(home, forged(record, tmp_path / "b"), check="m")
    with pytest.raises(BadInput, match="its generators"):
        imported(home, forged(replace(record, parameters=bytes(32)), tmp_path / "b"), check="m")


def test_a_tile_size_counts_only_with_commitments_of_that_size(home, maker, model, tmp_path):
    assert imported(home, "tiled.bundle", check="m") == "checked"
    record, larger = model.registration, maker.models.find("tiled").registration
    resized = replace(larger, stages=tuple(replace(stage, tile=8) for stage in record.stages))
    mixed = replace(record, stages=(*record.stages[:-1], larger.stages[-1]))
    for false in resized, mixed:
        with pytest.raises(BadInput, match="inconsistent"):
            imported(home, forged(false, tmp_path / "b"), check="m")


def test_commitments_in_another_order(home, model, tmp_path):
    swapped = with_tiles(model.registration, lambda tiles: tiles[48:96] + tiles[:48] + tiles[96:])
    with rejected(Reason.REGISTRATION):
        imported(home, forged(swapped, tmp_path / "b"), check="m")


def test_another_tokenizer_than_the_registrations(home, model, tmp_path):
    with pytest.raises(BadInput, match="tokenizer is not the one"):
        imported(home, rewritten("m.bundle", tmp_path / "b", {"tokenizer": b"{}"}), check="m")
    assert not home.models.ids()


def test_a_bundle_that_cannot_be_read(home, model, tmp_path):
    encrypted = bytearray(Path("m.bundle").read_bytes())
    encrypted[encrypted.rindex(b"PK\1\2") + 8] |= 1  # a flag of the last member, in the directory
    (tmp_path / "encrypted").write_bytes(encrypted)
    long = {"signatures": with_header("signatures", bytes(4096))}
    for bundle, complaint in (
        (tmp_path / "absent", "cannot read"),
        (rewritten("m.bundle", tmp_path / "short", {"registration": None}), "it lacks registration"),
        (rewritten("m.bundle", tmp_path / "long", long), "signatures is .* too large"),
        (tmp_path / "encrypted", "tokenizer is .*encrypted"),
    ):
        with pytest.raises(BadInput, match=complaint):
            imported(home, bundle, expect=model.id.hex())


# A prover's bundles


@pytest.mark.parametrize("name", ["m", "kzg"])
@pytest.mark.parametrize("stages", [["embed", "0", "1", "head"], ["1"], ["embed"], ["head"]])
def test_weights_travel(home, maker, tmp_path, name, stages):
    model = maker.models.find(name)
    export_model(maker, model, stages, tmp_path / "b")
    home.trust("maker", maker.identity)
    _, own, kept = import_model(home, tmp_path / "b", None)
    assert set(kept) >= set(stages)
    assert {"0", "1"} & set(kept) == {"0", "1"} & set(stages)
    for stage in kept:
        theirs = maker.models.weights(model.stages[stage]).matrices
        ours = home.models.weights(own.stages[stage]).matrices
        assert ours.keys() == theirs.keys()
        assert all(np.array_equal(ours[key].values, theirs[key].values) for key in ours)


def test_false_weights(home, maker, model, tmp_path):
    export_model(maker, model, list(model.stages), tmp_path / "true")
    with zipfile.ZipFile(tmp_path / "true") as archive:
        weights = {name: archive.read(name) for name in archive.namelist() if name.startswith("weights/")}
    assert not [name for name in weights if "/head/" in name]  # it is the embedding
    for name in list(weights)[::5]:
        false = rewritten(tmp_path / "true", tmp_path / "b", {name: weights[name][:-2] + b"\x00\x42"})
        with pytest.raises(BadInput, match="not the ones that the registration commits to"):
            imported(home, false, expect=model.id.hex())
    assert not home.models.ids()


@pytest.mark.parametrize("last", [None, np.nan, 2.0**42, 2.0**-21])
def test_weights_that_are_too_few_or_no_integers_are_never_committed_to(
    home, maker, model, tmp_path, monkeypatch, last
):
    """The kernels would truncate or wrap them, so that false weights could match true commitments."""
    export_model(maker, model, ["1"], tmp_path / "true")
    with zipfile.ZipFile(tmp_path / "true") as archive:
        name = next(name for name in archive.namelist() if name.endswith(".bfloat16"))
        weights = archive.read(name)[:-2] + (b"" if last is None else ml_dtypes.bfloat16(last).tobytes())
    monkeypatch.setattr(type(model.stages["1"].tiling), "matches", lambda *_: True)
    with pytest.raises(BadInput, match="not the ones that the registration commits to"):
        imported(home, rewritten(tmp_path / "true", tmp_path / "b", {name: weights}), expect=model.id.hex())
