"""Past a limit the refusal is quick, and comes before the memory is allocated. So each runs under caps."""

import dataclasses
import json
import re
import sqlite3
import struct
import zipfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from support.capped import refusal
from support.homes import TILE, hnd_checkpoint, hnd_config, small_home
from support.parties import Parties, random_corrections, random_input, small_hnd
from typer.testing import CliRunner

from gkr_hnd.crypto.commitments.mlkzg import Parameters
from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.crypto.header import with_header
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.pipeline.client.registering import install
from gkr_hnd.pipeline.formats.bundle import export_model, import_model
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.inputs import read_corrections, read_input
from gkr_hnd.pipeline.formats.language import canonical
from gkr_hnd.pipeline.formats.outputs import read_output
from gkr_hnd.protocol.audit import write_receipt
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.relations.field import Field
from gkr_hnd.protocol.wire import limits, tensors
from gkr_hnd.protocol.wire.messages import Receipt, Request, Statement
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.message import unwrap
from gkr_hnd.workers import registrar
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.ledger import Status
from gkr_hnd.workers.home.models import write_registration

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")

SHAPE, TALKER = small_hnd(blocks=1), small_hnd(blocks=1, vocabulary=256, context=16)
PAGE = Path(__file__).parents[3] / "docs" / "files.md"


def assert_refused(action, pattern, **caps):
    outcome = refusal(action, **caps)
    assert re.match(pattern, outcome), outcome


def sparse(path, size, start=b"x"):
    """A file that takes no disk."""
    with path.open("wb") as file:
        file.write(start)
        file.truncate(size)
    return path


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    client = Client(small_home(folder / "home").path)
    client.register(hnd_checkpoint(folder / "block", SHAPE), "block", tile=TILE)
    client.register(folder / "block", "field", tile=TILE, relation="field")
    client.register(hnd_checkpoint(folder / "talker", TALKER), "talker", tile=TILE)
    return folder / "home"


def test_the_caps_hold():
    assert "MemoryError" in refusal(lambda: bytearray(100 << 20))
    assert refusal(lambda: None) == "not refused"


def test_the_page_has_every_limit_at_its_value():
    rows = dict(re.findall(r"^\| `(MAX_\w+)` \| ([\d,]+(?: [MG]iB)?) \|", PAGE.read_text("utf-8"), re.M))
    for name in (name for name in vars(limits) if name.startswith("MAX_")):
        number, _, unit = rows[name].replace(",", "").partition(" ")
        assert int(number) << {"": 0, "MiB": 20, "GiB": 30}[unit] == getattr(limits, name), name


# Jobs


@pytest.mark.parametrize(
    ("model", "rows", "pattern"),
    [
        ("block", 10**9, "number of tokens is 1,000,000,000, and the limit is 16,384"),
        ("block", 16_385, "number of tokens is 16,385, and the limit is 16,384"),
        ("talker", 17, "number of tokens is 17, and the limit is 16$"),
        ("block", 12_000, "witness at 12000 tokens is [0-9,]+, and the limit is 2,147,483,648"),
        ("field", 1_500, "field elements a block, and the limit is 4,194,304"),
    ],
)
def test_too_many_tokens(home, model, rows, pattern):
    x, supplied = np.broadcast_to(1.0, (rows, SHAPE.width)), None
    if model == "field":
        supplied = {name: np.ones((1, rows, *shape)) for name, shape in SHAPE.corrections().items()}
    assert_refused(lambda: Client(home).submit(model, x, corrections=supplied), f"BadInput: .*{pattern}")


def test_a_prover_refuses_a_witness_that_its_client_did_not():
    parties, rows = Parties.random(SHAPE), 12_000
    boundary, client = tensors.encode([np.ones((rows, SHAPE.width), np.int64)]), parties.keys["client"]
    request = dataclasses.replace(
        parties.order(random_input(SHAPE)).job.request, rows=rows, input=boundary.digest
    )
    job = Job(Signed.by(client, request), parties.model, [client.public])
    assert_refused(
        lambda: parties.prover.execute(job, "0", rows, boundary, None), "BadInput: .*witness at 12000"
    )


