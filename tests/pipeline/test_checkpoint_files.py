import json
import pickle
import subprocess
import sys
import zipfile
from dataclasses import dataclass

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from support.parties import HND_TINY, random_checkpoint, small_hnd

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.protocol.families import FAMILIES, Tensor
from gkr_hnd.protocol.families.hnd import Hnd

CONFIG = {
    "model_type": "hnd",
    "hidden_size": 6,
    "num_attention_heads": 2,
    "intermediate_size": 10,
    "num_hidden_layers": 2,
    "rms_norm_eps": 1e-5,
    "attn_norm_eps": 1e-5,
    "vocab_size": 7,
    "max_position_embeddings": 5,
}
FAMILY = small_hnd(blocks=2, vocabulary=7, context=5)
# Sixteenths, which every dtype holds exactly.
TENSORS = {key: np.asarray(np.round(16 * v) / 16) for key, v in random_checkpoint(FAMILY).items()}
WEIGHTS, INDEX, UP = "model.safetensors", "model.safetensors.index.json", "blocks.1.mlp.up.weight"
LFS = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "mon modèle").mkdir()
    (folder / "config.json").write_text(json.dumps(CONFIG))
    save_file(TENSORS, folder / WEIGHTS)
    return folder


@pytest.fixture
def sharded(folder):
    (folder / WEIGHTS).unlink()
    names = {key: f"model-0000{1 + i % 2}-of-00002.safetensors" for i, key in enumerate(TENSORS)}
    for name in set(names.values()):
        save_file({key: TENSORS[key] for key in TENSORS if names[key] == name}, folder / name)
    (folder / INDEX).write_text(json.dumps({"weight_map": names}))
    return folder


def assert_clean(path):
    source = open_checkpoint(path)
    assert source.family == FAMILY
    for key, value in TENSORS.items():
        assert np.array_equal(np.atleast_1d(source.read(key).astype(float)), np.atleast_1d(value))


def assert_refused(path, cause):
    with pytest.raises(BadInput, match=cause):
        open_checkpoint(path)


def test_the_bundled_model():
    source = open_checkpoint(HND_TINY)
    for key, value in load_file(HND_TINY / WEIGHTS).items():
        assert np.array_equal(source.read(key), value)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16, ml_dtypes.bfloat16])
def test_every_float_dtype(folder, dtype):
    save_file({key: value.astype(dtype) for key, value in TENSORS.items()}, folder / WEIGHTS)
    assert_clean(folder)
    assert open_checkpoint(folder).read(UP).dtype == dtype


