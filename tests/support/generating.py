"""Generation through every role in one process, and a tiny random GPT-2 to generate with.

parties = gpt2_parties()
receipt, tokens = generate(parties, [1, 2, 3], 8, Decoding(temperature=1.0, seed=5))
"""

import json
from functools import cache
from types import SimpleNamespace

import numpy as np
from safetensors.numpy import save_file

from gkr_hnd.crypto.exact.matrix import Matrix
from gkr_hnd.protocol import chain
from gkr_hnd.protocol.families import Config
from gkr_hnd.protocol.families.gpt2 import Gpt2
from gkr_hnd.protocol.model import stages
from gkr_hnd.protocol.model.draft import Draft
from gkr_hnd.protocol.model.fixedpoint import quantise
from gkr_hnd.protocol.model.memory import Past
from gkr_hnd.protocol.model.ops import Execute, Parts
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.model.stopping import Stopping
from gkr_hnd.protocol.registration import HEAD, matrix_shape, stage_tensors
from gkr_hnd.protocol.wire.messages import Choice, Decoding
from gkr_hnd.workers import registrar, requester
from support.parties import HND_TINY, Parties, random_checkpoint

GREEDY = Decoding()
END_OF_TEXT = 256  # the tokens before it are bytes
GPT2_CONFIG = {
    "model_type": "gpt2",
    "n_embd": 12,
    "n_head": 2,
    "n_layer": 2,
    "n_positions": 160,  # more than one band of attention
    "vocab_size": END_OF_TEXT + 1,
    "eos_token_id": END_OF_TEXT,
}
# Every option of config.json that is honoured, each with a value that is not its default.
GPT2_VARIANTS = [
    {},
    *({"activation_function": name} for name in ("gelu", "gelu_fast", "gelu_pytorch_tanh", "relu")),
    {"layer_norm_epsilon": 0.1},
    {"n_inner": 7},
    {"n_head": 3},
    {"scale_attn_weights": False},
    {"scale_attn_by_inverse_layer_idx": True},
    {"scale_attn_weights": False, "scale_attn_by_inverse_layer_idx": True},
    {"tie_word_embeddings": False},
    {"reorder_and_upcast_attn": True, "attn_pdrop": 0.5, "n_ctx": 4},
    {"hidden_size": 8, "num_attention_heads": 4, "num_hidden_layers": 3, "max_position_embeddings": 40},
]


def small_gpt2(**options):
    """`options` are those of config.json."""
    return Gpt2.from_config(Config(GPT2_CONFIG | options))


def gpt2_tensors(**options):
    tensors = random_checkpoint(small_gpt2(**options))
    return {key: values.astype(np.float32) for key, values in tensors.items()}


def gpt2_source(end_of_text=END_OF_TEXT, **options):
    return registrar.Source(small_gpt2(**options), gpt2_tensors(**options).__getitem__, None, end_of_text)


def byte_tokenizer():
    """hnd-tiny's tokenizer.json, with an end-of-text token."""
    values = json.loads((HND_TINY / "tokenizer.json").read_bytes())
    flags = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False)
    values["model"]["vocab"]["<|endoftext|>"] = END_OF_TEXT
    values["added_tokens"] = [{"id": END_OF_TEXT, "content": "<|endoftext|>", "special": True, **flags}]
    return values


def gpt2_checkpoint(folder, tensors=None, **options):
    """Writes the tiny GPT-2 as transformers would."""
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(GPT2_CONFIG | options))
    (folder / "tokenizer.json").write_text(json.dumps(byte_tokenizer()))
    save_file(tensors or gpt2_tensors(**options), folder / "model.safetensors")
    return folder


@cache
def gpt2_parties(end_of_text=END_OF_TEXT, fraction_bits=20, **options):
    """Shared between tests: change nothing in it."""
    return Parties(gpt2_source(end_of_text, **options), fraction_bits)


def order_text(parties, prompt, max_new_tokens, decoding=GREEDY):
    client = parties.keys["client"]
    return requester.order_generation(client, parties.model, parties.terms, prompt, max_new_tokens, decoding)


def draft(model, weights, generation):
    """The new tokens, from one draft with no segments."""
    prompt, decoding = generation.prompt, generation.decoding
    pasts = {name: Past(stage, None, len(prompt), None) for name, stage in model.stages.items()}
    choice = Choice(len(prompt), decoding, prompt if decoding.penalises else ())
    return Draft(model, weights, pasts).write(prompt, choice, Stopping(model, generation).ending)


def drafted(parties, job):
    """The honest new tokens, unproved."""
    return draft(parties.model, parties.weights, job.request.generation)


def prove_pass(parties, job, sequence=None, execute=None):
    """Every stage's decision, and the last boundary. Raises the first rejection.

    `sequence` stands in for the honest draft, and `execute` for the honest prover's method.
    """
    if sequence is None:
        rows, boundary = parties.prover.draft(job)[:2]
    else:
        rows, boundary = len(sequence), token_boundary(sequence)
    decisions = []
    for stage in job.stages:
        run = (execute or parties.prover.execute)(job, stage, rows, boundary, None)
        rows, boundary = run.rows, run.execution.output
        decisions.append(parties.decide(job, stage, *parties.prove(run)))
        chain.open_decision(job, stage, decisions[-1])
    return decisions, boundary


def finish(parties, job, sequence=None, execute=None):
    """The signed receipt and the accepted new tokens, or `Rejected`."""
    decisions, output = prove_pass(parties, job, sequence, execute)
    receipt = parties.verifier.conclude(job, decisions, output)
    return receipt, requester.accept(job, receipt, output).tolist()


def generate(parties, prompt, max_new_tokens, decoding=GREEDY):
    return finish(parties, order_text(parties, prompt, max_new_tokens, decoding).job)


def exact_logits(source, sequences, fraction_bits=20):
    """For each sequence, the integer logits after each token: the exact stages, with nothing committed."""
    boundaries = [np.array(sequence)[:, None] for sequence in sequences]
    for name, tensors in stage_tensors(source.family).items():
        matrices = {key: _quantised(source, tensor, fraction_bits) for key, tensor in tensors.items()}
        shapes = {key: matrix.values.shape for key, matrix in matrices.items()}
        vectors = {k: matrices[k].values.astype(np.int64) for k, t in tensors.items() if len(t.shape) < 2}
        stage = SimpleNamespace(name=name, shapes=shapes, model=source)
        step, parts = (
            stages.logits if name == HEAD else stages.run,
            Parts(fraction_bits, shapes, vectors, True),
        )
        boundaries = [step(stage, Execute(parts, matrices), x) for x in boundaries]
    return boundaries


def _quantised(source, tensor, fraction_bits):
    stored = source.read(tensor.key)
    values = (stored.T if tensor.transposed else stored).reshape(matrix_shape(tensor))
    return Matrix(quantise(values, fraction_bits, tensor.key))
