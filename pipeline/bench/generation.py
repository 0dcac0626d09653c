"""Verified text from a real model on a warm cluster, beside the peers that do not verify."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import psutil

from gkr_hnd.workers.home.home import Home

from ..client.client import Client
from ..client.results import JobStatus, Result
from .jobs import cluster, command, memory
from .peers import Peer
from .prompts import fresh
from .timing import Figures, Stopwatch, summary

PROMPT, NEW = 40, 64  # tokens
_ROLES = ("prover", "evaluator", "verifier")

T = TypeVar("T")


class Talker:
    """Asks until an answer has all its tokens: one that meets an end token sooner would flatter us."""

    def __init__(self, home: Home, name: str):
        self.home, self.name, self.client = home, name, Client(home.path)
        self.model = home.models.find(name)

    def prompt(self, tokens: int = PROMPT) -> str:
        return fresh(self.home, self.model, tokens)

    def timed(
        self, ask: Callable[[str], T], whole: Callable[[T], bool], tokens: int = PROMPT
    ) -> tuple[float, T]:
        for _ in range(20):
            prompt, started = self.prompt(tokens), time.perf_counter()
            if whole(answer := ask(prompt)):
                return time.perf_counter() - started, answer
        raise RuntimeError("the model keeps ending its answers early")

    def generate(self, new: int = NEW, tokens: int = PROMPT) -> tuple[float, Result]:
        return self.timed(
            lambda prompt: self.client.generate(self.name, prompt, max_new_tokens=new, timeout=None),
            lambda result: len(result.output) == new,
            tokens,
        )


def measure(home: Home, name: str, folder: Path, runs: int, new: int = NEW) -> Figures:
    talker, watch, spent = Talker(home, name), Stopwatch(), Stopwatch()
    llamacpp, pytorch = (Peer(peer, folder, PROMPT, new) for peer in ("llamacpp", "pytorch"))
    is_llama = talker.model.family.tag == "llama"
    # llama.cpp takes turns with us: both wait for memory, whose speed changes by the minute on a shared host.
    with llamacpp.started() if is_llama else nullcontext(lambda: None) as their_turn, cluster(home) as up:
        with memory(up, 0.5) as peaks:  # sampling costs time, so these runs only warm each process
            for _ in range(3):
                talker.generate(new)
        for _ in range(runs):
            with _processor_time(up) as used:
                seconds, result = talker.generate(new)
            their_turn()
            watch.laps["client"].append(seconds)
            for part, amount in used.items():
                spent.laps[part].append(amount)
            words = ["--max-new-tokens", new, "--json", "--receipt", receipt := home.run / "receipt"]
            seconds, _ = talker.timed(
                lambda prompt: command(home, "generate", name, prompt, *words),  # noqa: B023
                lambda printed: '"ended_by": "length"' in printed,
            )
            watch.laps["command"].append(seconds)
            with watch("verifier"):  # an audit is the verifier's whole work again
                talker.client.audit(result.receipt)
        phases = _phases(talker, new)
    # As a stranger audits: with no home, and so with nothing in a cache.
    command(home, "export", name, "--role", "client", "--output", bundle := home.run / "bundle")
    identity = command(home, "identity").strip()
    for _ in range(runs):
        with watch("audit"):
            command(None, "audit", receipt, "--model", bundle, "--trust", identity)
    with pytorch.started() as their_turn:  # alone, since float32 may need all the memory
        for _ in range(runs):
            their_turn()
    others = ({"llamacpp": llamacpp.figures()} if is_llama else {}) | {"pytorch": pytorch.figures()}
    return {
        "prompt_tokens": PROMPT,
        "new_tokens": new,
        "seconds": {kind: summary(laps) for kind, laps in watch.laps.items()},
        "phase_seconds": phases,
        "processor_seconds": {part: summary(laps) for part, laps in spent.laps.items()},
        "peers": others,
        "transformers": others["pytorch"] and others["pytorch"]["seconds"],
        "receipt_bytes": len(result.receipt),
        "witness_bytes": result.witness_bytes,
        "peak_bytes": peaks,
    }


def _phases(talker: Talker, new: int) -> Figures:
    """Of one more run: until the first block is checked, then until the last is, then until the result."""
    moments: list[float] = []

    def note(status: JobStatus) -> None:
        pending = list(status.blocks.values()).count("pending")
        reached = 1 + (pending < len(status.blocks)) + (not pending)
        moments.extend([time.perf_counter()] * (reached - len(moments)))

    def ask(prompt: str) -> Result:
        moments[:] = [time.perf_counter()]
        job = talker.client.submit_prompt(talker.name, prompt, max_new_tokens=new)
        return talker.client.result(job, timeout=None, progress=note)

    talker.timed(ask, lambda result: len(result.output) == new)
    spans = (round(end - start, 2) for start, end in pairwise([*moments, time.perf_counter()]))
    return dict(zip(("draft", "blocks", "opening"), spans, strict=True))


def command_overhead(talker: Talker, pairs: int) -> Figures:
    """What `gkr-hnd chat` takes beyond `Client.chat`. Short answers add little noise."""
    watch = Stopwatch()
    for _ in range(pairs):
        with watch("client"):
            talker.client.chat(talker.name, [{"role": "user", "content": talker.prompt()}], max_new_tokens=1)
        with watch("command"):
            command(talker.home, "chat", talker.name, talker.prompt(), "--max-new-tokens", 1)
    return summary([b - a for a, b in zip(watch.laps["client"], watch.laps["command"], strict=True)])


def together(talker: Talker, count: int) -> float:
    """Seconds until so many answers, asked for at once, are all there."""
    with ThreadPoolExecutor(count) as pool:
        return max(seconds for seconds, _ in pool.map(lambda _: talker.generate(), range(count)))


def cold_starts(talker: Talker) -> Figures:
    """One command with no cluster running: before any kernel is compiled, and after."""
    watch = Stopwatch()
    with tempfile.TemporaryDirectory() as kernels:
        for state in ("compiling", "compiled"):
            with watch(state):
                words = "generate", talker.name, talker.prompt(), "--max-new-tokens", NEW
                command(talker.home, *words, environment={**os.environ, "NUMBA_CACHE_DIR": kernels})
    return {state: round(seconds, 2) for state, (seconds,) in watch.laps.items()}


@contextmanager
def _processor_time(up: psutil.Process) -> Iterator[dict[str, float]]:
    """Seconds by pool. The verifier's runs `compose` too, and `client` is this process and the dispatcher."""
    before, used = _times(up), dict[str, float]()
    yield used
    used.update({part: seconds - before[part] for part, seconds in _times(up).items()})


def _times(up: psutil.Process) -> dict[str, float]:
    times = dict.fromkeys((*_ROLES, "server"), 0.0) | {
        "client": time.process_time() + sum(up.cpu_times()[:2])
    }
    for process in up.children(recursive=True):
        with suppress(psutil.Error):
            words = " ".join(process.cmdline())
            part = next((role for role in _ROLES if f".queue.{role}." in words), "server")
            times[part] += sum(process.cpu_times()[:2])
    return times