def test_bfloat16_in_a_process_that_has_not_imported_ml_dtypes(folder):
    save_file({key: value.astype(ml_dtypes.bfloat16) for key, value in TENSORS.items()}, folder / WEIGHTS)
    code = (
        "import sys, pathlib; from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint;"
        f"print(open_checkpoint(pathlib.Path(sys.argv[1])).read({UP!r}).dtype)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, folder], text=True) == "bfloat16\n"


@pytest.mark.parametrize("prefix", ["module.", "_orig_mod.", "module._orig_mod.", "_orig_mod.module.module."])
def test_wrappers_and_scalars_of_one_element(folder, prefix):
    renamed = {prefix + key.replace("1.mlp", "1._orig_mod.mlp"): value for key, value in TENSORS.items()}
    save_file({key: np.atleast_1d(value) for key, value in renamed.items()}, folder / WEIGHTS)
    assert_clean(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows(folder, encoding):
    (folder / "config.json").write_text(json.dumps(CONFIG, indent=1), encoding, newline="\r\n")
    assert_clean(folder)


def test_weights_of_any_name(folder):
    named = (folder / WEIGHTS).rename(folder / "best.SafeTensors")
    (folder / "._best.SafeTensors").write_bytes(b"resource fork")
    assert_clean(folder)
    (folder / "last.safetensors").write_bytes(b"")
    assert_clean(named)
    assert_refused(folder, "several weights files.*name one")


def test_shards_linked_as_in_the_hub_cache_by_any_of_their_files(sharded, tmp_path):
    for number, file in enumerate(sorted(sharded.iterdir())):
        file.rename(tmp_path / f"blob{number}")
        file.symlink_to(f"../blob{number}")
    for path in [sharded, *sharded.iterdir()]:
        assert_clean(path)


@dataclass(frozen=True)
class Tied(Hnd):
    tag = "tied-for-tests"
    prefixes = ("transformer.",)

    def head_tensors(self):
        return super().head_tensors() | {"head": Tensor("tok_emb.weight", (6, 7), transposed=True)}

    def ignores(self, key):
        return key in ("lm_head.weight", "mask")


def test_a_family_with_a_prefix_a_tied_head_and_ignored_tensors(folder, monkeypatch):
    monkeypatch.setitem(FAMILIES, Tied.tag, Tied)
    (folder / "config.json").write_text(json.dumps(CONFIG | {"model_type": Tied.tag}))
    stored = TENSORS | {"mask": np.ones(3, bool)}
    save_file({f"module.transformer.{key}": value for key, value in stored.items()}, folder / WEIGHTS)
    assert np.array_equal(open_checkpoint(folder).read("tok_emb.weight"), TENSORS["tok_emb.weight"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({UP: None}, f"missing tensor '{UP}'"),
        ({"blocks.0.attn.q.bias": np.zeros(6)}, "unexpected tensor 'blocks.0.attn.q.bias'"),
        ({UP: np.zeros((6, 10))}, rf"'{UP}' has shape \(6, 10\).*\(10, 6\); store its transpose"),
        ({"blocks.0.mlp.a": np.zeros(2)}, r"'blocks.0.mlp.a' has shape \(2,\)"),
        ({UP: np.zeros((10, 6), np.int8)}, f"'{UP}' has dtype I8; save it as float64"),
        ({f"module.{UP}": np.zeros((10, 6))}, f"'{UP}' is stored twice"),
        ({"\x1b" + "x" * 5000: np.zeros(1)}, r"unexpected tensor '\\x1bx{1,100}\.\.\."),
    ],
)
def test_a_bad_tensor_is_named(folder, changes, cause):
    save_file({k: v for k, v in (TENSORS | changes).items() if v is not None}, folder / WEIGHTS)
    assert_refused(folder, cause)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (CONFIG | {"num_hidden_layers": 1}, "unexpected tensors 'blocks.1.* and 6 more"),
        (CONFIG | {"model_type": "mamba"}, "family 'mamba' is not supported.*'hnd'"),
        (CONFIG | {"model_type": ["hnd"]}, "is not supported"),
        (CONFIG | {"quantization_config": {"bits": 4}}, "quantised checkpoint .`quantization_config`"),
        ({"model_type": "mixtral", "num_local_experts": 8}, "mixture of experts .`num_local_experts` = 8"),
        ({"model_type": "gemma3", "vision_config": {"a": 1}}, "multimodal models .`vision_config`"),
        (CONFIG | {"transformers_weights": "../x"}, "`transformers_weights` names '../x', which is missing"),
        ({}, "`model_type` is missing"),
        ([], "must hold a JSON object"),
    ],
)
def test_a_bad_config(folder, config, cause):
    (folder / "config.json").write_text(json.dumps(config))
    assert_refused(folder, cause)


def test_missing_files(folder):
    assert_refused(folder / "other", "other: No such file")
    (folder / "config.json").unlink()
    assert_refused(folder, "config.json is missing")
    (folder / WEIGHTS).unlink()
    assert_refused(folder, "has no .safetensors file")


@pytest.mark.parametrize("name", ["../x.safetensors", "/x.safetensors", "a/../../x", "..\\x", "", "a\0", 1])
def test_a_shard_cannot_leave_the_folder(sharded, name):
    (sharded / INDEX).write_text(json.dumps({"weight_map": {UP: name}}))
    assert_refused(sharded, "a shard must be a file in its folder")


