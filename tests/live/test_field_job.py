"""The field relation from the command line, on real workers."""

import json

import pytest
from support.live_harness import CORRECTIONS, INPUT, TESTS


@pytest.fixture(scope="module")
def lab(shared_lab):
    registered = shared_lab.cli("register", "hnd-tiny", "--name", "exact", "--relation", "field", "--json")
    assert len(registered.json["model_id"]) == 64
    return shared_lab


def test_run_status_and_audit(lab):
    words = ["--input", INPUT, "--corrections", CORRECTIONS, "--output", "y.json", "--receipt", "receipt"]
    run = lab.cli("run", "exact", *words, "--json").json
    assert run["status"] == "accepted"
    output = json.loads((lab.folder / "y.json").read_text())
    assert output == json.loads((TESTS / "vectors" / "field.json").read_text())
    assert lab.cli("status", run["job"], "--json").json["blocks"] == dict.fromkeys("0123", "accepted")

    audit = lab.cli("audit", "receipt", "--output", "y.json", "--json").json
    assert (audit["job"], audit["relation"], audit["corrections"]) == (run["job"], "field", "supplied")

    output[-1][-1] = str(int(output[-1][-1]) ^ 1)
    (lab.folder / "other.json").write_text(json.dumps(output))
    refused = lab.cli("audit", "receipt", "--output", "other.json", "--json", code=3).json
    assert (refused["status"], refused["reason"]) == ("rejected", "output")


def test_a_run_without_corrections_is_refused(lab):
    refused = lab.cli("run", "exact", "--input", INPUT, "--output", "none.json", "--json", code=2).json
    assert "supply --corrections" in refused["error"]
    assert not (lab.folder / "none.json").exists()


def test_generate_is_refused(lab):
    assert (
        "register the model as `fixed`"
        in lab.cli("generate", "exact", "To be", "--json", code=2).json["error"]
    )
