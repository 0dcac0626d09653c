"""A conversation on a terminal. Its workers stay up between turns, and each turn reuses the ones before."""

import signal
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from gkr_hnd.crypto.errors import BadInput

from ..client.client import Client
from ..client.stream import Stream
from ..formats.terminal import say, tell
from .common import Report
from .live import show
from .outcome import keep_receipt


def converse(
    report: Report,
    client: Client,
    name: str,
    start: Callable[..., Stream],
    said: list[dict[str, str]],
    receipt: Path | None,
) -> None:
    """`receipt` holds the latest answer's, which covers the whole conversation."""
    with suppress(ImportError):
        import readline  # noqa: F401  (it gives `input` editing and history)
    client._check_chat(name, said)
    interrupt, noted = signal.getsignal(signal.SIGINT), False
    tell("Every answer is verified before it is shown. Ctrl-C cancels one, and Ctrl-D ends the conversation.")
    with client._standby():
        while (message := _read()) is not None:
            turn = [*said, {"role": "user", "content": message}]
            try:
                result = show(report, partial(start, messages=turn), cancels=True)
            except (
                BadInput
            ) as error:  # the conversation may be too long for this message, but not for another
                tell(f"error: {error}")
            except KeyboardInterrupt as stopped:
                if stopped.args not in ((), (signal.SIGINT,)):
                    raise
                tell("cancelled")
                for number in (signal.SIGINT, signal.SIGTERM):  # an interrupt makes us deaf to the next
                    signal.signal(number, interrupt)
            else:
                said = [
                    *turn,
                    {"role": "assistant", "content": result.generated.text if result.generated else ""},
                ]
                keep_receipt(result, receipt, quiet=noted)
                noted = True
            report.known.pop("job", None)


def _read() -> str | None:
    try:
        while not (line := input("> ")).strip():
            pass
    except EOFError:
        say("")
        return None
    return line
