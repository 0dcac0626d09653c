"""Whatever a program passes to the client, it gets a result or one of our errors."""

import pickle
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from support.live_harness import INPUT, template

from gkr_hnd.pipeline import BadInput, Client, Unavailable

X = np.load(INPUT)


class OnAnotherDevice:
    def __array__(self, *arguments, **options):
        raise TypeError("copy it to the host first")


@pytest.fixture
def client(tmp_path):
    return Client(shutil.copytree(template(), tmp_path / "home"))


WRONG = [
    ("`home`", lambda c: Client(7)),
    ("`home`", lambda c: Client("a\0b")),
    ("`home`", lambda c: Client("~nobody-at-all/home")),
    ("`broker`", lambda c: Client(c._home.path, b"redis://127.0.0.1:1")),
    ("`checkpoint`", lambda c: c.register(None, "m")),
    ("`name`", lambda c: c.register("hnd-tiny", Path("m"))),
    ("`fraction_bits`", lambda c: c.register("hnd-tiny", "m", fraction_bits="20")),
    ("`relation`", lambda c: c.register("hnd-tiny", "m", relation=["fixed"])),
    ("`tile`", lambda c: c.register("hnd-tiny", "m", tile=8.5)),
    ("`progress`", lambda c: c.register("hnd-tiny", "m", progress=True)),
    ("`model`", lambda c: c.submit(None, X)),
    ("the input", lambda c: c.submit("hnd-tiny", None)),
    ("to the host first", lambda c: c.submit("hnd-tiny", OnAnotherDevice())),
    ("`corrections`", lambda c: c.submit("hnd-tiny", X, corrections=[X])),
    ("a key of corrections", lambda c: c.submit("hnd-tiny", X, corrections={1: X})),
    ("`expires_in`", lambda c: c.submit("hnd-tiny", X, expires_in=None)),
    ("must expire", lambda c: c.submit("hnd-tiny", X, expires_in=10**400)),
    ("`prompt`", lambda c: c.submit_prompt("hnd-tiny", ["a", "b"])),
    ("`prompt`", lambda c: c.submit_prompt("hnd-tiny", b"a")),
    ("`max_new_tokens`", lambda c: c.submit_prompt("hnd-tiny", "a", max_new_tokens=2.5)),
    ("`temperature`", lambda c: c.submit_prompt("hnd-tiny", "a", temperature="1")),
    ("`top_k`", lambda c: c.submit_prompt("hnd-tiny", "a", top_k=0.9)),
    ("`top_p`", lambda c: c.submit_prompt("hnd-tiny", "a", top_p=np.ones(2))),
    ("`seed`", lambda c: c.submit_prompt("hnd-tiny", "a", seed=float("nan"))),
    ("`timeout`", lambda c: c.run("hnd-tiny", X, timeout=timedelta(1))),
    ("the timeout", lambda c: c.generate("hnd-tiny", "a", timeout=-1)),
    ("`timeout`", lambda c: c.cluster(timeout="1").__enter__()),
    ("`job`", lambda c: c.result(None)),
    ("`job`", lambda c: c.status(b"abcdef")),
    ("`job`", lambda c: c.cancel(1)),
    ("`receipt`", lambda c: c.audit(None)),
    ("no-such-receipt", lambda c: c.audit(Path("no-such-receipt"))),
    ("the output", lambda c: c.audit(b"", output=[[1], [1, 2]])),
    ("the output", lambda c: c.audit(b"", output=[["a"]])),
    ("the output", lambda c: c.audit(b"", output=[[None]])),
]


def test_a_wrong_argument_is_named_and_leaves_no_job(client):
    for named, call in WRONG:
        with pytest.raises(BadInput, match=named):
            call(client)
    assert not client._ledger.counts()


def test_numpys_numbers_are_numbers(client):
    job = client.submit_prompt(
        "hnd-tiny",
        "a",
        max_new_tokens=np.int64(2),
        top_k=5.0,
        top_p=np.float32(0.5),
        seed=np.uint64(2**63 + 1),
    )
    asked = client._job(client._entry(job)).request.generation
    assert (asked.max_new_tokens, asked.decoding.top_k, asked.decoding.seed) == (2, 5, 2**63 + 1)


def test_unavailable_names_its_job_and_status_even_from_another_process(client):
    job = client.submit("hnd-tiny", X)
    with pytest.raises(Unavailable) as waited:
        client.result(job[:8], timeout=0)
    client.cancel(job)
    with pytest.raises(Unavailable) as ended:
        client.result(job, timeout=None)
    errors = [pickle.loads(pickle.dumps(caught.value)) for caught in (waited, ended)]
    assert [(error.job, error.status) for error in errors] == [(job, "queued"), (job, "cancelled")]


def test_a_run_that_times_out_can_be_resumed(client):
    with pytest.raises(Unavailable) as caught:
        client.run("hnd-tiny", X, timeout=0)
    assert client.status(caught.value.job).status == caught.value.status == "queued"


def test_an_error_about_no_job_has_none(client):
    with pytest.raises(BadInput, match="not a gkr-hnd receipt") as caught:
        client.audit(bytearray(b"no receipt"))
    assert caught.value.job is Unavailable("").job is Unavailable("").status is None


def test_a_file_of_the_home_is_our_error_and_a_callbacks_is_its_own(client):
    job = client.submit("hnd-tiny", X)
    with pytest.raises(FileNotFoundError):
        client.result(job, progress=lambda status: Path("no-such-file").read_text())
    (client._home.run / "cluster.lock").mkdir()
    with pytest.raises(BadInput, match=r"cluster\.lock"):
        client.result(job, serve=True)
