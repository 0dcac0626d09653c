"""The proof of one stage, as docs/format.md and docs/field-relation.md define it."""

from types import SimpleNamespace

from second_commitments import Transcript, batched, check_opening, combination, eq, point, variables
from second_encoding import P, Refused, cut, decode, encode, hashed, need, packed, read_table
from support import field_reference

BAND = 128


# Stages


def is_chat(model):
    return model.family not in ("hnd", "gpt2")


def chat_shapes(model):
    shape, d = model.shape, model.shape.width
    queries, keys = shape.heads * shape.head_size, shape.groups * shape.head_size
    attention = {"q": (d, queries), "k": (d, keys), "v": (d, keys), "o": (queries, d)}
    mlp = {"gate": (d, shape.d_ff), "up": (d, shape.d_ff), "down": (shape.d_ff, d)}
    layers = {f"self_attn.{n}_proj": s for n, s in attention.items()} | {
        f"mlp.{n}_proj": s for n, s in mlp.items()
    }
    biased = [shape.qkv_bias] * 3 + [shape.output_bias] + [shape.mlp_bias] * 3
    norms = ["input", "post_attention"] + ["pre_feedforward", "post_feedforward"] * (
        model.family == "gemma3_text"
    )
    return (
        {f"{n}.weight": s for n, s in layers.items()}
        | {f"{n}.bias": s[-1:] for (n, s), has in zip(layers.items(), biased, strict=True) if has}
        | {f"{n}_layernorm.weight": (d,) for n in norms}
        | {
            f"self_attn.{n}_norm.weight": (shape.head_size,)
            for n in "qk" * (model.family in ("qwen3", "gemma3_text"))
        }
    )


def tensor_shapes(model, name):
    """A vector's shape is its length alone."""
    shape, hnd = model.shape, model.family == "hnd"
    d, vocabulary = shape.width, shape.vocabulary
    if is_chat(model):
        ends = {"embed": {"tokens": (vocabulary, d)}, "head": {"head": (d, vocabulary), "norm.weight": (d,)}}
        return ends.get(name) or chat_shapes(model)
    d_ff = shape.hidden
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


def flipped(model, name):
    return model.pedersen and name != "embed"


def borrows(model, name, tensor):
    """Whether the tiles of `tokens` stand for this tensor's."""
    return model.pedersen and (name, tensor) == ("head", "head") and getattr(model.shape, "tied", False)


