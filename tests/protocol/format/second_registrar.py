"""The registration of a checkpoint, as docs/model-id.md defines it.

It knows only what the golden `llama` and `gemma` need: plain rotaries, bfloat16 and a byte-level tokenizer.
"""

import json
from decimal import Decimal, localcontext
from types import SimpleNamespace as Record

import numpy as np
from py_ecc.bls.g2_primitives import G1_to_pubkey
from safetensors import deserialize
from second_arithmetic import each, near
from second_commitments import DOMAIN, PEDERSEN, commit, for_py_ecc
from second_encoding import encode, hashed, le, table
from second_proof import borrows, tensor_shapes, tile_bits
from second_registration import RULES

F = 20
VISIBLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
HIDDEN = [byte for byte in range(256) if byte not in VISIBLE]
ALPHABET = {chr(byte): byte for byte in VISIBLE} | {chr(256 + i): byte for i, byte in enumerate(HIDDEN)}


def rotary(base, size):
    with localcontext(prec=50):
        frequencies = [near(2**60 * Decimal(base) ** (Decimal(-2 * j) / size)) for j in range(size // 2)]
    return Record(frequencies=frequencies, gain=2**60)


def architecture(config):
    gemma, blocks, size = (
        config["model_type"] == "gemma3_text",
        config["num_hidden_layers"],
        config["head_dim"],
    )
    slides = [gemma and (index + 1) % config["sliding_window_pattern"] for index in range(blocks)]
    return Record(
        width=config["hidden_size"],
        blocks=blocks,
        vocabulary=config["vocab_size"],
        context=min(config["max_position_embeddings"], 16_384),
        heads=config["num_attention_heads"],
        groups=config["num_key_value_heads"],
        head_size=size,
        d_ff=config["intermediate_size"],
        epsilon=1e-6,
        activation="gelu_pytorch_tanh" if gemma else "silu",
        **dict.fromkeys(("qkv_bias", "output_bias", "mlp_bias"), False),
        tied=config.get("tie_word_embeddings", gemma),
        windows=[config["sliding_window"] if sliding else 0 for sliding in slides],
        rotary=rotary(1_000_000 if gemma else 10_000, size),
        local_rotary=rotary(10_000, size),
        score_divisor=config.get("query_pre_attn_scalar"),
    )


def read_weights(path):
    return {
        key.removeprefix("model."): each(
            lambda x: near(x * 2**F),
            (np.frombuffer(held["data"], "<u2").astype("<u4") << 16)
            .view("<f4")
            .reshape(held["shape"])
            .astype(object),
        )
        for key, held in deserialize(path.read_bytes())
    }


def commitments(matrix, stage):
    high, wide = (2**bits for bits in tile_bits(stage))
    padded = np.zeros((-(-len(matrix) // high) * high, -(-matrix.shape[1] // wide) * wide), dtype=object)
    padded[: len(matrix), : matrix.shape[1]] = matrix
    tiles = padded.reshape(len(padded) // high, high, -1, wide).swapaxes(1, 2).reshape(-1, high * wide)
    return b"".join(G1_to_pubkey(for_py_ecc(commit(tile))) for tile in tiles)


def stages(model, weights):
    count = sum(values.size for values in weights.values() if values.ndim == 2)
    for name in ["embed", *map(str, range(model.shape.blocks)), "head"]:
        stage = Record(name=name, tile=min(max((count.bit_length() - 1) // 2, 2), 16), tensors=[])
        for tensor, shape in tensor_shapes(model, name).items():
            keys = {"tokens": "embed_tokens.weight", "head": "lm_head.weight"}
            key = f"layers.{name}.{tensor}" if name.isdigit() else keys.get(tensor, tensor)
            stage.tensors.append(entry := Record(name=tensor, tiles=b"", clear=b""))
            if len(shape) == 1:
                entry.clear = table([weights[key].tolist()])
            elif not borrows(model, name, tensor):
                entry.tiles = commitments(weights[key], stage)
        yield stage


def canonical(saved):
    model, step = saved["model"], {"add_prefix_space": True, "use_regex": True, "trim_offsets": True}
    texts = "dropout", "unk_token", "continuing_subword_prefix", "end_of_word_suffix"
    options = {name: model.get(name) or None for name in texts}
    options |= {name: model.get(name, False) for name in ("fuse_unk", "byte_fallback", "ignore_merges")}
    return {
        "version": "1.0",
        **dict.fromkeys(("truncation", "padding", "post_processor")),
        "added_tokens": saved["added_tokens"],
        "normalizer": saved.get("normalizer"),
        "pre_tokenizer": step | saved["pre_tokenizer"] | {"trim_offsets": True},
        "decoder": {"type": "ByteLevel", **step},
        "model": {"type": "BPE", "vocab": model["vocab"], "merges": model["merges"], **options},
    }


def language(tokenizer, settings, config, generation):
    by_id = {i: bytes(map(ALPHABET.get, token)) for token, i in tokenizer["model"]["vocab"].items()}
    by_id |= {token["id"]: token["content"].encode() for token in tokenizer["added_tokens"]}
    pieces, template = [by_id[i] for i in range(len(by_id))], settings["chat_template"]
    sampled, named = generation.get("do_sample"), sorted(name for name in settings if name.endswith("_token"))
    return Record(
        ends=sorted(set(np.ravel(generation["eos_token_id"]).tolist())),
        pieces=le(len(pieces), 4) + b"".join([*(le(len(piece), 2) for piece in pieces), *pieces]),
        template=template,
        variables=[Record(name=name, value=settings[name]) for name in named if name in template],
        defaults=Record(
            temperature=generation.get("temperature", 1.0) if sampled else 0.0,
            top_k=50 if sampled else 0,
            top_p=1.0,
            min_p=0.0,
            repetition_penalty=1.0,
            max_new_tokens=generation.get("max_new_tokens", 0),
            unsupported=[],
        ),
        begin=generation.get("bos_token_id", config["bos_token_id"]),
    )


def register(folder):
    files = {path.stem: json.loads(path.read_bytes()) for path in folder.glob("*.json")}
    config, tokenizer = files["config"], canonical(files["tokenizer"])
    model = Record(version=2, family=config["model_type"], shape=architecture(config), pedersen=True)
    model.architecture = encode(model.family, model.shape)
    model.relation, model.fraction_bits, model.numeric_rules, model.scheme = "fixed", F, RULES, PEDERSEN
    model.stages = list(stages(model, read_weights(folder / "model.safetensors")))
    model.parameters, model.g2 = hashed("generators", DOMAIN, le(model.stages[0].tile, 1)), b""
    model.tokenizer = hashed(
        "tokenizer", json.dumps(tokenizer, sort_keys=True, separators=(",", ":")).encode()
    )
    model.language = language(
        tokenizer, files["tokenizer_config"], config, files.get("generation_config", config)
    )
    model.end_of_text = model.language.ends[0]
    return model
