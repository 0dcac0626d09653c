"""Verified text from gpt2, beside the time that transformers takes without verifying."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import psutil

from gkr_hnd.workers.home.home import Home

from ..client.client import Client
from .jobs import command, memory
from .timing import Figures, Stopwatch, summary

CHECKPOINT = "openai-community/gpt2"
PROMPT = "The history of cryptography is a long contest between those who make ciphers and"  # 16 tokens
_RUNS = 3

# PyTorch is no dependency of ours, so it runs in a process of its own, if it is installed.
_TRANSFORMERS = """
import json, sys, time, transformers
folder, prompt, count, runs = sys.argv[1:]
model = transformers.AutoModelForCausalLM.from_pretrained(folder)
tokens = transformers.AutoTokenizer.from_pretrained(folder)(prompt, return_tensors="pt")
laps = []
for _ in range(int(runs) + 1):
    started = time.perf_counter()
    model.generate(**tokens, max_new_tokens=int(count), do_sample=False)
    laps.append(time.perf_counter() - started)
print(json.dumps(laps[1:]))
"""


def measure(home: Home, up: psutil.Process, name: str, count: int) -> Figures:
    client, watch = Client(home.path), Stopwatch()
    with memory(up) as peaks:  # sampling costs time, so these runs only warm the cluster
        for _ in range(2):
            client.audit(client.generate(name, PROMPT, max_new_tokens=count).receipt)
    for _ in range(_RUNS):
        with watch("client"):
            result = client.generate(name, PROMPT, max_new_tokens=count)
        with watch("command"):
            command(home, "generate", name, PROMPT, "--max-new-tokens", count)
        with watch("verifier"):  # an audit is the verifier's whole work again
            attested = client.audit(result.receipt)
    return {
        "prompt_tokens": attested.rows - len(result.output) + 1,
        "new_tokens": len(result.output),
        "seconds": {kind: summary(laps) for kind, laps in watch.laps.items()},
        "receipt_bytes": len(result.receipt),
        "peak_bytes": peaks,
    }


def unverified(folder: Path, count: int) -> Figures | None:
    if not all(map(importlib.util.find_spec, ("torch", "transformers"))):
        return None
    words = [sys.executable, "-P", "-c", _TRANSFORMERS, str(folder), PROMPT, str(count), str(_RUNS)]
    done = subprocess.run(words, capture_output=True, check=False)
    return None if done.returncode else summary(json.loads(done.stdout.splitlines()[-1]))