def test_a_missing_shard_and_an_empty_index(sharded):
    (sharded / "model-00002-of-00002.safetensors").unlink()
    assert_refused(sharded, "model-00002-of-00002.safetensors: No such file")
    (sharded / INDEX).write_text("{}")
    assert_refused(sharded, "lacks `weight_map`")


DAMAGE = {
    "pointer": (lambda data: LFS, "Git LFS pointer.*git lfs pull"),
    "empty": (lambda data: b"", "is empty"),
    "gguf": (lambda data: b"GGUF" + data, "is a GGUF file"),
    "web page": (lambda data: b"<!DOCTYPE html><html>", "not a safetensors file"),
    "cut in the header": (lambda data: data[:100], "truncated"),
    "cut in the data": (lambda data: data[:-1], "truncated"),
    "header length": (lambda data: b"\xff" * 8 + data[8:], "header is wrong"),
    "shape": (lambda data: data.replace(b"[10,6]", b"[99,6]"), "header is wrong"),
    "pickle": (lambda data: pickle.dumps({"a": 1}), "pickle.*save_file"),
}


@pytest.mark.parametrize(("damage", "cause"), DAMAGE.values(), ids=DAMAGE)
def test_damaged_weights(folder, damage, cause):
    (folder / WEIGHTS).write_bytes(damage((folder / WEIGHTS).read_bytes()))
    assert_refused(folder, cause)


def test_a_pytorch_checkpoint_is_told_how_to_convert(tmp_path):
    with zipfile.ZipFile(tmp_path / "pytorch_model.bin", "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps({}))
    for path in (tmp_path, tmp_path / "pytorch_model.bin"):
        assert_refused(path, "pytorch_model.bin looks like a pickle.*weights_only=True.*save_file")


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("config.json model.safetensors adapter_config.json", "adapter_config.json.*merge_and_unload.*move"),
        ("adapter_config.json adapter_model.safetensors", "belongs to an adapter.*saves$"),
        ("config.json optimizer.pt a.pth pytorch_model.bin", "pytorch_model.bin looks like a pickle"),
        ("config.json training_args.bin", "has no .safetensors file"),
        ("model-Q4_K_M.gguf", "model-Q4_K_M.gguf is a GGUF file"),
        ("config.json tf_model.h5", "tf_model.h5 is in another framework's format.*save_pretrained"),
        ("config.json model-00001-of-00002.safetensors", "but no model.safetensors.index.json"),
        ("params.json model.safetensors", "config.json is missing.*params.json is not read"),
        ("training_args.bin checkpoint-500/config.json", "a folder within it.*'checkpoint-500'"),
        ("snapshots/abc/config.json", "a folder within it.*'snapshots/abc'"),
    ],
)
def test_a_folder_that_we_cannot_use_gets_the_file_and_the_way_out(folder, tmp_path, names, cause):
    for name in names.split():
        (path := tmp_path / "other" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes((folder / path.name).read_bytes() if (folder / path.name).exists() else b"{}")
    assert_refused(tmp_path / "other", cause)


def test_a_snapshot_copied_without_its_blobs(folder):
    (folder / WEIGHTS).unlink()
    (folder / WEIGHTS).symlink_to("../../blobs/0")
    assert_refused(folder, "model.safetensors links to a file that is missing")


def test_the_weights_that_the_config_names(folder):
    (folder / WEIGHTS).rename(folder / "ema.safetensors")
    (folder / WEIGHTS).write_bytes(b"")
    (folder / "config.json").write_text(json.dumps(CONFIG | {"transformers_weights": "ema.safetensors"}))
    assert_clean(folder)


def test_weights_that_change_after_they_were_checked(folder):
    source = open_checkpoint(folder)
    save_file(TENSORS | {UP: np.zeros(3)}, folder / WEIGHTS)
    with pytest.raises(BadInput, match="changed while it was being read"):
        source.read(UP)
