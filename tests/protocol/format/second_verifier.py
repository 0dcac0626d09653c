"""A verifier of fixed-point receipts that follows docs/format.md, and imports nothing of the product.

The records' fields are read from the page's own table. It trusts the keys that it is given.
"""

import hashlib
import re
from functools import cache, reduce
from pathlib import Path
from types import SimpleNamespace

import msgpack
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey
from py_ecc import optimized_bls12_381 as bls
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2, subgroup_check

PAGE = (Path(__file__).parents[3] / "docs" / "format.md").read_text(encoding="utf-8")
P = int(re.search(r"\| p \| `(0x\w+)`", PAGE)[1], 16)
RECORDS = {
    tag: re.findall(r"`(\w+): ([^`]+)`", fields)
    for tag, fields in re.findall(r"^\| `([\w-]+)` \| (`\w+: .*) \|$", PAGE, re.M)
}
BAND = 128


class Refused(Exception):
    pass


def need(condition, what):
    if not condition:
        raise Refused(what)


# Encodings


def le(value, size):
    return value.to_bytes(size, "little")


def cut(data, size):
    need(len(data) % size == 0, "length")
    return [data[i : i + size] for i in range(0, len(data), size)]


def frame(data):
    return le(len(data), 8) + data


def hashed(tag, *parts):
    return hashlib.sha256(b"".join(map(frame, [b"gkr-hnd/1/" + tag.encode(), *parts]))).digest()


def table(rows):
    values = [value for row in rows for value in row]
    width = max(map(abs, values)).bit_length() // 8 + 1
    encoded = [value.to_bytes(width, "little", signed=True) for value in values]
    data, low = le(len(rows), 4) + le(len(rows[0]), 4) + le(width, 1), 0
    for plane in (k for k in (8, 4, 2, 1) if width & k):
        data += b"".join(value[low : low + plane] for value in encoded)
        low += plane
    return data


def token_digest(tokens):
    return hashed("blob", table([[token] for token in tokens]))


LEAVES = {
    "bytes": lambda x: type(x) is bytes,
    "digest": lambda x: type(x) is bytes and len(x) == 32,
    "key": lambda x: type(x) is bytes and len(x) == 32,
    "name": lambda x: type(x) is str and 1 <= len(x) <= 64,
    "text": lambda x: type(x) is str,
    "int": lambda x: type(x) is int and x >= 0,
    "bool": lambda x: type(x) is bool,
    "float": lambda x: type(x) is float and x >= 0 and str(x) != "-0.0",
    "rows": lambda x: type(x) is int and 1 <= x <= 16_384,
    "token": lambda x: type(x) is int and 0 <= x < 2**19,
}


def read(kind, raw):
    if kind.endswith("?"):
        return next(iter(read(f"{kind[:-1]}[0..1]", raw)), None)
    if array := re.fullmatch(r"(\w+)\[(\d+)\.\.(\d+)\]", kind):
        need(type(raw) is list and int(array[2]) <= len(raw) <= int(array[3]), "array")
        return [read(array[1], item) for item in raw]
    if kind == "scalars":
        scalars = [int.from_bytes(part, "little") for part in cut(read("bytes", raw), 32)]
        need(all(x < P for x in scalars), "scalar")
        return scalars
    if kind in LEAVES:
        need(LEAVES[kind](raw), kind)
        return raw
    need(type(raw) is list and len(raw) == len(RECORDS[kind]), "fields")
    fields = {name: read(of, item) for (name, of), item in zip(RECORDS[kind], raw, strict=True)}
    return SimpleNamespace(raw=raw, **fields)


def encode(tag, fields):
    return msgpack.packb([f"gkr-hnd/{tag}", 1, *fields])


def decode(tag, data):
    fields = msgpack.unpackb(data)[2:]
    need(encode(tag, fields) == data, "encoding")
    return read(tag, fields)


def digest(tag, record):
    return hashed("record", encode(tag, record.raw))


def opened(tag, signed, senders):
    need(signed.key in senders, f"the sender of a {tag}")
    try:
        VerifyKey(signed.key).verify(hashed("signature", signed.body), signed.signature)
    except BadSignatureError:
        raise Refused("signature") from None
    return decode(tag, signed.body)


def signed_file(kind, data):
    line = f"gkr-hnd {kind} 1\n".encode()
    need(data.startswith(line), "header")
    return decode("signed", data[len(line) :])


def packed(scalars):
    return b"".join(le(x, 32) for x in scalars)


# Commitments


def variables(n):
    return (n - 1).bit_length()


def eq(point, index):
    return reduce(lambda x, k: x * (point[k] if index >> k & 1 else 1 - point[k]) % P, range(len(point)), 1)


@cache
def point(data):
    value = pubkey_to_G1(data) if len(data) == 48 else signature_to_G2(data)
    need(subgroup_check(value) and (len(data) == 48 or not bls.is_inf(value)), "point")
    return value


def combination(terms):
    return reduce(bls.add, (bls.multiply(base, scalar % P) for scalar, base in terms), bls.Z1)


