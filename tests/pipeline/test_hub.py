"""Checkpoints from a Hub on loopback, and the names that models get."""

import json
import os
import pty
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from huggingface_hub import constants
from support.homes import TILE, hnd_checkpoint, small_home
from support.hub import MAIN, OLD, Hub
from support.parties import HND_TINY, small_hnd

from gkr_hnd.crypto.errors import BadInput, Unavailable
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.sources import find, locate

WEIGHTS = "model.safetensors"


@pytest.fixture
def hub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Hub() as hub:
        for blocks, commit in enumerate((MAIN, OLD), 1):
            folder = hnd_checkpoint(tmp_path / commit, small_hnd(blocks=blocks))
            hub.commits[commit] = {file.name: file.read_bytes() for file in folder.iterdir()}
        hub.files = hub.commits[MAIN]
        variables = {"HF_ENDPOINT": hub.url, "HF_HOME": tmp_path / "hf", "NO_PROXY": "127.0.0.1"}
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        # The library has read the environment already.
        monkeypatch.setattr(constants, "ENDPOINT", hub.url)
        monkeypatch.setattr("huggingface_hub.hf_api.api.endpoint", hub.url)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", hub.url + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hf"))
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        threading.Thread(target=hub.serve_forever, args=(0.01,), daemon=True).start()
        yield hub
        hub.shutdown()


@pytest.mark.parametrize(
    ("given", "commit"),
    [
        ("acme/tiny", MAIN),
        ("acme/tiny@v1", OLD),
        (f"acme/tiny@{OLD}", OLD),
        ("hf://acme/tiny@refs/pr/1", OLD),
        ("URL/acme/tiny/?library=transformers", MAIN),
        ("URL/acme/tiny/tree/refs%2Fpr%2F1", OLD),
        ("https://huggingface.co/acme/tiny/blob/v1/config.json", OLD),
        ("hf.co/acme/tiny/resolve/main/model.safetensors?download=true", MAIN),
    ],
)
def test_names_revisions_and_urls(hub, given, commit):
    origin = find(given.replace("URL", hub.url))
    assert origin[1:] == ("tiny", "acme/tiny", commit)
    assert open_checkpoint(origin.path).family.blocks == (1 if commit == MAIN else 2)
    assert find(origin.path)[1:] == origin[1:]


def test_a_name_without_an_owner_and_a_subfolder(hub):
    hub.repository = "tiny"
    hub.files |= {f"big/{name}": data for name, data in hub.commits[OLD].items()}
    assert open_checkpoint(locate("tiny")).family.blocks == 1
    assert open_checkpoint(locate(f"{hub.url}/tiny/tree/main/big")).family.blocks == 2


def test_unrelated_folders_are_passed_over_and_a_checkpoint_is_not(hub):
    for folder in ("acme", "acme/tiny", "hnd-tiny"):
        Path(folder).mkdir()
        assert find("acme/tiny").revision == MAIN
    assert locate("hnd-tiny").samefile(HND_TINY)
    Path(OLD).rename("acme/tiny/checkpoint-5")
    assert find("acme/tiny") == (Path("acme/tiny"), "tiny", None, None)


def test_only_what_is_read_is_fetched(hub):
    index = {"weight_map": {"a": "part.safetensors"}}
    hub.files |= {
        "part.safetensors": hub.files.pop(WEIGHTS),
        f"{WEIGHTS}.index.json": json.dumps(index).encode(),
    }
    texts = "generation_config tokenizer_config special_tokens_map added_tokens chat_template"
    hub.files |= {f"{name}.json": b"{}" for name in texts.split()}
    hub.files |= {"chat_template.jinja": b"a", "additional_chat_templates/tools.jinja": b"b"}
    wanted = set(hub.files)
    hub.files |= dict.fromkeys(
        ["pytorch_model.bin", "consolidated.safetensors", "a.py", "onnx/config.json"], b"c"
    )
    assert open_checkpoint(locate("acme/tiny")).family.blocks == 1
    assert set(hub.sent) == wanted


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"config.json": b'{"model_type": "mamba"}'}, "^acme/tiny/config.json: family 'mamba'"),
        ({"config.json": b'{"quantization_config": {"bits": 4}}'}, "quantised"),
        ({"adapter_config.json": b"{}"}, "acme/tiny/adapter_config.json belongs to an adapter"),
        ({WEIGHTS: None, "pytorch_model.bin": b"a"}, "acme/tiny/pytorch_model.bin looks like a pickle"),
        ({WEIGHTS: None, "config.json": None, "q4.gguf": b"a"}, "acme/tiny/q4.gguf is a GGUF file"),
        ({"config.json": None}, "acme/tiny has no config.json"),
    ],
)
def test_a_refusal_comes_before_any_weights(hub, changes, cause):
    hub.commits[MAIN] = {name: data for name, data in (hub.files | changes).items() if data}
    with pytest.raises(BadInput, match=cause):
        locate("acme/tiny")
    assert set(hub.sent) <= {"config.json"}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("acme/tinny", "^the Hub has no model 'acme/tinny'"),
        ("tinny", "no checkpoint at .*tinny, and the Hub has no model"),
        ("acme/tiny@v9", "has no revision 'v9'"),
        ("URL/datasets/acme/tiny", "not a model's page"),
        ("ftp://user:secret@127.0.0.1/acme/tiny", "^that URL is not on the Hub"),
    ],
)
def test_what_is_absent(hub, given, cause):
    with pytest.raises(BadInput, match=cause):
        locate(given.replace("URL", hub.url))


def test_a_gate_a_broken_hub_and_a_local_fault_are_told_apart(hub, monkeypatch):
    hub.gated = True
    with pytest.raises(BadInput, match="acme/tiny is gated; accept its terms"):
        locate("acme/tiny")
    hub.gated, hub.broken = False, True
    with pytest.raises(Unavailable, match=r"the Hub cannot be asked.*501"):
        locate("acme/tiny")
    hub.broken = False
    monkeypatch.setattr(constants, "HF_HUB_CACHE", f"{MAIN}/config.json/hf")
    with pytest.raises(BadInput, match=r"this host cannot store acme/tiny.*Not a directory.*HF_HOME"):
        locate("acme/tiny")


def test_the_cache_serves_while_the_hub_is_down(hub, notices):
    origin = find("acme/tiny@v1")
    hub.broken = True
    assert find("acme/tiny@v1") == origin
    assert "using the cached copy" in notices[0]


def test_a_download_shows_progress_on_a_terminal_alone(hub, capfd):
    locate("acme/tiny@v1")
    assert "%|" not in capfd.readouterr().err
    screen, terminal = pty.openpty()
    words = ["register", "acme/tiny", "--name=m", f"--tile={TILE}", f"--home={small_home(Path('home')).path}"]
    size = {"TQDM_NCOLS": "100", "TQDM_NROWS": "20"}
    with subprocess.Popen(
        [sys.executable, "-m", "gkr_hnd.pipeline.cli", *words], stderr=terminal, env=os.environ | size
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError), open(screen, "rb", 0) as file:  # Linux ends a terminal with EIO
            while chunk := file.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert b"model.safetensors: " in shown
    assert b"100%|" in shown


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("mon modèle (2)", "mon-modele-2"),
        ("模型", "model"),
        ("_" + "x" * 70, "x" * 63),
        ("a" * 12, "model-" + "a" * 12),
    ],
)
def test_a_folder_gives_a_valid_name(tmp_path, monkeypatch, folder, name):
    monkeypatch.chdir(hnd_checkpoint(tmp_path / folder, small_hnd(blocks=1)))
    assert find(".").name == find("config.json").name == name