@pytest.mark.parametrize(
    ("prompt", "count", "pattern"),
    [
        ("a" * (2**20 + 1), 1, "characters in the prompt is 1,048,577, and the limit is 1,048,576"),
        ("a" * 17, 1, "the prompt has 17 tokens, and the model's context is 16"),
        ("a", 10**12, "leaves room for 16 new tokens"),
    ],
    ids=["characters", "tokens", "new tokens"],
)
def test_too_much_text(home, prompt, count, pattern):
    assert_refused(
        lambda: Client(home).submit_prompt("talker", prompt, max_new_tokens=count), f"BadInput: .*{pattern}"
    )


def test_a_field_job_whose_receipt_would_be_too_large():
    shape = small_hnd(width=256, heads=256, d_ff=256, blocks=64)
    request = SimpleNamespace(generation=None, corrections=True, rows=100)
    complaint = Field().refusal(SimpleNamespace(family=shape), request)
    assert complaint == "may need a receipt of 90,804,224 bytes, and the limit is 67,108,864"


def test_the_size_that_is_foreseen_for_a_field_receipt_is_never_too_small(monkeypatch):
    shape = small_hnd(width=32, heads=16, d_ff=4, blocks=1)
    parties = Parties.random(shape, relation="field")
    given = random_input(shape, 9), random_corrections(shape, 9)
    size = len(write_receipt(parties.run(parties.order(*given))[0]))
    monkeypatch.setattr("gkr_hnd.protocol.relations.field.MAX_RECEIPT_BYTES", size - 1)
    assert_refused(lambda: parties.order(*given), "BadInput: the request may need a receipt")


def test_too_many_unfinished_jobs(tmp_path):
    client, x = Client(small_home(tmp_path / "home").path), random_input(SHAPE)
    client.register(hnd_checkpoint(tmp_path / "block", SHAPE), "block", tile=TILE)
    first = client.submit("block", x)
    with closing(sqlite3.connect(tmp_path / "home" / "jobs.sqlite")) as db, db:
        copy = (
            "INSERT INTO jobs (id, model, name, request, size, expires, status, touched) "
            "SELECT ?, model, name, '', size, expires, status, touched FROM jobs WHERE rowid = 1"
        )
        db.executemany(copy, [(f"copy {n}",) for n in range(limits.MAX_OPEN_JOBS - 1)])
    assert_refused(lambda: Client(tmp_path / "home").submit("block", x), "BadInput: .*10,000 unfinished jobs")
    client.cancel(first)
    last, steps = client.submit("block", x), []
    client._ledger._shared._db.set_progress_handler(lambda: steps.append(1), 1)
    assert client.status(last).status == "queued"
    client._ledger.oldest(Status.QUEUED, 8)
    assert len(steps) < 1000  # of SQLite's machine: neither reads the whole queue


def test_too_many_evaluators(home):
    assignments = Assignments(opened := Home(home), opened.models.find("block"))
    assert_refused(
        lambda: assignments.choose(["0"], None, ["self"] * 9), "BadInput: .*is 9, and the limit is 8"
    )


# Models


@pytest.mark.parametrize(
    ("option", "limit"),
    [
        ("hidden_size", limits.MAX_WIDTH),
        ("intermediate_size", limits.MAX_WIDTH),
        ("num_attention_heads", limits.MAX_HEADS),
        ("num_hidden_layers", limits.MAX_BLOCKS),
        ("vocab_size", limits.MAX_VOCABULARY),
        ("max_position_embeddings", limits.MAX_TOKENS),
    ],
)
@pytest.mark.parametrize("excess", [1, 10**30])
def test_a_dimension_past_its_limit(tmp_path, option, limit, excess):
    hnd_checkpoint(tmp_path, TALKER)
    (tmp_path / "config.json").write_text(json.dumps(hnd_config(TALKER) | {option: limit + excess}))
    assert_refused(lambda: open_checkpoint(tmp_path), f"BadInput: .*`{option}` must be .* to {limit:,}")


def test_the_largest_config_beside_small_weights(tmp_path):
    largest = small_hnd(65_536, 256, 65_536, 256, 2**19, 16_384)
    (hnd_checkpoint(tmp_path, TALKER) / "config.json").write_text(json.dumps(hnd_config(largest)))
    assert_refused(lambda: open_checkpoint(tmp_path), "BadInput: .*missing tensors .* and 2,546 more")


