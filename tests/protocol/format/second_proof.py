"""The proof of one stage, as docs/format.md and docs/field-relation.md define it."""

import hashlib
from functools import cache, reduce
from types import SimpleNamespace

from py_ecc import optimized_bls12_381 as bls
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2, subgroup_check
from second_encoding import P, Refused, cut, decode, encode, frame, hashed, need, packed, read_table
from support import field_reference

BAND = 128


# Commitments


def variables(n):
    return (n - 1).bit_length()


def eq(point, index):
    return reduce(lambda x, k: x * (point[k] if index >> k & 1 else 1 - point[k]) % P, range(len(point)), 1)


@cache
def point(data):
    try:
        value = pubkey_to_G1(data) if len(data) == 48 else signature_to_G2(data)
    except ValueError:
        raise Refused("point") from None
    need(subgroup_check(value) and (len(data) == 48 or not bls.is_inf(value)), "point")
    return value


def combination(terms):
    return reduce(bls.add, (bls.multiply(base, scalar % P) for scalar, base in terms), bls.Z1)


def check_opening(g2, commitment, cell, value, opening):
    need(len(opening) == 48 * len(cell), "lengths")
    quotients, sigma = [point(q) for q in cut(opening, 48)], cut(g2, 96)[-len(cell) :]
    left = combination([(1, commitment), (-value, bls.G1), *zip(cell, quotients, strict=True)])
    pairs = [(bls.G2, bls.neg(left)), *zip(map(point, sigma), quotients, strict=True)]
    loops = (bls.pairing(q, p, final_exponentiate=False) for q, p in pairs)
    need(bls.final_exponentiate(reduce(lambda x, y: x * y, loops)) == bls.FQ12.one(), "opening")


# Stages


def tensor_shapes(model, name):
    """A vector's shape is its length alone."""
    shape, hnd = model.shape, model.family == "hnd"
    d, d_ff, vocabulary = shape.width, shape.hidden, shape.vocabulary
    if name == "embed":
        return {"tokens": (vocabulary, d), "positions": (shape.context, d)}
    if name == "head" and hnd:
        return {"gamma": (d,), "head": (d, vocabulary)}
    if name == "head":
        return {"head": (d, vocabulary), "ln_f.weight": (d,), "ln_f.bias": (d,)}
    if hnd:
        matrices = dict.fromkeys(["wq", "wk", "wv", "wo"], (d, d)) | {"w1": (d, d_ff), "w2": (d_ff, d)}
        return matrices | {"gamma1": (d,), "gamma2": (d,), "a": (1,), "b": (1,)}
    layers = {"attn.c_attn": (d, 3 * d), "attn.c_proj": (d, d), "mlp.c_fc": (d, d_ff)}
    layers |= {"mlp.c_proj": (d_ff, d), "ln_1": (d,), "ln_2": (d,)}
    return {f"{n}.weight": s for n, s in layers.items()} | {f"{n}.bias": s[-1:] for n, s in layers.items()}


def tile_bits(stage):
    return stage.tile // 2, stage.tile - stage.tile // 2


