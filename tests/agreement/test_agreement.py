"""Our integers against PyTorch in float64. `make agreement` runs these; plain `pytest` leaves them out.

The texts were written for this test, by a language model. torch is imported late, so that collecting
this file does not need it.
"""

import json
import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from generating import GPT2_VARIANTS, exact_logits, generate, gpt2_checkpoint, gpt2_parties
from parties import HND_TINY, Parties

from gkr_hnd.pipeline.checkpoint import open_checkpoint
from gkr_hnd.pipeline.registering import locate
from gkr_hnd.protocol.decoding import choose
from gkr_hnd.protocol.messages import Decoding
from gkr_hnd.workers.tokenizer import Tokenizer

pytestmark = pytest.mark.agreement

MODEL = os.environ.get("AGREEMENT_MODEL", "distilbert/distilgpt2")
TEXTS = {path.stem: path.read_bytes().decode() for path in sorted(Path(__file__).parent.glob("texts/*.txt"))}
TRAINER = Path(__file__).parents[2] / "examples" / "train_hnd.py"
SCALE = 2**20


def reference(folder):
    import torch
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64).requires_grad_(False)


def tensor(values):
    import torch

    return torch.tensor(values)


def surprise(logits, tokens):
    """−Σ log p of each token after the first."""
    shifted = logits[:-1] - logits[:-1].max(axis=1, keepdims=True)
    chosen = shifted[np.arange(len(shifted)), tokens[1:]]
    return (np.log(np.exp(shifted, out=shifted).sum(axis=1)) - chosen).sum()


@pytest.fixture(scope="module")
def published():
    """Its folder, our reading of that, and transformers' model."""
    folder = locate(MODEL)
    return folder, open_checkpoint(folder), reference(folder)


def test_logits_top_tokens_and_perplexity(published):
    _, source, model = published
    tokenizer = Tokenizer(source.tokenizer)
    sequences = [tokenizer.encode(text)[:1024] for text in TEXTS.values()]
    lengths = list(map(len, sequences))
    assert (max(lengths), sum(lengths) >= 2000) == (1024, True)

    same, gap, nats = 0, 0, np.zeros(2)
    for name, tokens, integers in zip(TEXTS, sequences, exact_logits(source, sequences), strict=True):
        ours, theirs = integers / SCALE, model(tensor([tokens])).logits[0].numpy()
        agreeing, widest = (ours.argmax(axis=1) == theirs.argmax(axis=1)).sum(), np.abs(ours - theirs).max()
        print(f"{name}: the same top token at {agreeing} of {len(tokens)}; logits within {widest:.4f}")
        same, gap = same + agreeing, max(gap, widest)
        nats += surprise(ours, tokens), surprise(theirs, tokens)
    ours, theirs = np.exp(nats / (sum(lengths) - len(lengths)))
    print(f"{MODEL}: the same top token at {same} of {sum(lengths)}; logits within {gap:.4f}")
    print(f"perplexity {ours:.5f} against {theirs:.5f}, {abs(ours / theirs - 1):.5%} apart")
    assert same >= 0.999 * sum(lengths)
    assert gap <= 0.02
    assert abs(ours / theirs - 1) <= 1e-4


def test_sampled_frequencies(published):
    from transformers import TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

    _, source, model = published
    prompt, count = Tokenizer(source.tokenizer).encode("The capital of France is"), 500
    scores = model(tensor([prompt])).logits[:, -1]
    for warp in (TemperatureLogitsWarper(0.8), TopKLogitsWarper(40), TopPLogitsWarper(0.9)):
        scores = warp(None, scores)
    expected, logits = scores.softmax(-1)[0].numpy() * count, exact_logits(source, [prompt])[0][-1]
    tokens = [choose(logits, Decoding(0.8, 40, 0.9, seed), len(prompt), 20) for seed in range(count)]
    counts, kept = np.bincount(tokens, minlength=len(expected)), expected > 0
    chi2, freedom = ((counts - expected)[kept] ** 2 / expected[kept]).sum(), kept.sum() - 1
    print(f"{count} draws from {kept.sum()} tokens: χ² = {chi2:.1f}")
    assert np.array_equal(counts > 0, kept)
    assert chi2 < freedom + 4 * (2 * freedom) ** 0.5


def test_token_ids(published, tmp_path):
    from transformers import AutoTokenizer

    folder, source, _ = published
    for name in ("config.json", "model.safetensors", "vocab.json", "merges.txt"):
        (tmp_path / name).symlink_to(folder / name)
    theirs = AutoTokenizer.from_pretrained(folder)
    for ours in map(Tokenizer, (source.tokenizer, open_checkpoint(tmp_path).tokenizer)):
        for text in TEXTS.values():
            assert ours.encode(text) == theirs.encode(text)
            assert ours.decode(ours.encode(text)) == text


@pytest.mark.parametrize("options", GPT2_VARIANTS, ids=str)
def test_each_option_means_what_it_means_to_transformers(tmp_path, options):
    folder, tokens = gpt2_checkpoint(tmp_path, **options), list(range(0, 256, 7))
    (ours,) = exact_logits(open_checkpoint(folder), [tokens])
    assert np.abs(ours / SCALE - reference(folder)(tensor([tokens])).logits[0].numpy()).max() < 5e-5


def test_greedy_text_stops_where_transformers_stops(tmp_path):
    prompt = [1, 2, 3]
    end_of_text = generate(gpt2_parties(), prompt, 12)[1][4]
    folder = gpt2_checkpoint(tmp_path, eos_token_id=end_of_text)
    tokens = generate(Parties(open_checkpoint(folder)), prompt, 12)[1]
    assert reference(folder).generate(tensor([prompt]), max_new_tokens=12)[0].tolist() == prompt + tokens
    assert (len(tokens), tokens[-1]) == (5, end_of_text)


def hnd_gap(folder):
    """Between our logits and those of the trainer's modules."""
    from safetensors.torch import load_file

    model = runpy.run_path(str(TRAINER))["Hnd"](json.loads((folder / "config.json").read_text()))
    model.load_state_dict(load_file(folder / "model.safetensors"))
    source = open_checkpoint(folder)
    tokens = Tokenizer(source.tokenizer).encode(TEXTS["story"])[:128]
    theirs = model.double()(tensor(tokens)).detach().numpy()
    return np.abs(exact_logits(source, [tokens])[0] / SCALE - theirs).max()


def test_hnd_tiny():
    print(f"hnd-tiny: logits within {(gap := hnd_gap(HND_TINY)):.4f}")
    assert gap <= 0.02


def test_the_trainer_writes_a_language_model(tmp_path, monkeypatch):
    corpus = Path(__file__).parent / "texts" / "story.txt"
    monkeypatch.setattr(sys, "argv", ["train_hnd.py", str(corpus), str(tmp_path), "--steps", "1"])
    runpy.run_path(str(TRAINER), run_name="__main__")
    assert hnd_gap(tmp_path) <= 0.02
