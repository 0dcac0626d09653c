"""A job begins with an earlier one's segments only if they are of its own model, parties and text."""

from dataclasses import replace

import pytest
from support.cheaters import STRANGER, resigned
from support.segments import World, believing

from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.progress import Progress, Reusable
from gkr_hnd.workers.home.shelf import Shelf

PROMPT = (1, 2, 3, 4, 5)


class Kept:
    """A shelf on which a job left two rows, then four, and then all five with the token that it chose."""

    def __init__(self, folder, world, job, pieces):
        self.world, self.job, self.shelf = world, job, Shelf(folder, megabytes=10)
        self.text, self.progresses = pieces[-1].known, [world.compose(job, pieces[:n]) for n in (1, 2, 3)]
        self.offer(job, world.keys["verifier"])
        self.files = sorted(folder.glob("cache/clients/*/segments/*"))

    def offer(self, job, key):
        for progress in self.progresses:
            reuse.offer(self.shelf, key, job, progress)

    def later(self, prompt=PROMPT, **changes):
        job = self.world.job(prompt, 1)
        return believing(job, request=replace(job.request, **changes))

    def reused(self, *prompt, **changes):
        return reuse.begin(self.shelf, self.later(*prompt, **changes)).usage.reused


@pytest.fixture(scope="module")
def earlier():
    world = World()
    return world, (job := world.job(PROMPT, 1)), world.cut(job, 2, 2, (1, 1))


@pytest.fixture
def kept(earlier, tmp_path):
    return Kept(tmp_path, *earlier)


def test_the_longest_start_that_leaves_a_token_to_read(kept):
    other = (*PROMPT, kept.text[-1] ^ 1)
    expected = {kept.text: 5, other: 4, PROMPT: 4, PROMPT[:4]: 2, (1, 2, 9, 4, 5): 2, (9, *PROMPT[1:]): 0}
    assert {prompt: kept.reused(prompt) for prompt in expected} == expected


def test_the_job_goes_on_from_there_to_a_receipt_that_audits(kept):
    world, order = kept.world, kept.world.order((*kept.text, 7), 2)
    receipt, _ = world.run(order, reuse.begin(kept.shelf, order.job))
    assert world.audit(receipt).chain.tokens == world.finish(order).course.new


def test_another_model_prover_or_evaluator_starts_afresh(kept):
    *rest, last = kept.job.request.assignments
    for stage in replace(last, prover=STRANGER.public), replace(last, evaluators=(STRANGER.public,)):
        assert kept.reused(assignments=(*rest, stage)) == 0
    assert kept.reused(model=bytes(32)) == 0


def test_another_clients_files_moved_into_this_ones_folder(kept):
    folder = kept.files[0].parent.parent
    folder.rename(folder.with_name(STRANGER.public.hex()))
    assert kept.reused(client=STRANGER.public) == 0


def test_two_verifiers_of_one_client_each_keep_their_own(kept):
    assert kept.reused(verifier=STRANGER.public) == 0
    kept.offer(kept.later(verifier=STRANGER.public), STRANGER)
    assert kept.reused() == kept.reused(verifier=STRANGER.public) == 4


@pytest.mark.parametrize("lie", ["cut short", "signed by a stranger", "another text's"])
def test_a_false_file_is_passed_over(kept, lie):
    file = kept.files[1]
    false = {
        "cut short": file.read_bytes()[:-1],
        "signed by a stranger": resigned(STRANGER, Reusable, Signed.decode(file.read_bytes())).encode(),
        "another text's": kept.files[2].read_bytes(),
    }
    file.write_bytes(false[lie])
    assert kept.reused() == 2


def test_a_file_of_no_rows_or_with_no_number_is_passed_over(kept):
    job = kept.later((9, 9))
    name = reuse._name(job, job.given, 0, True)
    signed = Signed.by(kept.world.keys["verifier"], Reusable(name, kept.progresses[0]))
    for each in name, ".partial":
        kept.files[0].with_name(each).write_bytes(signed.encode())
    assert reuse.begin(kept.shelf, job) == Progress()


def test_segments_that_would_fill_the_receipt_are_passed_over(kept, monkeypatch):
    monkeypatch.setattr(reuse, "MAX_RECEIPT_BYTES", 2 * kept.files[1].stat().st_size)
    assert kept.reused() == 2