def check_opening(g2, commitment, cell, value, opening):
    quotients, sigma = [point(q) for q in cut(opening, 48)], cut(g2, 96)[-len(cell) :]
    left = combination([(1, commitment), (-value, bls.G1), *zip(cell, quotients, strict=True)])
    pairs = [(bls.G2, bls.neg(left)), *zip(map(point, sigma), quotients, strict=True)]
    loops = (bls.pairing(q, p, final_exponentiate=False) for q, p in pairs)
    need(bls.final_exponentiate(reduce(lambda x, y: x * y, loops)) == bls.FQ12.one(), "opening")


# Stages


def tensor_shapes(model, name):
    """A vector's shape is its length alone."""
    shape, hnd = model.shape, model.family == "hnd"
    d, hidden, vocabulary = shape.width, shape.hidden, shape.vocabulary
    if name == "embed":
        return {"tokens": (vocabulary, d), "positions": (shape.context, d)}
    if name == "head" and hnd:
        return {"gamma": (d,), "head": (d, vocabulary)}
    if name == "head":
        return {"head": (d, vocabulary), "ln_f.weight": (d,), "ln_f.bias": (d,)}
    if hnd:
        matrices = dict.fromkeys(["wq", "wk", "wv", "wo"], (d, d)) | {"w1": (d, hidden), "w2": (hidden, d)}
        return matrices | {"gamma1": (d,), "gamma2": (d,), "a": (1,), "b": (1,)}
    layers = {"attn.c_attn": (d, 3 * d), "attn.c_proj": (d, d), "mlp.c_fc": (d, hidden)}
    layers |= {"mlp.c_proj": (hidden, d), "ln_1": (d,), "ln_2": (d,)}
    return {f"{n}.weight": s for n, s in layers.items()} | {f"{n}.bias": s[-1:] for n, s in layers.items()}


def tile_bits(stage):
    return stage.tile // 2, stage.tile - stage.tile // 2


