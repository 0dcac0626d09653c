"""What segments give: long prompts in bounded memory, cheap turns, and text that streams."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.presence import Monitor

from ..client.results import Result
from .generation import Talker, cold_starts, command_overhead, together
from .jobs import cluster
from .timing import Figures, Stopwatch, summary

_TURN, _HISTORY, _CONTEXT, _LONG, _STREAMED = 20, 1200, 2000, 4000, 200  # tokens


def measure(talker: Talker, runs: int) -> Figures:
    with cluster(talker.home):
        for _ in range(3):
            talker.generate()
        figures = {
            "four_at_once_seconds": round(together(talker, 4), 2),
            "command_overhead_seconds": command_overhead(talker, 2 * runs + 1),
            "streaming": _streaming(talker, runs),
            "turn": _turn(talker, runs),
            **_long(talker),
        }
    return figures | {"cold_seconds": cold_starts(talker)}


def _streaming(talker: Talker, runs: int) -> Figures:
    watch = Stopwatch()

    def stream(prompt: str) -> tuple[float, Result]:
        started, pieces = (
            time.perf_counter(),
            talker.client.stream(talker.name, prompt=prompt, max_new_tokens=_STREAMED),
        )
        first, *_ = (time.perf_counter() - started for _ in pieces)
        return first, pieces.result

    for _ in range(runs):
        watch.laps["whole"].append(talker.generate(_STREAMED)[0])
        seconds, (first, _) = talker.timed(stream, lambda answer: len(answer[1].output) == _STREAMED)
        watch.laps["streamed"].append(seconds)
        watch.laps["first"].append(first)
    return {kind: summary(laps) for kind, laps in watch.laps.items()}


def _turn(talker: Talker, runs: int) -> Figures:
    """Each run is another turn on the same history."""
    _, first = talker.generate(_TURN, _HISTORY - _TURN)
    history, watch = _text(first), Stopwatch()
    for _ in range(runs):
        watch.laps["no_history"].append(talker.generate(_TURN, _TURN)[0])
        seconds, turn = _go_on(talker, history, _TURN, _TURN)
        watch.laps["after_history"].append(seconds)
    return {
        "seconds": {kind: summary(laps) for kind, laps in watch.laps.items()},
        "reused_tokens": turn.reused_tokens,
        "witness_bytes": {"first": first.witness_bytes, "turn": turn.witness_bytes},
        "receipt_bytes": len(turn.receipt),
    }


def _long(talker: Talker) -> Figures:
    _, short = talker.generate(1, 100)
    with _redis_peak(talker) as peak:
        first_half, context = talker.generate(1, _CONTEXT)
        seconds, long = talker.generate(1, _LONG)
    answering, _ = _go_on(talker, _text(context), 10, 200)
    witness = {100: short, _CONTEXT: context, _LONG: long}
    return {
        "witness_bytes_a_token": {
            tokens: result.witness_bytes // tokens for tokens, result in witness.items()
        },
        "prompt_seconds": {_CONTEXT: round(first_half, 1), _LONG: round(seconds, 1)},
        "redis_peak_bytes": peak[0],
        "tokens_a_second_after_2000": round(200 / answering, 1),
    }


def _go_on(talker: Talker, history: str, more: int, new: int) -> tuple[float, Result]:
    return talker.timed(
        lambda prompt: talker.client.generate(talker.name, f"{history} {prompt}", max_new_tokens=new),
        lambda result: len(result.output) == new,
        more,
    )


def _text(result: Result) -> str:
    return result.generated.prompt + result.generated.text if result.generated else ""


@contextmanager
def _redis_peak(talker: Talker) -> Iterator[list[int]]:
    monitor, peak, done = Monitor(Broker.of(talker.home)), [0], threading.Event()

    def sample() -> None:
        while not done.wait(0.05):
            peak[0] = max(peak[0], monitor.memory().used)

    (thread := threading.Thread(target=sample)).start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()
