"""`gkr-hnd demo`: register, run, audit, and see a tampered receipt refused."""

import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from gkr_hnd.crypto.errors import Rejected
from gkr_hnd.protocol.audit import read_receipt, write_receipt
from gkr_hnd.protocol.wire.messages import Receipt

from ..client.client import Client
from ..formats.sample import embedded
from ..formats.sources import HND_TINY
from ..formats.terminal import say, tell
from . import progress
from .attestation import describe
from .common import Report

NAME, PROMPT = "hnd-tiny", "ROMEO:\nWhat"


def run_demo(report: Report, home: Path | None, broker: str | None) -> None:
    show = tell if report.as_json else say
    with ExitStack() as stack:
        client = Client(
            home or stack.enter_context(tempfile.TemporaryDirectory(prefix="gkr-hnd-demo-")), broker
        )
        show(f"1. Register {NAME}, a trained byte-level model with 4 blocks.")
        with progress.committing() as bar:
            show(f"   model id {client.register(HND_TINY, NAME, progress=bar)}")
        show("2. Start a Redis-protocol server, and Celery pools for prover, verifier and evaluator.")
        if not client._home.lock("cluster").taken():
            stack.enter_context(client.cluster())
        show(f"3. Run the blocks on the embedding of {PROMPT!r}.")
        started = time.monotonic()
        result = client.result(client.submit(NAME, embedded(PROMPT)), progress=progress.by_block())
        show(f"   accepted in {time.monotonic() - started:.2f} s; receipt of {len(result.receipt):,} bytes")
        show(f"4. Audit the receipt: {describe(client.audit(result.receipt, output=result.output))}")
        show(f"5. Generate text from {PROMPT!r}, with embedding, head and every choice of token verified.")
        text = client.generate(NAME, PROMPT, max_new_tokens=64)
        show(f"   {describe(client.audit(text.receipt))}")
        show("6. Change one bit of a proof in the first receipt, and audit it again.")
        try:
            client.audit(_tampered(result.receipt))
        except Rejected as error:
            report.done(f"   refused, for {error}", job=result.job, status="accepted", tampered="rejected")
        else:
            raise RuntimeError("a tampered receipt passed the audit")


def _tampered(receipt: bytes) -> bytes:
    signed = read_receipt(receipt)
    decision = Receipt.decode(signed.body).parts[0].decisions[1].body
    body = bytearray(signed.body)
    body[body.index(decision) + len(decision) // 4] ^= 1
    return write_receipt(replace(signed, body=bytes(body)))
