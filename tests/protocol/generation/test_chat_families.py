"""The chat families against floats, and through every role. `make agreement` has transformers' word."""

import numpy as np
import pytest
from support.chat_models import CHAT_TYPES, chat_source, chat_tensors, small_family
from support.chat_variants import TOKENS
from support.generating import exact_logits, generate
from support.parties import Parties

from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.protocol.model.decoding import choose
from gkr_hnd.protocol.model.ops import BAND
from gkr_hnd.protocol.wire.messages import Decoding
from gkr_hnd.workers.registrar import Source

EACH = pytest.mark.parametrize("model_type", CHAT_TYPES)
DIGESTS = {
    "llama": "1eea06b1af551cc5",
    "mistral": "54041d1c53298099",
    "qwen2": "8adfdeb660b646c6",
    "qwen3": "83ed6c5cc93aaaac",
    "gemma3_text": "8205d9632a2c249c",
}


def in_floats(family, tensors, tokens):
    """The logits, and the residual stream after each block."""
    gemma, size = family.tag == "gemma3_text", family.head_size
    w = {key: values.astype(np.float64) for key, values in tensors.items()}
    distance = np.subtract.outer(positions := np.arange(len(tokens)), positions)

    def norm(x, key):
        if f"{key}.weight" not in w:
            return x
        return x / np.sqrt((x**2).mean(-1, keepdims=True) + family.epsilon) * (gemma + w[f"{key}.weight"])

    def dense(x, key):
        return x @ w[f"{key}.weight"].T + w.get(f"{key}.bias", 0)

    def attention(x, at, window):
        q, k, v = (dense(x, f"{at}.{n}_proj").reshape(len(x), -1, size).swapaxes(0, 1) for n in "qkv")
        rotary = family.local_rotary if gemma and window else family.rotary
        turn = np.exp(1j * np.outer(positions, np.array(rotary.frequencies) / 2**60))
        q, k = (np.split(norm(y, f"{at}.{n}_norm"), 2, axis=-1) for y, n in ((q, "q"), (k, "k")))
        q, k = ((a + 1j * b) * turn for a, b in (q, k))
        k, v = (y.repeat(family.heads // family.groups, axis=0) for y in (k, v))
        scores = (q @ k.conj().mT).real / np.sqrt(family.score_divisor if gemma else size)
        scores[:, (distance < 0) | (distance >= (window or len(x)))] = -np.inf
        weights = np.exp(scores - scores.max(-1, keepdims=True))
        return dense(np.hstack(weights / weights.sum(-1, keepdims=True) @ v), f"{at}.o_proj")

    def mlp(x, at):
        g = dense(x, f"{at}.gate_proj")
        inner = np.sqrt(2 / np.pi) * (g + 0.044715 * g**3) if gemma else g / 2
        return dense(g * (1 + np.tanh(inner)) / 2 * dense(x, f"{at}.up_proj"), f"{at}.down_proj")

    x, stream = w["embed_tokens.weight"][tokens] * (np.sqrt(family.width) if gemma else 1), []
    for index, window in enumerate(family.windows):
        at = f"layers.{index}"
        z = attention(norm(x, f"{at}.input_layernorm"), f"{at}.self_attn", window)
        x = x + (norm(z, f"{at}.post_attention_layernorm") if gemma else z)
        h = norm(x, f"{at}.pre_feedforward_layernorm" if gemma else f"{at}.post_attention_layernorm")
        stream.append(x := x + norm(mlp(h, f"{at}.mlp"), f"{at}.post_feedforward_layernorm"))
    return dense(norm(x, "norm"), "embed_tokens" if family.tied else "lm_head"), stream


@EACH
def test_the_logits_are_those_of_floats_and_never_change(model_type):
    source = chat_source(model_type)
    (ours,), (real, _) = (
        exact_logits(source, [TOKENS]),
        in_floats(source.family, chat_tensors(source.family), TOKENS),
    )
    assert np.abs(ours / 2**20 - real).max() < 1e-3
    assert Blob(ours.astype("<i8").tobytes()).digest.hex()[:16] == DIGESTS[model_type]


@pytest.mark.parametrize(
    ("model_type", "width", "peak", "cause"),
    [("qwen3", 4096, 17_664, "mlp.down_proj"), ("gemma3_text", 5376, 696_320, "post_feedforward_layernorm")],
)
def test_the_published_peaks_of_the_residual_stream_fit_and_stay_accurate(model_type, width, peak, cause):
    """Of Qwen3-8B and Gemma-3-27B, at their widths. The first block puts the peak into one channel. Later
    norms mute that channel and enlarge the rest, so the logits hang on the entries that it dwarfs."""
    family, tokens = small_family(model_type, hidden_size=width), TOKENS[:12]
    w = {key: values.astype(np.float64) for key, values in chat_tensors(family).items()}
    for values in w.values():
        values /= np.sqrt(values.shape[1]) if values.ndim == 2 else 1
    outlier = w[f"layers.0.{cause}.weight"]
    if model_type == "gemma3_text":
        w["layers.0.mlp.down_proj.weight"][0] *= 1000
    for _ in range(4):
        outlier[0] *= peak / np.abs(in_floats(family, w, tokens)[1][0][:, 0]).max()
    for key in ("layers.1.input_layernorm.weight", "norm.weight"):
        w[key] *= peak / width**0.5
        w[key][0] = -1 if model_type == "gemma3_text" else 0
    w = {key: np.rint(values * 2**20) / 2**20 for key, values in w.items()}  # only arithmetic differs
    real, stream = in_floats(family, w, tokens)
    ours = exact_logits(Source(family, w.__getitem__), [tokens])[0] / 2**20
    assert np.abs(stream).max() == pytest.approx(peak, rel=0.01)
    assert (np.abs(ours - real).max(axis=1) / real.std(axis=1)).max() < 1e-3
    assert np.array_equal(ours.argmax(axis=1), real.argmax(axis=1))


@EACH
def test_it_drafts_proves_and_is_audited(model_type):
    source, prompt, decoding = chat_source(model_type), TOKENS[: BAND - 2], Decoding(temperature=3.0, seed=1)
    parties = Parties(source)
    receipt, tokens = generate(parties, prompt, 6, decoding)
    (logits,) = exact_logits(source, [prompt + tokens[:-1]])
    assert tokens == [choose(logits[at - 1], decoding, at, 20) for at in range(len(prompt), len(prompt) + 6)]
    assert list(parties.audit(receipt).chain.tokens) == tokens
    assert parties.model.family.tag == model_type
