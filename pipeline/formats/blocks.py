"""A list of blocks, as users type it."""

import re

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import EMBED, HEAD, Model


def parse_blocks(model: Model, text: str | None) -> list[str]:
    """`0-3,7`. The embedding goes with the first block and the head with the last, or by name."""
    if text is None:
        return list(model.stages)
    chosen: set[str] = set()
    for part in map(str.strip, text.split(",")):
        found = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part)
        if found and int(found[1]) <= int(found[2] or found[1]) < len(model.blocks):
            blocks = model.blocks[int(found[1]) : int(found[2] or found[1]) + 1]
            chosen |= {
                *blocks,
                *[EMBED] * (model.blocks[0] in blocks),
                *[HEAD] * (model.blocks[-1] in blocks),
            }
        elif part in model.stages:
            chosen.add(part)
        else:
            raise BadInput(
                f"{part!r:.40} is not a block of this model, whose blocks are 0-{len(model.blocks) - 1}"
            )
    return [name for name in model.stages if name in chosen]