def test_a_registration_that_would_be_too_large_is_refused_before_any_weight_is_read(home):
    source = registrar.Source(small_hnd(4096, 32, 11_008, 32), read=None)
    pattern = "BadInput: the registration would take [0-9,]+ bytes, and the limit is 268,435,456; .*--tile"
    assert_refused(lambda: install(Home(home), source, "large", tile=TILE), pattern)
    assert "large" not in Home(home).models.names()


@pytest.mark.parametrize("shape", [SHAPE, TALKER, small_hnd(width=2, heads=1, d_ff=1, blocks=30)])
def test_the_size_that_is_foreseen_is_never_too_small(shape, monkeypatch):
    size = len(write_registration(Parties.random(shape, fraction_bits=24).model))
    monkeypatch.setattr(registrar, "MAX_REGISTRATION_BYTES", size - 1)
    with pytest.raises(BadInput, match="the registration would take"):
        Parties.random(shape)


def test_a_tokenizer_that_outgrows_its_limit_as_it_is_stored(monkeypatch):
    monkeypatch.setattr(canonical, "MAX_TOKENIZER_BYTES", 1000)
    pattern = "BadInput: .*tokenizer, written in ASCII, is 2,4[0-9]+, and the limit is 1,000"
    assert_refused(lambda: canonical.encode({"é": "é" * 400}), pattern)


# Files


@pytest.mark.parametrize(
    ("name", "limit"),
    [("config.json", 4 << 20), ("tokenizer.json", 64 << 20), ("model.safetensors.index.json", 16 << 20)],
)
def test_a_large_file_in_a_checkpoint(tmp_path, name, limit):
    path = sparse(hnd_checkpoint(tmp_path, TALKER) / name, limit + 1)
    named = path if "index" in name else tmp_path
    assert_refused(lambda: open_checkpoint(named), f"BadInput: .*{name} has .* the limit is {limit:,}")


def npy_header(shape):
    header = f"{{'descr': '|u1', 'fortran_order': False, 'shape': {shape}}}".ljust(117) + "\n"
    return b"\x93NUMPY\x01\x00\x76\x00" + header.encode()


