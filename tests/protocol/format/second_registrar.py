"""The registration of a checkpoint, as docs/model-id.md defines it.

It knows only what the golden checkpoints need: few of their options, and a byte-level tokenizer.
"""

import json
from fractions import Fraction
from types import SimpleNamespace as Record

import gmpy2
import numpy as np
from py_ecc.bls.g2_primitives import G1_to_pubkey
from safetensors import deserialize
from second_arithmetic import each, near
from second_commitments import DOMAIN, PEDERSEN, commit, for_py_ecc
from second_encoding import encode, hashed, le, table
from second_proof import borrows, is_chat, tensor_shapes, tile_bits
from second_registration import RULES

F = 20
VISIBLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
HIDDEN = [byte for byte in range(256) if byte not in VISIBLE]
ALPHABET = {chr(byte): byte for byte in VISIBLE} | {chr(256 + i): byte for i, byte in enumerate(HIDDEN)}
HND_KEYS = [f"{name}.weight" for name in ("attn.q", "attn.k", "attn.v", "attn.o", "mlp.up", "mlp.down")]
HND_KEYS += "norm1.weight", "norm2.weight", "mlp.a", "mlp.b"


def rotary(base, size, yarn=None):
    with gmpy2.context(precision=128):
        plain = [gmpy2.mpfr(base) ** (gmpy2.mpfr(-2 * j) / size) for j in range(size // 2)]
        frequencies, gain = stretched(plain, base, yarn) if yarn else (plain, gmpy2.mpfr(1))
    *frequencies, gain = (
        near(2**60 * Fraction(*map(int, x.as_integer_ratio()))) for x in (*frequencies, gain)
    )
    return Record(frequencies=frequencies, gain=gain)


def stretched(plain, base, yarn):
    def pair(beta):
        turns = yarn["original_max_position_embeddings"] / (2 * gmpy2.const_pi() * beta)
        return size * gmpy2.log(turns) / (2 * gmpy2.log(base))

    size, factor = 2 * len(plain), yarn["factor"]
    low, high = max(gmpy2.floor(pair(32)), 0), min(gmpy2.ceil(pair(1)), size - 1)
    shares = (min(max((j - low) / (high - low), 0), 1) for j in range(len(plain)))
    return [x * (1 - w + w / factor) for x, w in zip(plain, shares, strict=True)], 1 + gmpy2.log(factor) / 10


def hnd(config):
    return Record(
        width=config["hidden_size"],
        blocks=config["num_hidden_layers"],
        vocabulary=config.get("vocab_size", 0),
        context=config.get("max_position_embeddings", 0),
        heads=config["num_attention_heads"],
        hidden=config["intermediate_size"],
        rms_epsilon=config["rms_norm_eps"],
        attention_epsilon=config["attn_norm_eps"],
    )


def gpt2(config):
    return Record(
        width=config["n_embd"],
        blocks=config["n_layer"],
        vocabulary=config["vocab_size"],
        context=config["n_positions"],
        heads=config["n_head"],
        hidden=config["n_inner"],
        epsilon=1e-5,
        activation="gelu_new",
        scale_by_size=True,
        scale_by_layer=config["scale_attn_by_inverse_layer_idx"],
        tied=True,
    )


def chat(config):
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
        **dict.fromkeys(("qkv_bias", "output_bias"), config.get("attention_bias", False)),
        mlp_bias=False,
        tied=config.get("tie_word_embeddings", gemma),
        windows=[config["sliding_window"] if sliding else 0 for sliding in slides],
        rotary=rotary(1_000_000 if gemma else 10_000, size, config.get("rope_scaling")),
        local_rotary=rotary(10_000, size),
        score_divisor=config.get("query_pre_attn_scalar"),
    )


def read_weights(path):
    def quantised(held):
        values = np.frombuffer(held["data"], {"BF16": "<u2", "F32": "<f4", "F64": "<f8"}[held["dtype"]])
        values = (values.astype("<u4") << 16).view("<f4") if held["dtype"] == "BF16" else values
        return each(lambda x: near(x * 2**F), values.reshape(held["shape"] or 1).astype(object))

    return {key.removeprefix("model."): quantised(held) for key, held in deserialize(path.read_bytes())}


def key_of(model, stage, place, tensor):
    if stage.isdigit():
        if model.family == "hnd":
            return f"blocks.{stage}.{HND_KEYS[place]}"
        return f"layers.{stage}.{tensor}" if is_chat(model) else f"h.{stage}.{tensor}"
    embeddings = {"hnd": ("tok_emb", "pos_emb"), "gpt2": ("wte", "wpe")}
    tokens, positions = embeddings.get(model.family, ("embed_tokens", None))
    layers = {"tokens": tokens, "positions": positions, "head": "lm_head", "gamma": "norm"}
    return f"{layers[tensor]}.weight" if tensor in layers else tensor


def commitments(matrix, stage):
    high, wide = (2**bits for bits in tile_bits(stage))
    padded = np.zeros((-(-len(matrix) // high) * high, -(-matrix.shape[1] // wide) * wide), dtype=object)
    padded[: len(matrix), : matrix.shape[1]] = matrix
    tiles = padded.reshape(len(padded) // high, high, -1, wide).swapaxes(1, 2).reshape(-1, high * wide)
    return b"".join(G1_to_pubkey(for_py_ecc(commit(tile))) for tile in tiles)


def stages(model, weights):
    count = sum(values.size for values in weights.values() if values.ndim == 2)
    blocks = list(map(str, range(model.shape.blocks)))
    for name in ["embed", *blocks, "head"] if model.shape.vocabulary else blocks:
        stage = Record(name=name, tile=min(max((count.bit_length() - 1) // 2, 2), 16), tensors=[])
        for place, (tensor, shape) in enumerate(tensor_shapes(model, name).items()):
            key, transposed = key_of(model, name, place, tensor), model.family == "gpt2" and name in blocks
            stage.tensors.append(entry := Record(name=tensor, tiles=b"", clear=b""))
            if len(shape) == 1:
                entry.clear = table([weights[key].tolist()])
            elif not borrows(model, name, tensor):
                entry.tiles = commitments(weights[key].T if transposed else weights[key], stage)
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
    pieces, template = [by_id[i] for i in range(len(by_id))], settings.get("chat_template", "")
    sampled, named = generation.get("do_sample"), sorted(name for name in settings if name.endswith("_token"))
    return Record(
        ends=sorted(set(np.ravel(generation.get("eos_token_id", [])).tolist())),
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
        begin=generation.get("bos_token_id", config.get("bos_token_id")),
    )


def register(folder):
    files = {path.stem: json.loads(path.read_bytes()) for path in folder.glob("*.json")}
    model = Record(version=2, family=(config := files["config"])["model_type"], pedersen=True)
    model.shape = {"hnd": hnd, "gpt2": gpt2}.get(model.family, chat)(config)
    model.architecture = encode(model.family, model.shape)
    model.relation, model.fraction_bits, model.numeric_rules, model.scheme = "fixed", F, RULES, PEDERSEN
    model.stages = list(stages(model, read_weights(folder / "model.safetensors")))
    model.parameters, model.g2 = hashed("generators", DOMAIN, le(model.stages[0].tile, 1)), b""
    model.tokenizer = model.language = model.end_of_text = None
    if model.shape.vocabulary:
        tokenizer, settings = canonical(files["tokenizer"]), files.get("tokenizer_config", {})
        data = json.dumps(tokenizer, sort_keys=True, separators=(",", ":")).encode()
        model.tokenizer = hashed("tokenizer", data)
        model.language = language(tokenizer, settings, config, files.get("generation_config", config))
        model.end_of_text = next(iter(model.language.ends), None)
    return model
