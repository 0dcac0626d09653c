"""What the fuzzer and the seeded tests feed bytes to. A target may raise our own errors, and no others.

Each is a function of bytes with its valid seeds. What a strict decoder accepts must encode to the same
bytes. Where a signature would stop every mutant, the target signs it, as a cheating party could.
"""

import base64
import io
import json
import shutil
import warnings
import zipfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import msgpack
import numpy as np
from safetensors.numpy import save
from support.generating import byte_tokenizer
from support.homes import hnd_checkpoint
from support.parties import small_hnd

from gkr_hnd.crypto import curve, field
from gkr_hnd.crypto.commitments import mlkzg
from gkr_hnd.crypto.errors import Error
from gkr_hnd.crypto.hashing import Blob, digest
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats.bundle import export_model, import_model
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.inputs import read_input
from gkr_hnd.pipeline.formats.language.settings import Settings as TextSettings
from gkr_hnd.pipeline.formats.language.vocabulary import read_vocabulary
from gkr_hnd.pipeline.formats.outputs import read_output
from gkr_hnd.protocol import verdict
from gkr_hnd.protocol.audit import read_receipt
from gkr_hnd.protocol.families import FAMILIES, Config
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.model.memory import Past
from gkr_hnd.protocol.registration import Model, Registration
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire import tensors
from gkr_hnd.protocol.wire.messages import Decision, Proof, Query, Receipt, Request, Response
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.message import Message, Step, envelope, unwrap
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role, format_identity, parse_identity
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.models import read_registration, write_registration
from gkr_hnd.workers.home.settings import Settings
from gkr_hnd.workers.home.unicode import decode_text
from gkr_hnd.workers.language.tokenizer import Tokenizer
from gkr_hnd.workers.prover import Prover

GOLDEN = Path(__file__).parents[1] / "golden" / "v1"
NAMES = [
    *("record", "table", "scalars", "points", "parameters", "identity", "text", "envelope"),
    *("receipt", "registration_file", "registration", "request", "proof", "field_proof", "witness"),
    *("bundle", "settings", "npy", "npz", "safetensors", "json", "csv", "output", "config", "weights"),
    *("index", "tokenizer"),
]
X = np.array([[0.5, -1.25, 3], [2.125, 0, -7.5]])


def feed(target, data):
    """Whether the bytes were accepted."""
    with warnings.catch_warnings(action="ignore"), suppress(Error):  # NumPy warns of odd headers
        target(data)
        return True
    return False


