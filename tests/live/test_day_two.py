"""A running cluster is found, read and stopped from another terminal."""

import numpy as np
import pytest
from support.live_harness import INPUT, PATIENCE, wait_for
from support.live_tools import child_of, places

from gkr_hnd.pipeline import BadInput, Client


def test_status_logs_remove_and_down(lab):
    up, client = lab.up(home := lab.home()), Client(home)
    status = lab.cli("status").out
    assert all(words in status for words in (str(home), f"process {up.pid} (gkr-hnd up)", "cluster.log"))
    text = client.generate("hnd-tiny", "ROMEO:\n", max_new_tokens=2, timeout=PATIENCE)
    child_of(up, "evaluator.").kill()
    wait_for(lambda: "the evaluator pool ended" in up.err, "the restart")

    client.remove("hnd-tiny")
    client.prune()
    assert Client(home).audit(text.receipt).generated == text.generated
    assert Client(home).result(text.job).receipt == text.receipt
    assert [block for _, block, _, _ in places(home)] == ["compose"]

    assert [each["pid"] for each in lab.cli("down", "--json").json["stopped"]] == [up.pid]
    assert up.finish().code == 0
    lab.check_nothing_left()
    assert client.down() == []
    assert "the evaluator pool ended" in lab.cli("logs").out


def test_down_spares_a_program_that_runs_a_cluster(lab):
    client = Client(lab.home())
    with client.cluster(timeout=PATIENCE):
        with pytest.raises(BadInput, match="a Python program"):
            client.down()
        assert client.run("hnd-tiny", np.load(INPUT), timeout=PATIENCE).receipt
    assert client.down() == []
