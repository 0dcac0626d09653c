"""The checks of a registration in docs/format.md."""

import math
import re
from itertools import accumulate, pairwise

from second_commitments import DOMAIN, PEDERSEN, point
from second_encoding import PAGE, cut, decode, digest, hashed, le, need, opened, signed_file
from second_proof import borrows, is_chat, tensor_shapes, tile_grid, tiles, vectors

RULES = re.search(r"`numeric_rules` is `(\S+)`", PAGE)[1]
KNOWN = [
    (relation, scheme, family)
    for relation, scheme, families in re.findall(r"^ +\| `(\w+)` \| `(\S+/1)` \| (.*) \|$", PAGE, re.M)
    for family in re.findall(r"\w+", families)
]
GPT2_ACTIVATIONS = "gelu_new", "gelu_pytorch_tanh", "gelu_fast", "gelu", "relu"
CHAT_ACTIVATIONS = "silu", "gelu_pytorch_tanh", "gelu", "relu"
MAX_REGISTRATION = 2**28


def fits(model):
    shape = model.shape
    if model.family == "hnd":
        return shape.width % shape.heads == 0 and bool(shape.vocabulary) == bool(shape.context)
    if not shape.vocabulary or not shape.context:
        return False
    if not is_chat(model):
        return shape.width % shape.heads == 0 and shape.activation in GPT2_ACTIVATIONS
    rotaries = shape.rotary, getattr(shape, "local_rotary", shape.rotary)
    return (
        shape.heads % shape.groups == 0
        and shape.heads * shape.head_size <= 65_536
        and all(2 * len(rotary.frequencies) == shape.head_size for rotary in rotaries)
        and len(shape.windows) == shape.blocks
        and shape.activation in CHAT_ACTIVATIONS
    )


def read_pieces(data, most):
    if not data:
        return []
    count = int.from_bytes(data[:4], "little")
    need(1 <= count <= most and len(data) >= 4 + 2 * count, "pieces")
    lengths = (int.from_bytes(length, "little") for length in cut(data[4 : 4 + 2 * count], 2))
    offsets = list(accumulate(lengths, initial=4 + 2 * count))
    need(offsets[-1] == len(data), "pieces")
    return [data[start:end] for start, end in pairwise(offsets)]


def check_stage(model, stage):
    shapes = tensor_shapes(model, stage.name)
    need([tensor.name for tensor in stage.tensors] == list(shapes), "tensors")
    if model.pedersen:
        need(stage.tile == model.stages[0].tile, "one v")
        need(
            (model.parameters, model.g2) == (hashed("generators", DOMAIN, le(model.stages[0].tile, 1)), b""),
            "generators",
        )
    else:
        need(len(model.g2) >= 96 * stage.tile, "g2")
    for tensor, lengths in zip(stage.tensors, shapes.values(), strict=True):
        bare = borrows(model, stage.name, tensor.name) or (model.pedersen and len(lengths) == 1)
        need(len(tensor.tiles) == (0 if bare else 48 * math.prod(tile_grid(model, stage, lengths))), "tiles")
        need(bool(tensor.clear) == (len(lengths) == 1), "clear")


def open_model(data):
    """Steps 1 to 6."""
    signed = signed_file("registration", data, MAX_REGISTRATION)
    model = opened("registration", signed, [signed.key])
    model.pedersen = model.scheme == PEDERSEN
    need(model.numeric_rules == RULES and (model.relation, model.scheme, model.family) in KNOWN, "rules")
    if model.version == 1:
        need(model.registrar == signed.key, "registrar")
        need(not model.pedersen, "rules")
    model.id, model.registrar = digest("registration", model), signed.key
    model.shape = shape = decode(model.family, model.architecture)
    need(fits(model), "dimensions")
    model.blocks = [str(index) for index in range(shape.blocks)]
    names = ["embed", *model.blocks, "head"] if shape.vocabulary else model.blocks
    need([stage.name for stage in model.stages] == names, "stages")
    for stage in model.stages:
        check_stage(model, stage)
    model.ends, model.pieces = [model.end_of_text], []
    if model.version == 2:
        need(bool(model.language) == bool(shape.vocabulary), "language")
        if model.language:
            model.ends, model.pieces = (
                model.language.ends,
                read_pieces(model.language.pieces, shape.vocabulary),
            )
    model.choosable = len(model.pieces) or shape.vocabulary
    return model


def all_tiles(model):
    return [
        point(tile) for stage in model.stages for tensor in stage.tensors for tile in cut(tensor.tiles, 48)
    ]


def check_use(model, stages):
    """Steps 7 to 9. Reading a point or a vector validates it."""
    for stage in stages:
        vectors(model, stage)
    if model.pedersen:
        all_tiles(model)
        return
    for data in cut(model.g2, 96):
        point(data)
    for stage in stages:
        tiles(model, stage)