def saved(writer, *arrays, **named):
    writer(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


class Targets:
    """Each method in `NAMES` returns a target and its seeds. `folder` is scratch space."""

    golden = GOLDEN

    def __init__(self, folder):
        self.folder = folder
        self.home = Home(shutil.copytree(self.golden / "home", folder / "home"))

    def put(self, name, data):
        (self.folder / name).unlink(missing_ok=True)  # some file systems flush a file that is overwritten
        (self.folder / name).write_bytes(data)
        return self.folder / name

    def signed(self, role, body):
        key = self.home.key(role)
        return Signed(key.public, body, key.sign(digest("signature", body)))

    @cached_property
    def receipts(self):
        return {path.stem: path.read_bytes() for path in sorted(self.golden.glob("*.receipt"))}

    def evidence(self, kind):
        """A golden job, and the decision on its first stage."""
        receipt = Receipt.decode(read_receipt(self.receipts[kind]).body)
        model = self.home.models.get(Request.decode(receipt.request.body).model)
        return Job(receipt.request, model, [receipt.request.key]), Decision.decode(receipt.decisions[0].body)

    def record(self):
        job, decision = self.evidence("gpt2")
        query = verdict.check_proof(job, decision.stage, decision.proof).pending.query
        kinds = [Signed, Request, Proof, Query, Response, Decision, Receipt, Registration, Message]

        def target(data):
            kind = next((kind for kind in kinds if f"/{kind.tag}".encode() in data[:24]), Signed)
            assert kind.decode(data).encode() == data

        bodies = job.signed, decision.proof, decision.response, read_receipt(self.receipts["derived"])
        records = job.signed, query, decision, self.home.models.find("fixed").registration, self.message
        return target, [signed.body for signed in bodies] + [record.encode() for record in records]

    def table(self):
        def target(data):
            assert tensors.encode([tensors.decode(Blob(data), 2, 3)]).data == data

        tables = (np.array([[0, 1, -1], [2, 2**bits - 1, -(2**bits)]]) for bits in range(5, 62, 8))
        return target, [bytes(tensors.encode([table]).data) for table in tables]

    def scalars(self):
        def target(data):
            assert tensors.encode_scalars(tensors.decode_scalars(Blob(data), 1, 2)).data == data

        return target, [bytes(tensors.encode_scalars(field.vector([field.P - 1, field.ONE])[None]).data)]

    def points(self):
        def target(data):
            if len(data) == curve.G2_COMPRESSED:
                curve.g2_decompress(data)
            else:
                assert curve.compress(curve.decompress(data)) == data

        return target, [curve.compress(curve.G), curve.compress(curve.INFINITY), curve.g2_multiple(5)]

    def parameters(self):
        def target(data):
            parameters = mlkzg.Parameters(data)
            mlkzg.verifying_key(parameters.g2)
            parameters.commit(field.vector([field.ONE] * 2**parameters.variables))

        digest = self.home.models.find("fixed").registration.parameters
        return target, [self.home.models.parameters(digest).data]

    def identity(self):
        def target(data):
            line = data.decode(errors="replace")
            assert format_identity(parse_identity(line)) == "".join(line.replace("\ufeff", "").split())

        return target, [format_identity(self.home.identity).encode()]

    def text(self):
        def target(data):
            decode_text(data, "the prompt").encode()

        return target, ["Привет, café 😀\r\n".encode(code) for code in ("utf-8", "utf-16", "utf-16-be")]

    @cached_property
    def message(self):
        keys = [self.home.key(role).public for role in (Role.CLIENT, Role.VERIFIER, Role.PROVER)]
        return Message(Step.EXECUTE, bytes(32), bytes(32), "0", *keys, b"payload")

    def envelope(self):
        """Bytes that are no JSON object go inside one, where base64 would hide them from the fuzzer."""
        signed, queue = self.signed(Role.VERIFIER, self.message.encode()), self.message.queue

        def target(data):
            item = (
                data if data[:1] == b"{" else json.dumps({"body": base64.b64encode(data).decode()}).encode()
            )
            assert unwrap(item, queue) == (signed, self.message)

        whole = envelope(signed, self.message) | {"headers": {}, "properties": {}}  # without its random ids
        return target, [json.dumps(whole).encode(), msgpack.packb([[signed.encode()], {}, {}])]

    def receipt(self):
        client, seeds = Client(self.home.path), [self.receipts[kind] for kind in ("derived", "hnd")]

        def target(data):
            client.audit(data)
            assert data in self.receipts.values()

        return target, seeds

    def registration_file(self):
        seed = write_registration(self.home.models.find("fixed"))

        def target(data):
            read_registration(data)
            assert data == seed

        return target, [seed]

    def registration(self):
        def target(data):
            model = Model(self.signed(Role.REGISTRAR, data))
            assert len(model.verifying_key) >= 2
            for stage in model.stages.values():
                relation_of(model).witness_size(stage, 1)

        return target, [self.home.models.find(name).signed.body for name in ("fixed", "hnd", "gpt2")]

    def request(self):
        jobs = [self.evidence(kind)[0] for kind in self.receipts]

        def target(data):
            signed = self.signed(Role.CLIENT, data)
            Job(signed, self.home.models.get(signed.open(Request, [signed.key]).model), [signed.key])

        return target, [job.signed.body for job in jobs]

    def proof(self, kind="derived"):
        job, decision = self.evidence(kind)

        def target(data):
            verdict.check_proof(job, decision.stage, self.signed(Role.PROVER, data))
            assert data == decision.proof.body

        return target, [decision.proof.body]

    def field_proof(self):
        return self.proof("field")

    def witness(self):
        """The first byte chooses the job. Another witness may be well formed, but is never the same to it."""
        cases, prover = [], Prover(self.home.key(Role.PROVER), self.home.models.weights)
        for kind in ("supplied", "field", "gpt2"):
            job, decision = self.evidence(kind)
            blobs = [*map(Blob, Ledger(self.home.path).items(job.root.hex(), "input/").values()), None]
            rows, x = prover.draft(job)[:2] if kind == "gpt2" else (3, blobs[0])
            decisions = Receipt.decode(read_receipt(self.receipts[kind]).body).decisions
            for stage, signed in zip(job.stages, decisions, strict=True):
                run, decision = prover.execute(job, stage, rows, x, blobs[1]), Decision.decode(signed.body)
                query, x = verdict.check_proof(job, stage, decision.proof).pending.query, run.execution.output
                true = Response.decode(decision.response.body).evaluation
                cases.append((run.stage, query, bytes(run.execution.witness().data), true))

        def target(data):
            stage, query, witness, true = cases[sum(data[:1]) % len(cases)]
            found = relation_of(stage.model).evaluate(
                stage, query, Blob(data[1:]), Past(stage, None, 0, None)
            )
            assert (found == true) == (data[1:] == witness)

        return target, [bytes([number]) + case[2] for number, case in enumerate(cases)]

    def bundle(self):
        """Into a prover's home, where weights are checked."""
        home = Home.create(self.folder / "prover", [Role.PROVER])
        home.trust("registrar", self.home.identity)
        export_model(self.home, model := self.home.models.find("field"), ["0"], self.folder / "bundle")

        def target(data):
            assert import_model(home, self.put("bundle", data), "imported")[1].id == model.id

        return target, [(self.folder / "bundle").read_bytes()]

    def settings(self):
        seed = (self.home.path / "config.toml").read_bytes()
        return lambda data: Settings.read(self.put("config.toml", data)), [seed, b'broker = "a\\u00e9"\r\n']

    def input(self, suffix, *seeds):
        def target(data):
            assert read_input(self.put(f"x.{suffix}", data)).dtype.kind in "biuf"

        return target, list(seeds)

    def npy(self):
        return self.input("npy", saved(np.save, X), saved(np.save, np.asfortranarray(X.astype(">f2"))))

    def npz(self):
        seeds = []
        for compression in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
                archive.writestr(zipfile.ZipInfo("x.npy"), saved(np.save, X), compression)
            seeds.append(file.getvalue())
        return self.input("npz", *seeds)

    def safetensors(self):
        return self.input("safetensors", save({"x": X}), save({"x": X.astype(np.int8)}, {"a": "b"}))

    def json(self):
        return self.input("json", json.dumps(X.tolist()).encode(), b'{"x": [[[1, -2e3]]]}')

    def csv(self):
        return self.input("csv", b"Title\n,a,b\n0,1.5,-2\n1,3e2,4\n", b'sep=;\r\n"0,5";1\r\n', b"1 2\n3 4")

    def output(self):
        client = Client(self.home.path)

        def target(data):
            kind = "derived" if data.startswith(b"\x93NUMPY") else "field"
            client.audit(self.receipts[kind], output=read_output(self.put("y", data)))

        return target, [(GOLDEN / f"{kind}.output").read_bytes() for kind in ("derived", "field")]

    def checkpoint(self, name):
        """Changes one file of a checkpoint."""
        folder = hnd_checkpoint(self.folder / name, small_hnd(width=2, heads=1, d_ff=2, blocks=1))

        def target(data):
            self.put(f"{name}/{name}", data)
            open_checkpoint(folder).read("blocks.0.mlp.up.weight")

        return target, [(folder / name).read_bytes()]

    def weights(self):
        return self.checkpoint("model.safetensors")

    def index(self):
        folder = hnd_checkpoint(self.folder / "sharded", small_hnd(width=2, heads=1, d_ff=2, blocks=1))
        seed = json.dumps({"weight_map": {"a": "model.safetensors", "b": "./model.safetensors"}}).encode()
        return lambda data: open_checkpoint(self.put(f"{folder.name}/m.safetensors.index.json", data)), [seed]

    def tokenizer(self):
        def target(data):
            folder, empty = self.put("tokenizer.json", data).parent, TextSettings("", {})
            tokenizer = Tokenizer(read_vocabulary(folder, empty, empty).tokenizer)
            tokenizer.decode([*tokenizer.encode("ab a<"), 9])

        values = byte_tokenizer()
        values["model"] |= {"vocab": {"a": 0, "b": 1, "ab": 2, "Ġ": 3}, "merges": ["a b"]}
        values["added_tokens"][0] |= {"id": 4, "content": "<"}
        return target, [json.dumps(values).encode()]

    def config(self):
        """What `from_config` accepts must be a record that a registration can hold."""
        check, seeds = self.checkpoint("config.json")
        gpt2 = (
            b'{"model_type": "gpt2", "n_embd": 8, "n_head": 2, "layer_norm_epsilon": 1e-5, "n_inner": null}'
        )

        def target(data):
            if b'"gpt2"' not in data:
                return check(data)
            feed(check, data)
            with suppress(ValueError, RecursionError):
                if isinstance(values := json.loads(data), dict):
                    shape = FAMILIES["gpt2"].from_config(Config(values))
                    assert feed(type(shape).decode, shape.encode())
            return None

        return target, [*seeds, gpt2]
