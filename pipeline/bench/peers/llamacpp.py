"""llama.cpp on a Llama checkpoint's own 16-bit weights, as BF16 and as F16. The faster type counts.

The GGUF file is for timing alone: it has no vocabulary, and its rotary pairs are not reordered.
"""

import ctypes
import json
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import gguf
import llama_cpp as llama
import ml_dtypes
import numpy as np
from safetensors.numpy import load_file

from ..timing import clocked
from . import serve


def write(path: Path, folder: Path, kind: str) -> None:
    config = json.loads((folder / "config.json").read_text())
    out = gguf.GGUFWriter(path, "llama")
    out.add_context_length(config["max_position_embeddings"])
    out.add_embedding_length(config["hidden_size"])
    out.add_block_count(config["num_hidden_layers"])
    out.add_feed_forward_length(config["intermediate_size"])
    out.add_head_count(config["num_attention_heads"])
    out.add_head_count_kv(config["num_key_value_heads"])
    out.add_layer_norm_rms_eps(config["rms_norm_eps"])
    out.add_vocab_size(config["vocab_size"])
    out.add_tokenizer_model("no_vocab")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    for file in folder.glob("*.safetensors"):
        for key, tensor in load_file(file).items():
            name = names.get_name(key, try_suffixes=(".weight",))
            if tensor.ndim == 1 or kind == "F16":
                out.add_tensor(name, tensor.astype(np.float32 if tensor.ndim == 1 else np.float16))
            else:
                raw = tensor.astype(ml_dtypes.bfloat16, copy=False).view(np.uint8)
                out.add_tensor(name, raw, raw_dtype=gguf.GGMLQuantizationType.BF16)
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()


def answer(context: Any, prompt: int, new: int) -> None:
    llama.llama_memory_clear(llama.llama_get_memory(context), True)
    for tokens in [range(100, 100 + prompt), *([[7]] * (new - 1))]:
        ids = (ctypes.c_int32 * len(tokens))(*tokens)
        if llama.llama_decode(context, llama.llama_batch_get_one(ids, len(ids))):
            sys.exit("llama.cpp could not decode")


def load(path: Path, tokens: int, threads: int) -> Any:
    model = llama.llama_model_load_from_file(bytes(path), llama.llama_model_default_params())
    options = llama.llama_context_default_params()
    options.n_ctx = options.n_batch = tokens
    options.n_threads = options.n_threads_batch = threads
    return llama.llama_init_from_model(model, options)


def main(folder: Path, prompt: int, new: int, threads: int) -> None:
    llama.llama_backend_init()
    with tempfile.TemporaryDirectory() as scratch:
        answers = []
        for kind in "BF16", "F16":
            write(path := Path(scratch, f"{kind}.gguf"), folder, kind)
            answers.append(partial(answer, load(path, prompt + new, threads), prompt, new))
        trials = [(clocked(each), each) for _ in range(3) for each in answers]
        serve(min(trials, key=lambda trial: trial[0])[1])


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
