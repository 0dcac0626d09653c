"""A folder with config.json and safetensors weights, checked from its headers alone."""

import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

import numpy as np

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.families import FAMILIES, Config, Family, Tensor
from gkr_hnd.protocol.registration import stage_tensors
from gkr_hnd.workers.home.text import quote, read_json, reading
from gkr_hnd.workers.registrar import Source

from .tensorfile import FLOATS, Entry, peek, pickle_error, read_header
from .vocabulary import read_tokenizer

MAX_CONFIG_BYTES = 4 << 20
MAX_INDEX_BYTES = 16 << 20

_CONFIG, _WEIGHTS, _INDEX = "config.json", ".safetensors", ".safetensors.index.json"
_PICKLES = (".bin", ".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".bin.index.json")
_WRAPPERS = ("module.", "_orig_mod.")  # from DistributedDataParallel and torch.compile


def open_checkpoint(path: Path) -> Source:
    """`path` is the folder, or its weights, index or config."""
    with reading(path):
        path.stat()
        # Never resolved: in the Hub's cache each file links into a folder of nameless blobs.
        folder = path if path.is_dir() else path.parent
        files = _weight_files(folder, None if path == folder or path.name == _CONFIG else path)
        stored = [entry for file in files for entry in read_header(file)]
        family, config = _family(folder / _CONFIG)
    entries = _by_key(stored, family)
    _check(path, entries, family)
    if not family.vocabulary:
        return Source(family, lambda key: entries[key].read())
    end_of_text = _end_of_text(config, family)
    return Source(family, lambda key: entries[key].read(), read_tokenizer(folder, end_of_text), end_of_text)


def _end_of_text(config: Config, family: Family) -> int | None:
    value = config.values.get("eos_token_id", family.usual_end_of_text)
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    if value is not None and (type(value) is not int or value < 0):
        raise BadInput(
            f"{_CONFIG}: `eos_token_id` = {quote(value)} is not supported; it must be one token id"
        )
    return value if value is not None and value < family.vocabulary else None


def _family(path: Path) -> tuple[Family, Config]:
    if not path.exists():
        raise BadInput(f"{path} is missing; a checkpoint needs it beside the weights")
    peek(path)
    values = read_json(path, MAX_CONFIG_BYTES)
    if not isinstance(values, dict):
        raise BadInput(f"{path} must hold a JSON object, not {quote(values)}")
    tag = values.get("model_type")
    if not isinstance(tag, str) or tag not in FAMILIES:
        cause = "`model_type` is missing" if tag is None else f"family {quote(tag)} is not supported"
        raise BadInput(f"{path}: {cause}; `model_type` must be {' or '.join(map(repr, FAMILIES))}")
    return FAMILIES[tag].from_config(Config(values)), Config(values)


def _weight_files(folder: Path, named: Path | None) -> list[Path]:
    chosen = named or _choose(folder)
    if chosen.name.lower().endswith(_INDEX):
        return _shards(chosen)
    if chosen.name.lower().endswith(".bin.index.json"):
        raise pickle_error(chosen)
    if re.search(r"-\d+-of-\d+\.", chosen.name):  # one shard stands for them all
        for shards in map(_shards, _ending(folder, _INDEX)):
            if chosen in shards:
                return shards
    return [chosen]


def _choose(folder: Path) -> Path:
    weights, indexes = _ending(folder, _WEIGHTS), _ending(folder, _INDEX)
    for usual in (folder / f"model{_WEIGHTS}", folder / f"model{_INDEX}"):  # in transformers' order
        if usual in weights + indexes:
            return usual
    if len(found := indexes or weights) == 1:
        return found[0]
    if found:
        names = _some([file.name for file in found])
        raise BadInput(f"{folder} has several weights files ({names}); name one, or add model{_INDEX}")
    if pickles := _ending(folder, *_PICKLES):
        raise pickle_error(pickles[0])
    raise BadInput(f"{folder} has no {_WEIGHTS} file; name the folder that holds {_CONFIG} and the weights")


def _ending(folder: Path, *endings: str) -> list[Path]:
    # macOS leaves a hidden "._name" beside each file that it copies.
    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in visible if file.name.lower().endswith(endings))


def _shards(index: Path) -> list[Path]:
    peek(index)
    values = read_json(index, MAX_INDEX_BYTES)
    names = values.get("weight_map") if isinstance(values, dict) else None
    if not isinstance(names, dict) or not names:
        raise BadInput(f"{index} lacks `weight_map`, the object that names each tensor's shard")
    for name in names.values():
        if not _stays_inside(name):
            raise BadInput(f"{index} names the shard {quote(name)}; a shard must be a file in its folder")
    return sorted({index.parent / name for name in set(names.values())})


def _stays_inside(name: object) -> bool:
    if not isinstance(name, str) or not name.isprintable() or len(name) > 255:
        return False
    path = PureWindowsPath(name)  # knows both separators
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def _by_key(stored: list[Entry], family: Family) -> dict[str, Entry]:
    """By the family's own keys, which have no prefixes."""
    prefixes = re.compile(f"^(?:{'|'.join(map(re.escape, _WRAPPERS + family.prefixes))})+")
    entries: dict[str, Entry] = {}
    for entry in stored:
        # Compiling block by block leaves the wrapper in the middle of a key.
        key = prefixes.sub("", entry.key).replace("._orig_mod.", ".")
        if key in entries:
            places = " and ".join(f"{quote(e.key)} in {e.path}" for e in (entries[key], entry))
            raise BadInput(f"tensor {quote(key)} is stored twice, as {places}; keep one")
        entries[key] = entry
    for key, original in family.copies().items():
        if key in entries and not np.array_equal(
            entries[key].read(), entries.setdefault(original, entries[key]).read()
        ):
            raise BadInput(f"tensor {quote(key)} differs from {quote(original)}, to which {_CONFIG} ties it")
        entries.pop(key, None)
    return entries


def _check(path: Path, entries: Mapping[str, Entry], family: Family) -> None:
    tensors = [tensor for stage in stage_tensors(family).values() for tensor in stage.values()]
    keys = dict.fromkeys(tensor.key for tensor in tensors)
    missing = [key for key in keys if key not in entries]
    extra = [entry.key for key, entry in entries.items() if key not in keys and not family.ignores(key)]
    # Both at once: a renamed tensor is one of each.
    faults = [
        f"{kind} tensor{'s' * (len(names) > 1)} {_some(names)}"
        for kind, names in (("missing", missing), ("unexpected", extra))
        if names
    ]
    if faults:
        raise BadInput(
            f"{path}: {'; '.join(faults)}. The weights must be exactly those of the "
            f"{family.tag} model that {_CONFIG} describes; correct one or the other"
        )
    for tensor in tensors:
        _check_tensor(entries[tensor.key], tensor)


def _check_tensor(entry: Entry, tensor: Tensor) -> None:
    where = f"{entry.path}: tensor {quote(entry.key)}"
    if entry.dtype not in FLOATS:
        raise BadInput(f"{where} has dtype {entry.dtype}; save it as float64, float32, float16 or bfloat16")
    shape = tensor.shape[::-1] if tensor.transposed else tensor.shape
    if entry.shape not in (shape, shape or (1,)):
        remedy = "store its transpose" if entry.shape == shape[::-1] else "correct one or the other"
        raise BadInput(f"{where} has shape {quote(entry.shape)}, but {_CONFIG} implies {shape}; {remedy}")


def _some(names: list[str], shown: int = 4) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(map(quote, names[:shown])) + more