def tile_grid(model, stage, shape):
    lengths = (1, *shape)[-2:][:: -1 if flipped(model, stage.name) else 1]
    return [-(-length // 2**bits) for length, bits in zip(lengths, tile_bits(stage), strict=True)]


def first_tile(model, name, tensor):
    listed = [((stage.name, t.name), len(t.tiles) // 48) for stage in model.stages for t in stage.tensors]
    at = [place for place, _ in listed].index(
        ("embed", "tokens") if borrows(model, name, tensor) else (name, tensor)
    )
    return sum(count for _, count in listed[:at])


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


def is_direct(model):
    return model.version == 2 and model.family != "hnd"


def products(model, name, rows, start=0):
    """(registered matrix or None, inner size, columns)"""
    listed = [(n, *shape) for n, shape in tensor_shapes(model, name).items() if len(shape) == 2]
    if name.isdigit() and not is_direct(model):
        heads, total, at = model.shape.heads, start + rows, 1 if model.family == "gpt2" else 3
        size = model.shape.head_size if is_chat(model) else model.shape.width // heads
        listed[at:at] = [(None, -(-rows // BAND) * size, total)] * heads + [(None, total, size)] * heads
    return listed


# The proof of a stage


def sizes(model, stage, rows, start):
    """The registered matrix of each product, n_inner and n_column."""
    names, inner, columns = zip(*products(model, stage.name, rows, start), strict=True)
    v_in, v_out = tile_bits(stage)[:: -1 if flipped(model, stage.name) else 1]
    return names, variables(max(2**v_in, *inner)), variables(max(2**v_out, *columns))


def reduce_fixed(model, stage, proof, corrections, start):
    argument, rows = decode("product-argument", proof.argument), proof.statement.rows
    (names, n_inner, n_column), y, a, b = sizes(model, stage, rows, start), argument.y, argument.a, argument.b
    need(len(y) == len(a) == len(b) == len(names) and len(argument.sumcheck) == 2 * n_inner, "lengths")
    transcript = Transcript(encode("statement", proof.statement))
    r = [transcript.challenge("row") for _ in range(variables(rows))]
    c = [transcript.challenge("column") for _ in range(n_column)]
    transcript.absorb("y", packed(y))
    alpha = transcript.challenge("alpha")
    rho, last = transcript.sumcheck(batched(alpha, y), argument.sumcheck)
    need(last == batched(alpha, map(int.__mul__, a, b)), "sum-check")
    transcript.absorb("a", packed(a))
    transcript.absorb("b", packed(b))
    beta, shapes, runs = transcript.challenge("beta"), tensor_shapes(model, stage.name), []
    (down, across), (v_row, v_column) = (c, rho) if flipped(model, stage.name) else (rho, c), tile_bits(stage)
    for k, name in enumerate(filter(None, names)):
        high, wide = tile_grid(model, stage, shapes[name])
        weights = (eq(down[v_row:], i) * eq(across[v_column:], j) for i in range(high) for j in range(wide))
        runs.append((first_tile(model, stage.name, name), [pow(beta, k, P) * w % P for w in weights]))
    return SimpleNamespace(
        axes=(r, rho, c),
        values=y + a + [x for name, x in zip(names, b, strict=True) if not name],
        opening=argument.opening,
        runs=runs,
        weights=[weight for _, weights in runs for weight in weights],
        cell=across[:v_column] + down[:v_row],
        value=batched(beta, (x for name, x in zip(names, b, strict=True) if name)),
    )


def field_messages(shape, stage, rows):
    n_t, n_d, n_h, n_ff = map(variables, (rows, shape.width, shape.width // shape.heads, shape.hidden))
    return 23 * n_t + 30 * n_d + 5 * n_ff + 2 * stage.tile + 28 + shape.heads * (16 * n_t + 2 * n_h + 7)


def reduce_field(model, stage, proof, corrections, start):
    argument, rows, heads = decode("gkr-argument", proof.argument), proof.statement.rows, model.shape.heads
    need(hashed("blob", argument.corrections) == corrections, "corrections")
    need(len(argument.messages) == field_messages(model.shape, stage, rows), "lengths")
    table, clear = read_table(argument.corrections, rows, 2 + 2 * heads), vectors(model, stage)
    columns = {"c1": 0, "c2": 1, "cq": slice(2, 2 + heads), "ck": slice(2 + heads, None)}
    named = {name: [row[at] for row in table] for name, at in columns.items()}
    shapes = {name: (1, *shape)[-2:] for name, shape in tensor_shapes(model, stage.name).items()}
    statement = encode("statement", proof.statement)
    shape = SimpleNamespace(width=model.shape.width, heads=heads, d_ff=model.shape.hidden)
    verifier = field_reference.Verifier(statement, argument.messages, shape, *clear["a"], *clear["b"], named)
    try:
        (first, last), left = verifier.block(), verifier.opening(stage.tile, shapes)
    except (AssertionError, ValueError):  # a sum-check that ends wrongly, or a λ with no inverse
        raise Refused("sum-check") from None
    axes, values = (*first[:2], *last[:2]), [first[2], last[2]]
    return SimpleNamespace(axes=axes, values=values, opening=argument.opening, **vars(left))


# Each gives the point, by its axes, and the expected values. The tiles, summed with `weights`, must still
# open to `value` at `cell`.
RELATIONS = {"fixed": reduce_fixed, "field": reduce_field}


def verify_proof(model, stage, proof, corrections, start):
    left = RELATIONS[model.relation](model, stage, proof, corrections, start)
    if model.pedersen:
        need(len(left.opening) == 32, "hint")
        return left
    commitment = combination(zip(left.weights, tiles(model, stage), strict=True))
    check_opening(model.g2, commitment, left.cell, left.value, left.opening)
    return left
