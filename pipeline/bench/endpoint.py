"""What `serve` adds to the client's time, how it takes a crowd, and whether its memory grows."""

import http.client
import json
import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any, NamedTuple, cast
from urllib.parse import urlsplit

import psutil

from gkr_hnd.crypto.errors import Unavailable
from gkr_hnd.workers.home.home import Home

from ..client.client import Client
from ..client.results import Generated
from .jobs import COMMAND
from .timing import Figures, Stopwatch, summary

_TOKENS, _CROWD, _PROMPTS = 4, 32, ("The", "A long", "Once", "When I")


class _Served(NamedTuple):
    process: psutil.Process
    address: str
    model: str

    def fetch(self, path: str, body: object = None) -> tuple[int, Any]:
        with closing(http.client.HTTPConnection(self.address, timeout=600)) as connection:
            connection.request("POST" if body else "GET", path, json.dumps(body) if body else None)
            response = connection.getresponse()
            return response.status, json.load(response)

    def complete(self, prompt: str) -> str | None:
        """None for a 429."""
        asked = {"model": self.model, "prompt": prompt, "max_tokens": _TOKENS, "temperature": 0}
        status, body = self.fetch("/v1/completions", asked)
        if status not in (200, 429):
            raise Unavailable(f"`gkr-hnd serve` answered {status} in the benchmark: {body}")
        return body["choices"][0]["text"] if status == 200 else None


def measure(home: Home, name: str, pairs: int = 100, requests: int = 500) -> Figures:
    """`overhead`, `crowd` and `memory`. The model should be tiny, or its time drowns the server's."""
    client = Client(home.path)
    with _serving(home, name) as served:
        right = {prompt: _generate(client, name, prompt) for prompt in _PROMPTS}
        served.complete(_PROMPTS[0])
        return {
            "overhead": _overhead(client, served, pairs),
            "crowd": _crowd(served, right),
            "memory": _memory(served, requests),
        }


@contextmanager
def _serving(home: Home, name: str) -> Iterator[_Served]:
    with subprocess.Popen(
        [*COMMAND, "serve", name, "--port", "0", "--json", "--home", home.path],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"GKR_HND_API_KEY": ""},
    ) as serve:
        try:
            said = json.loads((serve.stdout and serve.stdout.readline()) or "{}")
            if "url" not in said:
                raise Unavailable(f"`gkr-hnd serve` did not start in the benchmark: {said.get('error')}")
            yield _Served(psutil.Process(serve.pid), urlsplit(said["url"]).netloc, name)
        finally:
            serve.terminate()


def _generate(client: Client, name: str, prompt: str) -> str:
    return cast(Generated, client.generate(name, prompt, max_new_tokens=_TOKENS).generated).text


def _overhead(client: Client, served: _Served, pairs: int) -> Figures:
    """The same job on the same pools, by turns."""
    watch = Stopwatch()
    for _ in range(pairs):
        with watch("client"):
            _generate(client, served.model, _PROMPTS[0])
        with watch("endpoint"):
            served.complete(_PROMPTS[0])
    added = statistics.median(watch.laps["endpoint"]) - statistics.median(watch.laps["client"])
    return {"added_seconds": round(added, 6)} | {kind: summary(laps) for kind, laps in watch.laps.items()}


def _crowd(served: _Served, right: dict[str, str]) -> Figures:
    prompts, watch, unhealthy = [_PROMPTS[n % len(_PROMPTS)] for n in range(_CROWD)], Stopwatch(), 0
    with watch("all"), ThreadPoolExecutor(_CROWD) as threads:
        asked = [threads.submit(served.complete, prompt) for prompt in prompts]
        while not (watch.laps["health"] and all(each.done() for each in asked)):
            with watch("health"):
                unhealthy += served.fetch("/health")[0] != 200
            time.sleep(0.05)
    texts = [each.result() for each in asked]
    return {
        "requests": _CROWD,
        "right": sum(text == right[prompt] for text, prompt in zip(texts, prompts, strict=True)),
        "refused": texts.count(None),
        "seconds": round(watch.laps["all"][0], 3),
        "health_seconds": summary(watch.laps["health"]),
        "health_failures": unhealthy,
    }


def _memory(served: _Served, requests: int) -> Figures:
    """The server's resident bytes, at first and after each fifth of the requests. No prompt comes twice."""
    resident, fifth = [served.process.memory_info().rss], requests // 5
    with ThreadPoolExecutor(4) as threads:
        for part in range(5):
            list(threads.map(served.complete, (f"{part}.{n}" for n in range(fifth))))
            resident.append(served.process.memory_info().rss)
    return {"requests": 5 * fifth, "resident_bytes": resident, "growth_bytes": resident[-1] - resident[0]}
