"""A home's own files as editors save them, and what registering does to a home when it goes wrong."""

import errno
import gc
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.homes import TILE, hnd_checkpoint, serve, small_home
from support.parties import random_checkpoint, random_input, small_hnd
from typer.testing import CliRunner

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity
from gkr_hnd.workers.home.settings import Settings

SHAPE = small_hnd(blocks=1)
X, UP = random_input(SHAPE), "blocks.0.mlp.up.weight"
SAVED = [(code, end) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le") for end in ("\n", "\r\n")]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A folder with a home, whose model `m` has one accepted job, and the checkpoints `old` and `new`."""
    folder = tmp_path_factory.mktemp("template")
    client = Client(small_home(folder / "home").path)
    client.register(hnd_checkpoint(folder / "old", SHAPE), "m", tile=TILE)
    hnd_checkpoint(folder / "new", SHAPE, random_checkpoint(SHAPE, seed=1))
    return folder, client.result(serve(folder / "home", client.submit("m", X)))


@pytest.fixture
def home(template, tmp_path):
    gc.collect()  # or SQLite may close the ledger, and delete its journal, halfway through the copy
    return shutil.copytree(template[0] / "home", tmp_path / "mon dossier é")


def cli(home, *words):
    return CliRunner().invoke(app, [*map(str, words), "--home", str(home)])


def register(home, checkpoint, name="m"):
    return cli(home, "register", checkpoint, f"--name={name}", "--tile", TILE)


def assert_as_before(home, before, name="m"):
    """The old job, its receipt and a new job on the old model."""
    client = Client(home)
    assert np.array_equal(client.result(before.job).output, before.output)
    assert client.audit(before.receipt, output=before.output).model_id == before.model_id
    assert np.array_equal(client.result(serve(home, client.submit(name, X))).output, before.output)


def leftovers(home):
    return [*home.rglob(".partial-*"), *home.rglob(".staging")]


@pytest.mark.parametrize(("encoding", "end"), SAVED)
def test_text_in_a_home_as_windows_saves_it(home, encoding, end):
    bob = {Role.PROVER: SecretKey(bytes(32)).public}
    texts = {
        "config.toml": 'version = 1\n# café\nbroker = "redis://:pé@localhost"\njobs_in_flight = 3\n',
        "trust/bob": f" {format_identity(bob)} \n\n",
    }
    (home / "trust").mkdir()
    for name, text in texts.items():
        (home / name).write_text(text, encoding, newline=end)
    assert Home(home).settings == Settings(broker="redis://:pé@localhost", jobs_in_flight=3)
    assert Home(home).parties()["bob"] == bob


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"broker = redis://localhost\n", "not valid TOML.*line 1"),
        ("# café\n".encode("cp1252"), "not valid UTF-8 at byte offset 5"),
        (b'jobs_in_flight = "3"\n', "`jobs_in_flight` must be a positive integer"),
        (b"jobs_in_flight = true\n", "`jobs_in_flight` must be a positive integer"),
        (b'version = "1"\n', "`version` must be an integer"),
        (b"[gkr-hnd]\n", "'gkr-hnd' is not a setting"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=range(7),
)
def test_a_bad_config_is_named(home, data, cause):
    (home / "config.toml").write_bytes(data)
    with pytest.raises(BadInput, match=rf"config\.toml.*{cause}"):
        Home(home)


@pytest.mark.parametrize("name", ["keys/client.key", "names/m"])
@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data.replace(b"\n", b"\r\n", 1)])
def test_a_damaged_key_or_name_is_named(home, name, damage):
    (home / name).write_bytes(damage((home / name).read_bytes()))
    with pytest.raises(BadInput, match=name):
        Client(home).submit("m", X)


@pytest.mark.parametrize("name", ["../m", "/m", "a/b", "a\\b", "..", ".m", "", "m\n", "-m", "m" * 64])
def test_a_model_name_is_never_a_path(template, home, name):
    before = sorted(home.parent.rglob("*"))
    outcome = register(home, template[0] / "new", name)
    assert (outcome.exit_code, "cannot be a model name" in outcome.output) == (2, True)
    assert sorted(home.parent.rglob("*")) == before


@pytest.mark.parametrize("name", ["../names/m", "./m"])
def test_a_path_finds_no_model(home, name):
    with pytest.raises(BadInput, match="unknown model"):
        Client(home).submit(name, X)


