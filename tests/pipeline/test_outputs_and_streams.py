"""Outputs in the format of their name, `-` as a standard stream, and `status` on what is no whole home."""

import io
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file, save
from support.homes import TILE, hnd_checkpoint, serve, small_home
from support.parties import random_input, small_hnd
from typer.testing import CliRunner

from gkr_hnd.crypto.field import P
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.pipeline.formats.inputs import read_corrections, read_input
from gkr_hnd.pipeline.formats.outputs import read_output, write_output
from gkr_hnd.pipeline.formats.prompts import read_prompt
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.settings import Settings

SHAPE = small_hnd(blocks=1, vocabulary=256, context=16)
LOADERS = {
    "y.npy": np.load,
    "y.npz": lambda name: np.load(name)["output"],
    "y.safetensors": lambda name: load_file(name)["output"],
    "y.json": lambda name: json.loads(Path(name).read_text()),
    "y.CSV": lambda name: np.loadtxt(name, delimiter=","),
    "y.out": np.load,
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    client = Client(home := small_home(folder / "home").path)
    client.register(hnd_checkpoint(folder / "m", SHAPE), "m", tile=TILE)
    jobs = client.submit("m", random_input(SHAPE)), client.submit_prompt("m", "hi", max_new_tokens=2)
    return home, [client.result(serve(home, job)) for job in jobs]


@pytest.fixture(autouse=True)
def accepted(results, tmp_path, monkeypatch):
    """An inference and a generation, in ./home."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(results[0], "home")
    return results[1]


def cli(line, given=None, code=0, home="home"):
    outcome = CliRunner().invoke(app, [*line.split(), "--home", home], input=given)
    assert outcome.exit_code == code, outcome.output
    return outcome


@pytest.mark.parametrize("name", LOADERS)
def test_an_output_is_what_its_name_says_and_audits(accepted, name):
    for result in accepted:
        cli(f"result {result.job} --output {name} --receipt r")
        assert np.array_equal(LOADERS[name](name), result.output)
        cli(f"audit r --output {name}")
        write_output(Path(name), result.output + 1)
        cli(f"audit r --output {name}", code=3)


@pytest.mark.parametrize("name", LOADERS)
def test_field_elements_survive_every_format(name, caplog):
    elements = [[int(P) - 1, 0], [2**64 + 5, 7]]
    write_output(Path(name), np.array(elements, object))
    assert read_output(Path(name)).tolist() == elements
    assert {type(z) for z in read_output(Path(name)).flat} == {int}
    assert ("holds JSON" in caplog.text) == (name == "y.npy")
    if name == "y.npz":
        assert LOADERS[name](name)[1, 0].tolist() == [5, 1, 0, 0]
    if name in ("y.npy", "y.out"):  # as in release 0.1.0
        assert json.loads(Path(name).read_text())[1] == [str(2**64 + 5), "7"]


@pytest.mark.parametrize(
    "text", ["{0};7\r\n0;{0}\r\n", 'Output\n"{0}","7"\n"0","{0}"\n', "{0}, 7,\n0, {0},\n \n"]
)
def test_field_elements_that_were_saved_again_are_not_rounded(text):
    Path("y.csv").write_text(text.format(last := int(P) - 1))
    assert read_output(Path("y.csv")).tolist() == [[last, 7], [0, last]]


@pytest.mark.parametrize("outputs", ["o --receipt o", "o --receipt here/o", "- --receipt -", "- --json"])
def test_two_outputs_cannot_share_a_path(accepted, outputs):
    Path("here").symlink_to(".")
    assert "would both go to" in cli(f"result {accepted[0].job} --output {outputs}", code=2).stderr
    assert not Path("o").exists()


def test_a_dash_is_a_standard_stream(accepted):
    result = accepted[0]
    output = cli(f"result {result.job} --output - --receipt r").stdout_bytes
    assert np.array_equal(np.load(io.BytesIO(output)), result.output)
    assert cli(f"result {result.job} --receipt -").stdout_bytes == result.receipt
    cli("trust add maker -", cli("identity").stdout.encode("utf-16"), home="other")
    cli("import -", cli("export m --role client --output -").stdout_bytes, home="other")
    cli("audit -", result.receipt, home="other")
    cli("audit r --output -", output)
    cli("submit m --input -", output)
    assert "standard input: line 1, value 2" in cli("submit m --input -", "1,x", code=2).stderr
    assert "standard input is empty" in cli("submit m --input -", "", code=2).stderr
    assert "cannot both" in cli("submit m --input - --corrections -", output, code=2).stderr
    assert not Path("-").exists()


@pytest.mark.parametrize("name", LOADERS)
def test_a_piped_input_is_known_by_its_content(accepted, monkeypatch, name):
    write_output(Path(name), accepted[0].output)
    with open(name) as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert np.array_equal(read_input(Path("-")), accepted[0].output)


def test_piped_corrections(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(save({"c1": np.ones(2)}))))
    assert read_corrections(Path("-"))["c1"].tolist() == [1, 1]


@pytest.mark.parametrize("data", ["a document", ""])
def test_a_piped_prompt_beside_another_gets_a_notice_and_stays_unread(monkeypatch, notices, data):
    out, into = os.pipe()
    os.write(into, data.encode())
    os.close(into)
    with open(out) as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        assert read_prompt("Summarise:", None) == "Summarise:"
        assert pipe.read() == data
    assert ["standard input is not part of the prompt" in notice for notice in notices] == [True] * bool(data)


def test_status_makes_no_home():
    assert "is not a gkr-hnd home" in cli("status", home="hoem").stdout
    assert "is not a gkr-hnd home" in json.loads(cli("status --json", home="hoem").stdout)["problem"]
    assert "is not a gkr-hnd home" in cli("status 000000", code=2, home="hoem").stderr
    assert not Path("hoem").exists()


@pytest.mark.parametrize("name", ["config.toml", "keys/client.key", "names/n", "trust/bob", "jobs.sqlite"])
def test_a_damaged_home_shows_what_is_whole(accepted, name):
    Path("home/trust").mkdir()
    for log in Path("home").glob("jobs.sqlite-*") if name == "jobs.sqlite" else ():
        log.unlink()
    Path("home", name).write_text("damaged" * 100)
    outcome = CliRunner().invoke(app, ["status", "--json", "--home", "home"])
    shown = json.loads(outcome.stdout)
    assert shown["models"] == {"m": accepted[0].model_id}
    assert shown["counts"] == ({} if name == "jobs.sqlite" else {"accepted": 2})
    assert [name in damage for damage in shown["damaged"]] == [True]
    assert accepted[0].model_id in cli("status", code=outcome.exit_code).stdout


def test_what_nobody_can_see_in_a_config_or_an_identity():
    Path("c.toml").write_bytes('jobs_in_flight\xa0=\xa03\rbroker = "a\xa0b"\r'.encode())
    assert Settings.read(Path("c.toml")) == Settings(broker="a\xa0b", jobs_in_flight=3)
    line = cli("identity").stdout
    CliRunner().invoke(app, ["trust", "add", "a", f"\ufeff{line[:70]}\r\n {line[70:]}", "--home", "other"])
    assert Home(Path("other")).parties()["a"] == Home(Path("home")).identity