LARGE = {
    "x.csv": (read_input, (32 << 20) + 1, b"1", "the limit is 33,554,432"),
    "x.json": (read_input, (32 << 20) + 1, b"[", "the limit is 33,554,432"),
    "x.npy": (read_input, 128 + 2**28 + 1, npy_header((2**28 + 1,)), "the limit is 2,147,483,648"),
    "x.safetensors": (read_input, 1 << 30, struct.pack("<Q", 1 << 29) + b"{", "the limit is 16,777,216"),
    "y.json": (read_output, (128 << 20) + 1, b"[", "the limit is 134,217,728"),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_large_input(tmp_path, name):
    reader, size, start, pattern = LARGE[name]
    path = sparse(tmp_path / name, size, start)
    assert_refused(lambda: reader(path), f"BadInput: .*{pattern}")


@pytest.mark.parametrize(
    ("name", "text", "pattern"),
    [
        ("x.json", "[" * 10**6, "nested more than 64 deep"),
        ("x.json", "9" * 10**6, "more than 100 digits"),
        ("x.csv", "\n" * 2**21, "more than 1,048,576 lines"),
        ("x.csv", "1\n" * 16_385, "the limit is 16,384"),
    ],
    ids=["depth", "digits", "lines", "rows"],
)
def test_text_that_is_deep_or_long(tmp_path, name, text, pattern):
    (tmp_path / name).write_text(text)
    assert_refused(lambda: read_input(tmp_path / name), f"BadInput: .*{pattern}")


def test_an_archive_that_expands_or_has_too_many_arrays(tmp_path):
    np.savez_compressed(tmp_path / "bomb.npz", np.zeros(65 << 20, np.uint8))
    assert_refused(lambda: read_input(tmp_path / "bomb.npz"), "BadInput: .*would expand")
    with zipfile.ZipFile(tmp_path / "many.npz", "w") as archive:
        for number in range(4097):
            archive.writestr(f"{number}.npy", b"")
    assert_refused(
        lambda: read_corrections(tmp_path / "many.npz"), "BadInput: .*is 4,097, and the limit is 4,096"
    )


@pytest.mark.parametrize(
    ("command", "limit"),
    [("audit", limits.MAX_RECEIPT_BYTES), ("generate talker --prompt-file", limits.MAX_PROMPT_BYTES)],
)
def test_a_large_file_on_the_command_line(home, tmp_path, command, limit):
    path = sparse(tmp_path / "large", limit + 1)

    def run():
        outcome = CliRunner().invoke(app, [*command.split(), str(path), "--home", str(home)])
        raise BadInput(f"exit {outcome.exit_code}, {outcome.output}")

    assert_refused(run, f"BadInput: exit 2, .* has {limit + 1:,} bytes, and the limit is {limit:,}")


@pytest.mark.parametrize(
    ("name", "limit"), [("config.toml", 1 << 20), ("trust/bob", 4096), ("names/x", 4096)]
)
def test_a_large_file_in_a_home(tmp_path, name, limit):
    small_home(tmp_path)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    sparse(tmp_path / name, 1 << 32)
    assert_refused(
        lambda: (Home(tmp_path).parties(), Home(tmp_path).models.names()),
        f"BadInput: .*the limit is {limit:,}",
    )


@pytest.mark.parametrize("lie", ["size", "offset", "compression"])
def test_a_bundle_cannot_ask_for_more_memory_than_its_own_size(home, tmp_path, lie):
    export_model(opened := Home(home), opened.models.find("block"), [], tmp_path / "true")
    with zipfile.ZipFile(tmp_path / "true") as true, zipfile.ZipFile(tmp_path / "false", "w") as false:
        false.writestr("bundle", true.read("bundle"))
        if lie == "compression":
            false.writestr("registration", bytes(64 << 20), zipfile.ZIP_DEFLATED)
        elif lie == "offset":
            false.getinfo("bundle").header_offset = 2**63
        else:
            false.writestr("registration", true.read("registration"))
            false.getinfo("registration").file_size = false.getinfo("registration").compress_size = 200 << 20
    assert_refused(
        lambda: import_model(opened, tmp_path / "false", None), "BadInput: .*(past the end|compressed)"
    )


# Bytes from other parties


def head(kind):
    return msgpack.packb([f"gkr-hnd/{kind.tag}", 1])


KEY = msgpack.packb(bytes(32))
SIGNED = msgpack.packb([bytes(32), b"", bytes(64)])
LYING = {
    "bytes": (Signed, head(Signed) + KEY + b"\xc6\xff\xff\xff\xff"),
    "text": (Statement, head(Statement) + KEY + b"\xdb\xff\xff\xff\xff"),
    "array": (Receipt, head(Receipt) + SIGNED + b"\xdd\xff\xff\xff\xff" + SIGNED * 300),
    "stages": (Receipt, head(Receipt) + SIGNED + b"\xdc\x01\x03" + SIGNED * 259 + KEY + b"\x90"),
    "array for a key": (Request, head(Request) + b"\xdd\x7f\xff\xff\xff"),
    "map for a key": (Request, head(Request) + b"\xdf\x7f\xff\xff\xff"),
    "nesting": (Request, head(Request) + b"\x91" * 10**6),
}


@pytest.mark.parametrize("name", LYING)
def test_a_length_in_a_record_drives_no_allocation(name):
    kind, data = LYING[name]
    assert_refused(lambda: kind.decode(data), "Rejected: reason malformed")


def test_a_shape_in_a_table_or_in_parameters_drives_no_allocation():
    header = struct.pack("<IIB", 16_384, 65_536, 8)
    assert_refused(lambda: tensors.decode(Blob(header), 3, 6), "Rejected: .*is 16384×65536, not 3×6")
    assert_refused(lambda: tensors.decode(Blob(header), 16_384, 65_536), "Rejected: .*cut short")
    assert_refused(lambda: Parameters(with_header("parameters", b"\xff")), "Rejected: .*too many variables")


def test_a_witness_past_the_size_of_a_blob():
    table = np.broadcast_to(np.int64(2**61), (2**14, 2**14))
    assert_refused(
        lambda: tensors.encode([table]), "BadInput: .*2,147,483,657, and the limit is 2,147,483,648"
    )


@pytest.mark.parametrize(
    "make",
    [lambda: b" " * (2 * limits.MAX_MESSAGE_BYTES + 1), lambda: b"[" * 10**6, lambda: b"[" + b"[]," * 2**22],
    ids=["large", "deep", "many values"],
)
def test_an_item_on_a_queue(make):
    item = make()
    assert_refused(lambda: unwrap(item, "queue"), "Foreign: .*not one of our tasks", megabytes=8)
