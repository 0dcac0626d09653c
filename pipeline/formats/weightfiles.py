"""Which files hold a checkpoint's weights. Choices go by names alone, so that they serve the Hub as well."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path, PureWindowsPath

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.families import Config
from gkr_hnd.workers.home.text import quote, read_json

from .architecture import CONFIG
from .tensorfile import gguf_error, peek, pickle_error

MAX_INDEX_BYTES = 16 << 20
WEIGHTS, INDEX = ".safetensors", ".safetensors.index.json"
MERGE = "merge it into its base model with peft's `merge_and_unload()`, and register what that saves"

_ADAPTERS = ("adapter_config.json", "adapter_model.safetensors", "adapter_model.bin")
_PICKLES = (".bin", ".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".bin.index.json")
_FOREIGN = (".h5", ".keras", ".msgpack", ".onnx", ".tflite")
_TRAINING = re.compile("training_args|optimizer|scheduler|rng_state|scaler")  # a trainer's own state


def refuse_adapter(folder: Path, names: Collection[str]) -> None:
    """transformers would apply it, so the weights alone are another model."""
    if found := [name for name in _ADAPTERS if name in names]:
        alone = ". To register the base model alone, move the adapter's files away" * (CONFIG in names)
        raise BadInput(f"{folder / found[0]} belongs to an adapter, which is not supported; {MERGE}{alone}")


def is_weights(name: str) -> bool:
    """In any format, whether or not we read it."""
    return bool(_ending([name], WEIGHTS, INDEX, ".gguf", *_PICKLES, *_FOREIGN))


def choose(folder: Path, names: Collection[str], config: Config | None, named: str | None) -> str:
    """The one weights file, or the index of the shards. `named` is the user's own choice."""
    if named is None and config and config.has("transformers_weights"):
        named = config.values["transformers_weights"]
        if not isinstance(named, str) or named not in names:
            raise BadInput(
                f"{folder / CONFIG}: `transformers_weights` names {quote(named)}, which is missing"
            )
    if named is not None:
        if not named.lower().endswith((WEIGHTS, INDEX)):
            _refuse_other_formats(folder, [named])
        indexes = _ending(names, INDEX) if re.search(r"-\d+-of-\d+\.", named) else []
        # One shard stands for them all.
        own = [index for index in indexes if named.startswith(index[: -len(INDEX)] + "-")]
        return (own or indexes)[-1] if own or len(indexes) == 1 else named
    weights, indexes = _ending(names, WEIGHTS), _ending(names, INDEX)
    for usual in (f"model{WEIGHTS}", f"model{INDEX}"):  # in transformers' order
        if usual in names:
            return usual
    if shards := [name for name in weights if re.search(r"-\d+-of-(?!0*1\.)\d+\.", name) and not indexes]:
        raise BadInput(f"{folder} has shards ({some(shards)}) but no model{INDEX}; download that too")
    if len(found := indexes or weights) == 1:
        return found[0]
    if found:
        raise BadInput(f"{folder} has several weights files ({some(found)}); name one, or add model{INDEX}")
    _refuse_other_formats(folder, [name for name in names if not _TRAINING.match(name)])
    raise BadInput(f"{folder} has no {WEIGHTS} file; name the folder that holds {CONFIG} and the weights")


def shards(chosen: Path) -> list[str]:
    """The files that `choose`'s answer stands for, within its folder."""
    if not chosen.name.lower().endswith(INDEX):
        return [chosen.name]
    peek(chosen)
    values = read_json(chosen, MAX_INDEX_BYTES)
    names = values.get("weight_map") if isinstance(values, dict) else None
    if not isinstance(names, dict) or not names:
        raise BadInput(f"{chosen} lacks `weight_map`, the object that names each tensor's shard")
    for name in names.values():
        if not _stays_inside(name):
            raise BadInput(f"{chosen} names the shard {quote(name)}; a shard must be a file in its folder")
    return sorted({Path(name).as_posix() for name in names.values()})


def checkpoints_within(folder: Path) -> list[str]:
    """Near subfolders with a config, as a trainer, an archive and the Hub's cache leave them."""
    found = (path for depth in (1, 2) for path in folder.glob("*/" * depth + CONFIG))
    return sorted(str(path.parent.relative_to(folder)) for path in found)


def some(names: list[str], shown: int = 4) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(map(quote, names[:shown])) + more


def _refuse_other_formats(folder: Path, names: Iterable[str]) -> None:
    if found := _ending(names, *_PICKLES):
        raise pickle_error(folder / min(found, key=lambda name: not name.startswith("pytorch_model")))
    if found := _ending(names, ".gguf"):
        raise gguf_error(folder / found[0])
    if found := _ending(names, *_FOREIGN):
        raise BadInput(
            f"{folder / found[0]} is in another framework's format; "
            "save the PyTorch model with `save_pretrained`, which writes safetensors"
        )


def _ending(names: Iterable[str], *endings: str) -> list[str]:
    # macOS leaves a hidden "._name" beside each file that it copies.
    return sorted(name for name in names if name.lower().endswith(endings) and not name.startswith("."))


def _stays_inside(name: object) -> bool:
    if not isinstance(name, str) or not name.isprintable() or len(name) > 255:
        return False
    path = PureWindowsPath(name)  # knows both separators
    return bool(path.parts) and not path.anchor and ".." not in path.parts
