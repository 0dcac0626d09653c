"""A folder with config.json and safetensors weights, checked from its headers alone."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.families import Config, Family, Tensor
from gkr_hnd.protocol.families.hnd import Hnd
from gkr_hnd.protocol.registration import stage_tensors
from gkr_hnd.workers.home.text import quote, reading
from gkr_hnd.workers.registrar import Source

from . import weightfiles
from .architecture import CONFIG, read_family
from .language import read_language
from .tensorfile import FLOATS, Entry, read_header
from .weightfiles import some

log = logging.getLogger("gkr_hnd")

_ADAPTER = re.compile(r"(?:^|\.)(?:lora_\w+|ia3_l|adapters?|prompt_encoder)(?:\.|$)")
_WRAPPERS = ("module.", "_orig_mod.")  # from DistributedDataParallel and torch.compile


def open_checkpoint(path: Path) -> Source:
    """`path` is the folder, or its weights, index or config."""
    with reading(path):
        path.stat()
        # Never resolved: in the Hub's cache each file links into a folder of nameless blobs.
        folder = path if path.is_dir() else path.parent
        family, config, stored = _headers(path, folder)
    entries = _by_key(stored, family)
    _check(path, entries, family)
    if not family.vocabulary:
        return Source(family, lambda key: entries[key].read())
    return Source(family, lambda key: entries[key].read(), *read_language(folder, family, config.values))


def _headers(path: Path, folder: Path) -> tuple[Family, Config, list[Entry]]:
    """The config comes first: no advice on weights helps with a model that we cannot compute."""
    names = os.listdir(folder)
    weightfiles.refuse_adapter(folder, names)
    described = read_family(folder / CONFIG) if CONFIG in names else None
    if not described and path == folder and (within := weightfiles.checkpoints_within(folder)):
        raise BadInput(f"{folder} has no {CONFIG}; name a folder within it that has one: {some(within)}")
    named = None if path == folder or path.name == CONFIG else path.name
    chosen = weightfiles.choose(folder, names, described[1] if described else None, named)
    stored = [entry for name in weightfiles.shards(folder / chosen) for entry in read_header(folder / name)]
    if not described:
        native = ". params.json is not read: use the model's release for transformers" * (
            "params.json" in names
        )
        raise BadInput(f"{folder / CONFIG} is missing; a checkpoint needs it beside the weights{native}")
    if described[1].has("auto_map"):
        log.warning("%s names code of its own in `auto_map`, which is never run", folder / CONFIG)
    return *described, stored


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
            raise BadInput(
                f"tensor {quote(key)} differs from {quote(original)}, to which {CONFIG} ties it; "
                "to use both, set `tie_word_embeddings` to false"
            )
        entries.pop(key, None)
    return entries


def _check(path: Path, entries: Mapping[str, Entry], family: Family) -> None:
    tensors = [tensor for stage in stage_tensors(family).values() for tensor in stage.values()]
    keys = dict.fromkeys(tensor.key for tensor in tensors)
    missing = [key for key in keys if key not in entries]
    extra = [entry.key for key, entry in entries.items() if key not in keys and not family.ignores(key)]
    if adapter := [key for key in extra if _ADAPTER.search(key)]:
        raise BadInput(
            f"{path} holds an adapter ({some(adapter)}), which is not supported; {weightfiles.MERGE}"
        )
    # transformers leaves out what a config does not imply. It has no HND, so there nothing says that we may.
    if extra and not missing and not isinstance(family, Hnd):
        log.warning("%s: ignoring %s, which the model in %s does not use", path, some(extra), CONFIG)
        extra = []
    # Both at once: a renamed tensor is one of each.
    faults = [
        f"{kind} tensor{'s' * (len(names) > 1)} {some(names)}"
        for kind, names in (("missing", missing), ("unexpected", extra))
        if names
    ]
    if faults:
        raise BadInput(
            f"{path}: {'; '.join(faults)}. The weights must be exactly those of the "
            f"{family.tag} model that {CONFIG} describes; correct one or the other"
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
        raise BadInput(f"{where} has shape {quote(entry.shape)}, but {CONFIG} implies {shape}; {remedy}")
