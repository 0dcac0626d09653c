"""A prompt or a conversation, from arguments, a file or standard input."""

import logging
import os
import select
import stat
import sys
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES
from gkr_hnd.workers.home.text import read_json, read_text
from gkr_hnd.workers.home.unicode import decode_text

from .streams import is_stdin, source

log = logging.getLogger("gkr_hnd")

_MAX_MESSAGES_BYTES = 8 * MAX_PROMPT_BYTES  # JSON may escape every character


def read_prompt(text: str | None, path: Path | None) -> str:
    if text is not None and path:
        raise BadInput("give the prompt or --prompt-file, not both")
    if (path and not is_stdin(path)) or text not in (None, "-"):
        # Left unread, and no error: in a shell loop, standard input holds the loop's next lines.
        if _is_piped():
            log.warning("standard input is not part of the prompt; to use it, give no other prompt")
        return read_text(path, MAX_PROMPT_BYTES) if path else text or ""
    if not sys.stdin or (sys.stdin.isatty() and not (text or path)):
        raise BadInput("give a prompt: as an argument, with --prompt-file, or on standard input")
    if len(data := sys.stdin.buffer.read(MAX_PROMPT_BYTES + 1)) > MAX_PROMPT_BYTES:
        raise BadInput(f"the prompt on standard input has more than {MAX_PROMPT_BYTES:,} bytes, the limit")
    return decode_text(data, "standard input")


def read_conversation(system: str | None, path: Path | None) -> list[dict[str, str]]:
    from gkr_hnd.workers.language.messages import read_messages

    said = []
    if path:
        with source(path, _MAX_MESSAGES_BYTES) as file:
            listed = read_json(file, _MAX_MESSAGES_BYTES)
        try:
            said = read_messages(listed) if listed != [] else []
        except BadInput as error:
            raise BadInput(f"{path}: {error}") from None
    if system is None:
        return said
    if said and said[0]["role"] == "system":
        raise BadInput(f"{path} begins with a system message already; leave out --system")
    return [{"role": "system", "content": system}, *said]


def _is_piped() -> bool:
    """Whether standard input has data, or is a pipe that may yet bring some. Reads nothing."""
    try:
        status = os.fstat(descriptor := sys.stdin.fileno())
    except (AttributeError, OSError, ValueError):  # closed, or replaced by the host program
        return False
    if stat.S_ISREG(status.st_mode):
        return status.st_size > os.lseek(descriptor, 0, os.SEEK_CUR)
    (poll := select.poll()).register(descriptor, select.POLLIN)
    events = dict(poll.poll(0)).get(descriptor, 0)
    if stat.S_ISFIFO(status.st_mode):
        return events != select.POLLHUP
    return stat.S_ISSOCK(status.st_mode) and events == select.POLLIN
