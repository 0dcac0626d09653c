"""The checks between a posted segment and a step of it, on a real server."""

from dataclasses import replace

import pytest
from support.cheaters import STRANGER

from gkr_hnd.crypto.keys import key_id
from gkr_hnd.pipeline import Client
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.wire.messages import Segment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks import ending
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.message import Cause, Failure, Message, Posting, Step
from gkr_hnd.tasks.delivery import Site, handle
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role

PROMPT = "abcdef"


class Desk:
    """A generation whose segment of rows 4 and 5 is under way, after two of two rows each."""

    def __init__(self, lab):
        self.server, home = lab.server(), Home(lab.home())
        self.site, self.keys = Site(home, Broker.parse(self.server.url)), {**home.keys, "stranger": STRANGER}
        entry = self.site.ledger.get(Client(home.path).submit_prompt("hnd-tiny", PROMPT))
        self.job = Job(Signed.decode(entry.request), home.models.get(entry.model), home.trusted(Role.CLIENT))
        pasts = (bytes(32),) * len(self.job.model.blocks)
        self.segment = Segment(self.job.id, 4, self.job.given[4:], pasts, None)
        self.site.ledger.keep(entry.id, {"root": self.segment.digest()})

    def posting(self, starts=(0, 2), **changes):
        segment = Signed.by(self.keys["client"], replace(self.segment, **changes))
        return Signed.by(self.keys["client"], Posting(self.job.signed, segment, self.job.given[:4], starts))

    def deliver(
        self, posted, root=None, step=Step.RECALL, stage="embed", sender="verifier", work=None, body=b""
    ):
        request, root, recipient = (
            self.job.request,
            root or self.segment.digest(),
            self.keys[step.role].public,
        )
        self.server.redis.set(f"{key_id(request.verifier)}.public.{root.hex()}.request", posted.encode())
        message = Message(step, root, request.model, stage, request.client, request.verifier, recipient, body)
        return handle(self.site, Signed.by(self.keys[sender], message).encode(), work or (lambda _: "ran"))


@pytest.fixture(scope="module")
def shared_desk(shared_lab):
    return Desk(shared_lab)


@pytest.fixture
def desk(shared_desk):
    shared_desk.site.requests.clear()  # a worker that has checked a posting does not read it again
    return shared_desk


def test_only_the_verifier_sends_a_recall_and_only_for_embed(desk):
    assert [name for name in desk.keys if desk.deliver(desk.posting(), sender=name) == "ran"] == ["verifier"]
    assert "does not name these parties" in desk.deliver(desk.posting(), stage="0")


def test_a_generation_runs_only_as_the_segment_that_the_message_names(desk):
    assert "runs as segments, and this is none" in desk.deliver(desk.job.signed, desk.job.id)
    assert "not the message's" in desk.deliver(desk.posting(), bytes(32))
    foreign = replace(desk.segment, job=bytes(32))
    assert "not of its request" in desk.deliver(desk.posting(job=foreign.job), foreign.digest())


@pytest.mark.parametrize("starts", [(), (2,), (2, 0), (0, 2, 2), (0, 4), (0, 5)], ids=str)
def test_the_earlier_segments_start_at_row_0_and_in_order(desk, starts):
    assert "does not follow the others" in desk.deliver(desk.posting(starts))


def test_a_worker_remembers_only_a_posting_that_passed(desk):
    def starts(posted):
        return desk.deliver(desk.posting(posted), work=lambda task: str(task.starts))

    assert "does not follow the others" in starts((2, 0))
    assert starts((0, 2)) == "(0, 2)"
    assert starts((2, 0)) == "(0, 2)"


def test_a_report_on_a_segment_that_is_not_under_way_ends_nothing(desk):
    def report(cause, segment):
        posted, body = desk.posting(tokens=segment.tokens), Failure(Step.PROVE, cause, "").encode()
        return desk.deliver(posted, segment.digest(), Step.FAIL, "1", "prover", ending.fail, body)

    assert "moved on" in report(Cause.CANNOT, replace(desk.segment, tokens=desk.segment.tokens[:1]))
    assert report(Cause.PAST, desk.segment) == "asked for the past of block 1"
    assert desk.site.ledger.get(desk.job.id.hex()).open
