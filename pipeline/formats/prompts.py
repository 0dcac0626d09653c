"""A prompt, from an argument, a file or standard input."""

import sys
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES
from gkr_hnd.workers.home.text import read_text
from gkr_hnd.workers.home.unicode import decode_text


def read_prompt(text: str | None, path: Path | None) -> str:
    if text is not None and path:
        raise BadInput("give the prompt or --prompt-file, not both")
    if path and str(path) != "-":
        return read_text(path, MAX_PROMPT_BYTES)
    if text is not None and text != "-":
        return text
    if not sys.stdin or (sys.stdin.isatty() and not (text or path)):
        raise BadInput("give a prompt: as an argument, with --prompt-file, or on standard input")
    if len(data := sys.stdin.buffer.read(MAX_PROMPT_BYTES + 1)) > MAX_PROMPT_BYTES:
        raise BadInput(f"the prompt on standard input has more than {MAX_PROMPT_BYTES:,} bytes, the limit")
    return decode_text(data, "standard input")