def tile_grid(stage, shape):
    return [-(-length // 2**bits) for length, bits in zip((1, *shape)[-2:], tile_bits(stage), strict=True)]


def products(model, name, rows):
    """(registered matrix or None, inner size, columns)"""
    listed = [(n, *shape) for n, shape in tensor_shapes(model, name).items() if len(shape) == 2]
    if name.isdigit():
        heads, size = model.shape.heads, model.shape.width // model.shape.heads
        at = 3 if model.family == "hnd" else 1
        listed[at:at] = [(None, -(-rows // BAND) * size, rows)] * heads + [(None, rows, size)] * heads
    return listed


def open_model(data, registrar):
    model = opened("registration", signed_file("registration", data), [registrar])
    need(model.registrar == registrar, "registrar")
    rules = model.relation, model.numeric_rules, model.scheme
    need(rules == ("fixed", "half-away/62-bit/zero-padded/1", "ml-kzg-tiles/1"), "rules")
    model.id, model.shape = digest("registration", model), decode(model.family, model.architecture)
    model.blocks = [str(index) for index in range(model.shape.blocks)]
    names = ["embed", *model.blocks, "head"] if model.shape.vocabulary else model.blocks
    need([stage.name for stage in model.stages] == names, "stages")
    for stage in model.stages:
        grids = {n: tile_grid(stage, shape) for n, shape in tensor_shapes(model, stage.name).items()}
        sizes = [(n, 48 * down * across) for n, (down, across) in grids.items()]
        need([(tensor.name, len(tensor.tiles)) for tensor in stage.tensors] == sizes, "tensors")
    return model


# The proof of a stage


class Transcript:
    def __init__(self):
        self.string = b""

    def absorb(self, label, message):
        self.string += b"M" + frame(label.encode()) + frame(message)

    def challenge(self, label):
        halves = b""
        for counter in (b"\0", b"\1"):
            self.string += b"C" + frame(label.encode()) + frame(counter)
            halves += hashlib.sha256(self.string).digest()
        return int.from_bytes(halves, "little") % P


def batched(challenge, values):
    return sum(pow(challenge, i, P) * value for i, value in enumerate(values)) % P


def verify_proof(model, stage, proof):
    """The point r, ρ, c, and the values that the evaluator must find there."""
    argument, rows = decode("product-argument", proof.argument), proof.statement.rows
    (names, inner, columns), (h, w) = zip(*products(model, stage.name, rows), strict=True), tile_bits(stage)
    y, a, b, rounds = argument.y, argument.a, argument.b, variables(max(2**h, *inner))
    need(len(y) == len(a) == len(b) == len(names), "claims")
    need((len(argument.sumcheck), len(argument.opening)) == (2 * rounds, 48 * (h + w)), "lengths")
    transcript = Transcript()
    transcript.absorb("gkr-hnd/1/transcript", encode("statement", proof.statement.raw))
    r = [transcript.challenge("row") for _ in range(variables(rows))]
    c = [transcript.challenge("column") for _ in range(variables(max(2**w, *columns)))]
    transcript.absorb("y", packed(y))
    alpha = transcript.challenge("alpha")
    claim, rho = batched(alpha, y), []
    for g0, g2 in cut(argument.sumcheck, 2):
        transcript.absorb("round", packed([g0, g2]))
        rho.append(x := transcript.challenge("r"))
        claim = ((g0 * (x - 2) + g2 * x) * (x - 1) * pow(2, -1, P) - (claim - g0) * x * (x - 2)) % P
    need(claim == batched(alpha, map(int.__mul__, a, b)), "sum-check")
    transcript.absorb("a", packed(a))
    transcript.absorb("b", packed(b))
    beta, terms = transcript.challenge("beta"), []
    tiles, shapes = {tensor.name: tensor.tiles for tensor in stage.tensors}, tensor_shapes(model, stage.name)
    for k, name in enumerate(filter(None, names)):
        for number, tile in enumerate(cut(tiles[name], 48)):
            u, v = divmod(number, tile_grid(stage, shapes[name])[1])
            terms.append((pow(beta, k, P) * eq(rho[h:], u) * eq(c[w:], v), point(tile)))
    value = batched(beta, (x for name, x in zip(names, b, strict=True) if name))
    check_opening(model.g2, combination(terms), c[:w] + rho[:h], value, argument.opening)
    return (r, rho, c), y + a + [x for name, x in zip(names, b, strict=True) if not name]


# Checking a receipt


def check_request(model, request):
    stages = [stage for stage in model.stages if request.generation or stage.name in model.blocks]
    need(request.model == model.id and any(request.nonce), "request")
    need(request.rows <= (model.shape.context or request.rows), "context")
    need([a.stage for a in request.assignments] == [stage.name for stage in stages], "assignments")
    for a in request.assignments:
        need(len({request.verifier, a.prover, *a.evaluators}) == 2 + len(a.evaluators), "distinct keys")
    if request.corrections:
        need(len(request.corrections) == len(model.blocks), "corrections")
        need(model.family == "hnd" and not request.generation, "corrections")
    if generation := request.generation:
        need(max(generation.prompt) < model.shape.vocabulary, "prompt")
        need(
            (request.rows, request.input) == (len(generation.prompt), token_digest(generation.prompt)),
            "prompt",
        )
        need(request.rows + generation.max_new_tokens - 1 <= model.shape.context, "context")
    return stages


def check_decision(model, request, stage, assignment, signed):
    root, name = digest("request", request), stage.name
    decision = opened("decision", signed, [request.verifier])
    need((decision.job, decision.stage, decision.fault) == (root, name, None), "decision")
    need(decision.response, "decision")
    proof, stage_id = (
        opened("proof", decision.proof, [assignment.prover]),
        hashed("stage", model.id, name.encode()),
    )
    statement, proof_id = proof.statement, digest("proof", proof)
    need((statement.job, statement.stage, statement.registration) == (root, name, stage_id), "statement")
    (r, rho, c), values = verify_proof(model, stage, proof)

    choice = [[request.rows, request.generation.decoding.raw]] if name == "head" else []
    query = [root, name, stage_id, statement.rows, bool(request.corrections), proof_id, statement.witness]
    query = read("query", [*query, packed(r + rho + c), choice])
    response = opened("response", decision.response, assignment.evaluators)
    need(response.query == digest("query", query) and not response.fault and response.evaluation, "response")
    found, corrections = response.evaluation, request.corrections[int(name)] if request.corrections else None
    need((found.input, found.output) == (statement.input, statement.output), "boundaries")
    need((found.corrections, found.values) == (corrections, values), "evaluation")
    ends = statement.input, statement.output
    need(
        decision.link == hashed("link", root, name.encode(), *ends, proof_id, decision.response.signature),
        "link",
    )
    return SimpleNamespace(statement=statement, point=(r, rho, c), values=values, link=decision.link)


def ends_of(model, request, tokens):
    """T, the first input, and the last output if the receipt itself determines it."""
    if not (generation := request.generation):
        need(not tokens, "tokens")
        return request.rows, request.input, None
    need(1 <= len(tokens) <= generation.max_new_tokens and max(tokens) < model.shape.vocabulary, "tokens")
    need(model.end_of_text not in tokens[:-1], "stopping")
    need(tokens[-1] == model.end_of_text or len(tokens) == generation.max_new_tokens, "stopping")
    return request.rows + len(tokens) - 1, token_digest(generation.prompt + tokens[:-1]), token_digest(tokens)


def verify(data, model, client):
    """The request, the new tokens and each stage's findings, or `Refused`."""
    signed = signed_file("receipt", data)
    request = opened("request", decode("receipt", signed.body).request, [client])
    receipt, stages = opened("receipt", signed, [request.verifier]), check_request(model, request)
    need(request.client == client and len(receipt.decisions) == len(stages), "receipt")
    rows, boundary, last = ends_of(model, request, receipt.tokens)
    history, steps = hashed("history", digest("request", request)), []
    for parts in zip(stages, request.assignments, receipt.decisions, strict=True):
        steps.append(step := check_decision(model, request, *parts))
        need((step.statement.rows, step.statement.input) == (rows, boundary), "chain")
        boundary, history = step.statement.output, hashed("history", history, step.link)
    need(history == receipt.history, "history")
    need(last in (None, boundary), "output")
    return SimpleNamespace(request=request, tokens=receipt.tokens, steps=steps, output=boundary)
