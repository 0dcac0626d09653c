"""A model's id is a function of the model alone, and `register` leaves nothing half done."""

import json

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file
from support.chat_models import chat_checkpoint, chat_tensors, small_family
from support.homes import TILE, hnd_checkpoint, small_home
from support.parties import small_hnd
from typer.testing import CliRunner

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli import app
from gkr_hnd.workers.home.home import Home

TENSORS = chat_tensors(small_family("llama"))
MATRIX, VECTOR = "layers.1.mlp.up_proj.weight", "norm.weight"


def id_of(folder):
    """In a new home, with keys of its own."""
    return Client(folder.with_name(f"{folder.name}-home")).register(folder)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return id_of(chat_checkpoint(tmp_path_factory.mktemp("usual") / "m", "llama"))


def test_two_homes_get_one_id(usual, tmp_path):
    assert id_of(chat_checkpoint(tmp_path / "elsewhere", "llama")) == usual


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_wider_type_gives_the_same_id(usual, tmp_path, kind):
    wider = {key: values.astype(kind) for key, values in TENSORS.items()}
    assert id_of(chat_checkpoint(tmp_path / "m", "llama", wider)) == usual


def test_other_shards_and_another_key_order_give_the_same_id(usual, tmp_path):
    folder, keys = chat_checkpoint(tmp_path / "m", "llama"), sorted(TENSORS, reverse=True)
    (folder / "model.safetensors").unlink()
    shards = {f"model-0000{n + 1}-of-00003.safetensors": keys[n::3] for n in range(3)}
    for name, some in shards.items():
        save_file({key: TENSORS[key] for key in some}, folder / name)
    places = {key: name for name, some in shards.items() for key in some}
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
    for file in folder / "config.json", folder / "tokenizer_config.json":
        file.write_text(json.dumps(dict(reversed(json.loads(file.read_text()).items())), indent=1))
    assert id_of(folder) == usual


@pytest.mark.parametrize("key", [MATRIX, VECTOR])
def test_one_other_weight_gives_another_id(usual, tmp_path, key):
    changed = TENSORS[key].copy()
    changed.flat[-1] += ml_dtypes.bfloat16(0.25)
    assert id_of(chat_checkpoint(tmp_path / "m", "llama", TENSORS | {key: changed})) != usual


def register(home, *words):
    outcome = CliRunner().invoke(app, ["register", *map(str, words), "--home", str(home.path), "--json"])
    return json.loads(outcome.stdout)


def test_the_default_name_and_the_choice_of_commitment(tmp_path, caplog):
    home, folder = small_home(tmp_path / "home"), hnd_checkpoint(tmp_path / "My model", small_hnd(blocks=1))
    assert register(home, folder)["model"] == "My-model"
    assert home.models.find("My-model").deferred
    register(home, folder, "--name", "paper", "--commitment", "kzg", "--tile", TILE)
    assert not home.models.find("paper").deferred
    assert "KZG" not in caplog.text
    register(home, folder, "--name", "field", "--relation", "field", "--tile", TILE)
    assert "the field relation keeps KZG" in caplog.text
    assert "ML-KZG" in register(home, folder, "--relation", "field", "--commitment", "pedersen")["error"]
    assert "pedersen or kzg" in register(home, folder, "--commitment", "ipa")["error"]


def test_a_hub_name_finds_a_model_that_was_given_no_name(tmp_path):
    commit, client = "1" * 40, Client(tmp_path / "home")
    (cached := tmp_path / "models--acme--tiny" / "snapshots").mkdir(parents=True)
    folder, models = hnd_checkpoint(cached / commit, small_hnd(blocks=1)), Home(tmp_path / "home").models
    client.register(folder, "coarse", fraction_bits=8)
    with pytest.raises(BadInput, match="unknown model"):
        models.find("acme/tiny")
    model_id = client.register(folder)
    assert {models.find(name).id.hex() for name in ("tiny", "acme/tiny", f"acme/tiny@{commit}")} == {model_id}


@pytest.mark.parametrize("fraction", [0, 0.5, 1])
def test_an_interrupted_register_leaves_the_home_as_it_was(tmp_path, fraction):
    def contents():
        return {
            p: p.is_file() and p.read_bytes()
            for p in (tmp_path / "home").rglob("*")
            if "ledger" not in p.name
        }

    def interrupt(done, total):
        if done >= fraction * total:
            raise KeyboardInterrupt

    client = Client(tmp_path / "home")
    client.register(hnd_checkpoint(tmp_path / "old", small_hnd(blocks=1)), "m")
    before = contents()
    with pytest.raises(KeyboardInterrupt):
        client.register(chat_checkpoint(tmp_path / "new", "llama"), "m", progress=interrupt)
    assert contents() == before
