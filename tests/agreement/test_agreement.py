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
from support.generating import GPT2_VARIANTS, exact_logits, generate, gpt2_checkpoint, gpt2_parties
from support.parties import HND_TINY, Parties

from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.sources import locate
from gkr_hnd.protocol.model.decoding import choose
from gkr_hnd.protocol.wire.messages import Decoding
from gkr_hnd.workers.language.tokenizer import Tokenizer

pytestmark = pytest.mark.agreement

MODEL = os.environ.get("AGREEMENT_MODEL", "distilbert/distilgpt2")
BITS = int(os.environ.get("AGREEMENT_BITS", 20))  # of the first test; the others use the default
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


def compare(ours, theirs, following):
    """Of one position: the same top token, the widest gaps of logit and of log p, and both −log p."""
    a, b = (row - row.max() - np.log(np.exp(row - row.max()).sum()) for row in (ours, theirs))
    surprises = (np.nan, np.nan) if following is None else (-a[following], -b[following])
    return ours.argmax() == theirs.argmax(), np.abs(ours - theirs).max(), np.abs(a - b).max(), *surprises


@pytest.fixture(scope="module")
def published():
    """Its folder, our reading of that, and transformers' model."""
    found = locate(MODEL)
    folder = found if found.is_dir() else found.parent
    return folder, open_checkpoint(folder), reference(folder)


def test_logits_top_tokens_and_perplexity(published):
    _, source, model = published
    tokenizer = Tokenizer(source.tokenizer)
    sequences = [tokenizer.encode(text)[:1024] for text in TEXTS.values()]
    lengths = list(map(len, sequences))
    assert (max(lengths), sum(lengths) >= 2000) == (1024, True)

    positions = []
    for name, tokens, integers in zip(TEXTS, sequences, exact_logits(source, sequences, BITS), strict=True):
        rows = zip(integers, model(tensor([tokens])).logits[0].numpy(), [*tokens[1:], None], strict=True)
        positions += (found := [compare(ours / 2**BITS, *rest) for ours, *rest in rows])
        print(f"{name}: {len(tokens)} tokens, logits within {max(row[1] for row in found):.4f}")
    same, gaps, log_gaps, *surprises = np.array(positions).T
    ours, theirs = np.exp(np.nanmean(surprises, axis=1))
    print(f"{MODEL}, {BITS} fraction bits: the same top token at {same.sum():.0f} of {len(same)}")
    print(f"logits within {gaps.max():.4f}; positions past 0.02: {(gaps > 0.02).sum()}")
    print(f"log-probabilities within {log_gaps.max():.4f}")
    print(f"perplexity {ours:.5f} against {theirs:.5f}, {abs(ours / theirs - 1):.5%} apart")
    assert same.mean() >= 0.999
    assert gaps.max() <= 0.02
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