def test_registering_over_a_name_keeps_the_old_model_its_receipts_and_its_queue(template, home):
    (folder, before), client = template, Client(home)
    waiting = client.submit("m", X)
    new = client.register(folder / "new", "m", tile=TILE)
    assert new != before.model_id
    assert client.result(serve(home, client.submit("m", X))).model_id == new
    assert np.array_equal(client.result(serve(home, waiting)).output, before.output)
    assert_as_before(home, before, before.model_id[:12])
    assert client.register(folder / "old", "m", tile=TILE) == before.model_id


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-np.inf, "infinity"), (1e30, "overflows")])
def test_a_bad_weight_is_named_and_changes_nothing(template, home, tmp_path, value, cause):
    tensors = random_checkpoint(SHAPE)
    tensors[UP][7, 2] = value
    outcome = register(home, hnd_checkpoint(tmp_path / "bad", SHAPE, tensors))
    assert outcome.exit_code == 2
    assert UP in outcome.output
    assert cause in outcome.output
    assert cause == "overflows" or "at [7, 2]" in outcome.output
    assert not leftovers(home)
    assert_as_before(home, template[1])


def test_dtype_and_file_layout_do_not_change_the_model_id(home, tmp_path):
    half = {key: np.asarray(values, np.float16) for key, values in random_checkpoint(SHAPE).items()}
    wide = {f"module.{key}": np.atleast_1d(values).astype(np.float64) for key, values in half.items()}
    folders = hnd_checkpoint(tmp_path / "a", SHAPE, half), hnd_checkpoint(tmp_path / "b", SHAPE, wide)
    assert len({Client(home).register(folder, "m", tile=TILE) for folder in folders}) == 1


def test_an_input_with_a_batch_axis_or_of_integers(template, home):
    client = Client(home)

    def output(x):
        return client.result(serve(home, client.submit("m", x))).output.tolist()

    assert output(X[None]) == template[1].output.tolist()
    assert output(np.round(X).astype(">i2")) == output(np.round(X))
    with pytest.raises(BadInput, match=r"shape \(2, 3, 6\); this model needs \(T, 6\)"):
        client.submit("m", np.stack([X, X]))


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))])
def test_a_registration_that_stops_at_any_of_its_renames(template, home, monkeypatch, error):
    (folder, before), replace = template, Path.replace
    # The cache may fail, and is no part of the model.
    monkeypatch.setattr("gkr_hnd.workers.home.cache.Cache.fill", lambda *_: None)
    left = []

    def stopping(path, target):
        if not left:
            raise error
        left.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", stopping)
    # Six matrices are written and then moved, and the registration and the name follow.
    for allowed in (0, 5, 6, 9, 12, 13):
        left[:] = range(allowed)
        assert register(home, folder / "new").exit_code == (2 if isinstance(error, OSError) else 130)
        assert Home(home).models.find("m").id.hex() == before.model_id
        assert not leftovers(home)
    monkeypatch.undo()
    assert_as_before(home, before)
    assert register(home, folder / "new").exit_code == 0


def test_a_registration_that_is_killed(template, home):
    folder, before = template
    code = (
        "import os, sys; from gkr_hnd.pipeline import Client;"
        "die = lambda done, total: 2 * done > total and os.kill(os.getpid(), 9);"
        f"Client(sys.argv[1]).register(sys.argv[2], 'm', tile={TILE}, progress=die)"
    )
    assert subprocess.run([sys.executable, "-c", code, home, folder / "new"]).returncode == -signal.SIGKILL
    assert leftovers(home)
    assert_as_before(home, before)
    assert register(home, folder / "new").exit_code == 0
    assert not leftovers(home)


FULL = """
import json, resource, sys
from typer.testing import CliRunner
from gkr_hnd.pipeline.cli.common import app

for size, words in json.loads(sys.argv[1]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    outcome = CliRunner().invoke(app, words)
    print(json.dumps([outcome.exit_code, outcome.output]))
"""


def test_a_full_disk_is_named_and_leaves_the_home_usable(template, home, tmp_path):
    """No file may grow past a size: that of nothing, of the smaller weights, or of all weights."""
    folder, before = template
    np.save(x := tmp_path / "x.npy", X)
    (kept := tmp_path / "y.npy").write_bytes(b"an earlier output")
    registering = ["register", folder / "new", "--name", "m", "--tile", TILE]
    commands = [
        *((size, registering) for size in (0, 300, 500)),
        (0, ["submit", "m", "--input", x]),
        (1000, ["export", "m", "--role", "prover", "--output", kept]),
    ]
    plan = json.dumps([(size, [*map(str, words), "--home", str(home)]) for size, words in commands])
    lines = subprocess.check_output([sys.executable, "-B", "-c", FULL, plan], text=True).splitlines()
    codes, messages = zip(*map(json.loads, lines), strict=True)
    assert codes == (2, 2, 2, 4, 2), messages
    assert all("File too large" in message or "jobs.sqlite" in message for message in messages), messages
    assert kept.read_bytes() == b"an earlier output"
    assert not leftovers(tmp_path)
    assert_as_before(home, before)
    assert register(home, folder / "new").exit_code == 0
