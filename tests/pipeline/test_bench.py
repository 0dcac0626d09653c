"""The benchmark measures what it says. No test here depends on a time."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support.generating import gpt2_parties
from support.parties import Parties, random_input

from gkr_hnd.pipeline.bench import plot, projection
from gkr_hnd.pipeline.bench.replay import replay


def bench(*words):
    command = [sys.executable, "-P", "-m", "gkr_hnd.pipeline.cli", "bench", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("make", [Parties.random, gpt2_parties], ids=["hnd", "gpt2"])
def test_the_replay_computes_the_block_that_is_proved(make):
    parties = make()
    family, scale = parties.model.family, 2**20
    x = random_input(family)
    _, y = parties.run(parties.order(x))
    for block in parties.model.blocks:
        weights = {name: matrix.values / scale for name, matrix in parties.matrices[block].items()}
        x = replay(family, weights, x)
    assert np.linalg.norm(x - y) < 1e-4 * np.linalg.norm(y)


def test_the_papers_experiments_give_tables_and_json(tmp_path):
    done = bench("precision", "sizes", "--output", tmp_path / "figures.json")
    assert "| fraction bits |" in done.stdout, done.stderr
    figures = json.loads((tmp_path / "figures.json").read_text())
    q16, q20, q24 = figures["precision"]["rows"]
    assert q16["chained"] > 8 * q20["chained"] > 64 * q24["chained"] > 0
    assert [row["accumulator_bits"] for row in (q16, q20, q24)] == [40, 48, 56]
    short, *_, long = figures["sizes"]["rows"]
    assert long["witness"] > 16 * short["witness"]
    assert long["proof"] < 1.01 * short["proof"]
    assert figures["machine"]["blas"][0]["internal_api"]


@pytest.mark.parametrize(
    ("words", "cause"), [(["nothing"], "is not a section"), (["sizes", "--plot", "p.png"], "hnd-32m")]
)
def test_bad_usage_is_refused_before_anything_is_measured(words, cause):
    done = bench(*words)
    assert (done.returncode, cause in done.stderr, "measuring" in done.stderr) == (2, True, False)


def test_a_crossing_lies_on_the_logarithmic_line():
    assert list(plot.crossings([8, 32, 128], [8, 2, 0.5])) == [pytest.approx(64)]
    assert not list(plot.crossings([8, 32], [3, 2]))


def test_the_projection_names_the_link_only_where_it_is_slowest():
    steps = dict.fromkeys(("execute", "publish", "prove", "verify", "evaluate", "settle"), 0.02)
    block = {"tokens": 512, "steps": steps, "bytes": {"witness": 12_500_000, "boundary": 0, "notes": 0}}
    rows = projection.project({"model": {"layers": 10, "blocks": [block]}}, overhead=0)["rows"]
    limits = {row["gigabits"]: (row["throughput_limit"], row["jobs_a_second"]) for row in rows}
    assert limits == {1: ("the Redis link", 1), 10: ("the verifier", 5)}