def tile_grid(stage, shape):
    return [-(-length // 2**bits) for length, bits in zip((1, *shape)[-2:], tile_bits(stage), strict=True)]


def opened_tensors(model, name):
    if model.relation == "field":
        return ["w2", "w1", "gamma2", "wo", "wq", "wk", "wv", "gamma1"]
    return [n for n, shape in tensor_shapes(model, name).items() if len(shape) == 2]


def vectors(model, stage):
    shapes = tensor_shapes(model, stage.name)
    return {
        t.name: read_table(t.clear, 1, *shapes[t.name])[0] for t in stage.tensors if len(shapes[t.name]) == 1
    }


def tiles(model, stage):
    """The commitments of the opened tensors, in order."""
    held = {tensor.name: tensor.tiles for tensor in stage.tensors}
    return [point(tile) for name in opened_tensors(model, stage.name) for tile in cut(held[name], 48)]


def products(model, name, rows):
    """(registered matrix or None, inner size, columns)"""
    listed = [(n, *shape) for n, shape in tensor_shapes(model, name).items() if len(shape) == 2]
    if name.isdigit():
        heads, size = model.shape.heads, model.shape.width // model.shape.heads
        at = 3 if model.family == "hnd" else 1
        listed[at:at] = [(None, -(-rows // BAND) * size, rows)] * heads + [(None, rows, size)] * heads
    return listed


# The proof of a stage


class Transcript:
    def __init__(self, statement):
        self.string = b""
        self.absorb("gkr-hnd/1/transcript", encode("statement", statement))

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


def reduce_fixed(model, stage, proof, corrections):
    argument, rows = decode("product-argument", proof.argument), proof.statement.rows
    names, inner, columns = zip(*products(model, stage.name, rows), strict=True)
    v_row, v_column = tile_bits(stage)
    y, a, b, rounds = argument.y, argument.a, argument.b, variables(max(2**v_row, *inner))
    need(len(y) == len(a) == len(b) == len(names) and len(argument.sumcheck) == 2 * rounds, "lengths")
    transcript = Transcript(proof.statement)
    r = [transcript.challenge("row") for _ in range(variables(rows))]
    c = [transcript.challenge("column") for _ in range(variables(max(2**v_column, *columns)))]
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
    beta, shapes = transcript.challenge("beta"), tensor_shapes(model, stage.name)
    grids = [tile_grid(stage, shapes[name]) for name in names if name]
    return SimpleNamespace(
        axes=(r, rho, c),
        values=y + a + [x for name, x in zip(names, b, strict=True) if not name],
        opening=argument.opening,
        weights=[
            pow(beta, k, P) * eq(rho[v_row:], i) * eq(c[v_column:], j)
            for k, (down, across) in enumerate(grids)
            for i in range(down)
            for j in range(across)
        ],
        cell=c[:v_column] + rho[:v_row],
        value=batched(beta, (x for name, x in zip(names, b, strict=True) if name)),
    )


def field_messages(shape, stage, rows):
    n_t, n_d, n_h, n_ff = map(variables, (rows, shape.width, shape.width // shape.heads, shape.hidden))
    return 23 * n_t + 30 * n_d + 5 * n_ff + 2 * stage.tile + 28 + shape.heads * (16 * n_t + 2 * n_h + 7)


def reduce_field(model, stage, proof, corrections):
    argument, rows, heads = decode("gkr-argument", proof.argument), proof.statement.rows, model.shape.heads
    need(hashed("blob", argument.corrections) == corrections, "corrections")
    need(len(argument.messages) == field_messages(model.shape, stage, rows), "lengths")
    table, clear = read_table(argument.corrections, rows, 2 + 2 * heads), vectors(model, stage)
    columns = {"c1": 0, "c2": 1, "cq": slice(2, 2 + heads), "ck": slice(2 + heads, None)}
    named = {name: [row[at] for row in table] for name, at in columns.items()}
    shapes = {name: (1, *shape)[-2:] for name, shape in tensor_shapes(model, stage.name).items()}
    statement = encode("statement", proof.statement)
    sizes = SimpleNamespace(width=model.shape.width, heads=heads, d_ff=model.shape.hidden)
    verifier = field_reference.Verifier(statement, argument.messages, sizes, *clear["a"], *clear["b"], named)
    try:
        (first, last), left = verifier.block(), verifier.opening(stage.tile, shapes)
    except (AssertionError, ValueError):  # a sum-check that ends wrongly, or a λ with no inverse
        raise Refused("sum-check") from None
    axes, values = (*first[:2], *last[:2]), [first[2], last[2]]
    return SimpleNamespace(axes=axes, values=values, opening=argument.opening, **vars(left))


# Each gives the point, by its axes, and the expected values. The tiles, summed with `weights`, must still
# open to `value` at `cell`.
RELATIONS = {"fixed": reduce_fixed, "field": reduce_field}


def verify_proof(model, stage, proof, corrections):
    left = RELATIONS[model.relation](model, stage, proof, corrections)
    commitment = combination(zip(left.weights, tiles(model, stage), strict=True))
    check_opening(model.g2, commitment, left.cell, left.value, left.opening)
    return left
