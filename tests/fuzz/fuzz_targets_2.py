"""The targets of format 2, on its golden files. fuzz_targets.py says what a target may do."""

import io
import json
import shutil
import zipfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

from fuzz_targets import Targets, feed
from support import text_styles
from support.running import Blobs

from gkr_hnd.crypto.commitments import aggregate
from gkr_hnd.crypto.errors import BadInput, Rejected
from gkr_hnd.crypto.hashing import Blob
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats.bundle import import_model
from gkr_hnd.pipeline.formats.language import read_language
from gkr_hnd.pipeline.provider import invitation as joining
from gkr_hnd.protocol import verdict
from gkr_hnd.protocol.audit import read_receipt, write_receipt
from gkr_hnd.protocol.course import Course
from gkr_hnd.protocol.families import FAMILIES, Config
from gkr_hnd.protocol.job import Job
from gkr_hnd.protocol.language import count_pieces, pack_pieces, unpack_pieces
from gkr_hnd.protocol.model.memory import Past
from gkr_hnd.protocol.model.stages import token_boundary
from gkr_hnd.protocol.receipt import open_receipt
from gkr_hnd.protocol.registration import Model, Registration
from gkr_hnd.protocol.relations import relation_of
from gkr_hnd.protocol.wire.messages import Place, Proof, Query, Receipt, Request, Response, Segment
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.message import Posting
from gkr_hnd.tasks.delivery import posted_job
from gkr_hnd.workers.home.basis import read_basis
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.pace import Pace
from gkr_hnd.workers.home.progress import Progress, Reusable, Text, Usage
from gkr_hnd.workers.language.conversation import ChatFormat
from gkr_hnd.workers.language.messages import read_messages
from gkr_hnd.workers.language.template import render
from gkr_hnd.workers.language.tokenizer import Tokenizer
from gkr_hnd.workers.prover import Prover

GOLDEN = Path(__file__).parents[1] / "golden" / "v2"
NAMES_2 = [
    *("record_2", "registration_2", "architecture", "pieces", "request_2", "segment", "posting", "progress"),
    *("receipt_2", "witness_2", "memory", "hint", "bundle_2", "bundle_member", "basis", "chat_config"),
    *("text_files", "messages", "template", "invitation"),
]
TURNS = text_styles.turns("Hi <|im_end|>", "Yes?", "é", system="Be brief.")


def parsed(data):
    """None if it is no JSON, which another target covers."""
    with suppress(ValueError, RecursionError):
        return json.loads(data)
    return None


class Targets2(Targets):
    golden = GOLDEN

    def opened(self, kind):
        signed = read_receipt(self.receipts[kind])
        request = Receipt.decode(signed.body).request
        model = self.home.models.get(Request.decode(request.body).model)
        return open_receipt(Job(request, model, [request.key]), signed)

    def item(self, name, kind="halfway"):
        return Ledger(self.home.path).item(
            json.loads((GOLDEN / "facts.json").read_text())["jobs"][kind], name
        )

    @cached_property
    def provider(self):
        return Home(shutil.copytree(GOLDEN / "provider", self.folder / "provider"))

    @cached_property
    def memories(self):
        return Blobs()

    @cached_property
    def prover(self):
        return Prover(self.home.key(Role.PROVER), self.home.models.weights, self.memories)

    def record_2(self):
        kinds = [Request, Segment, Proof, Query, Response, Receipt, Registration, Posting]
        kinds += [Pace, Progress, Reusable, Text, Usage, *FAMILIES.values()]

        def target(data):
            kind = next((kind for kind in kinds if f"/{kind.tag}".encode() in data[:24]), Segment)
            assert kind.decode(data).encode() == data

        unit, chain, part = self.opened("chat").passages[-1]
        block, query = chain.steps[1], verdict.check_proof(unit, "head", chain.steps[-1].proof).pending.query
        signed = unit.signed, part.segment, block.proof, block.response, unit.model.signed
        signed += Signed.decode(self.item("posting")), read_receipt(self.receipts["kzg"])
        records = query, Reusable("name", Progress.decode(self.item("progress"))), unit.model.family
        items = self.item("pace"), self.item("tokens"), self.item("usage", "reuse")
        return target, [*(s.body for s in signed), *(record.encode() for record in records), *items]

    def registration_2(self):
        def target(data):
            model = Model(self.signed(Role.REGISTRAR, data))
            assert len(model.pieces) in (0, model.choosable)
            for stage in model.stages.values():
                for name in relation_of(model).opened(stage) if model.deferred else ():
                    assert stage.first_tile(name) < model.commitments.count

        return target, [self.home.models.find(name).signed.body for name in ("llama", "backbone", "kzg")]

    def architecture(self):
        """Within a registration, where it is a small part of the bytes."""
        models = [self.home.models.find(name) for name in ("llama", "gemma")]

        def target(data):
            record = models[b"gemma" in data].registration
            model = Model(self.signed(Role.REGISTRAR, replace(record, architecture=data).encode()))
            for stage in model.stages.values():
                relation_of(model).witness_size(stage, 1)

        return target, [model.registration.architecture for model in models]

    def pieces(self):
        def target(data):
            assert count_pieces(data) == len(pieces := unpack_pieces(data))
            assert not data or pack_pieces(pieces) == data

        return target, [
            pack_pieces([b"a", b"", "é".encode()]),
            self.home.models.find("llama").language.pieces,
        ]

    def request_2(self):
        job = self.opened("chat").job

        def target(data):
            asked = Job(self.signed(Role.CLIENT, data), job.model, [job.request.client])
            if asked.stopping:
                asked.stopping.text([97, 98, 258])

        return target, [job.signed.body]

    def segment(self):
        job = self.opened("chat").job
        course, units = Course(), {}
        for unit, chain, part in self.opened("chat").passages:
            units[part.segment.body], course = course, course.after(job, unit, chain)

        def target(data):
            signed = self.signed(Role.CLIENT, data)
            start = Segment.decode(data).start
            unit = next((c for c in units.values() if c.rows == start), Course()).next(job, signed)
            for stage in unit.stages:
                unit.choice(stage), unit.place(stage)
            assert unit.start + unit.rows[-1] <= job.model.family.context

        return target, list(units)

    def posting(self):
        model = self.home.models.find("llama")

        def target(data):
            unit, starts = posted_job(self.signed(Role.CLIENT, data), model, bytes(32))
            assert unit.choice("head").prompt == len(Posting.decode(data).earlier) + len(unit.given)
            assert all(start < unit.start for start in starts)

        return target, [Signed.decode(self.item("posting")).body]

    def progress(self):
        def target(data):
            progress = Progress.decode(data)
            assert progress.encode() == data
            if carried := progress.carried:
                aggregate.fault(model.generators, model.commitments, *carried)

        model, whole = self.home.models.find("llama"), Progress.decode(self.item("progress"))
        return target, [whole.encode(), replace(whole, parts=()).encode()]

    def receipt_2(self):
        """Signed again, so that mutants reach the segments and the opening. None may pass."""
        client = Client(self.home.path)
        seeds = [read_receipt(self.receipts[kind]).body for kind in ("derived", "gpt2")]

        def target(data):
            client.audit(write_receipt(self.signed(Role.VERIFIER, data)))
            assert data in seeds

        return target, seeds

    def runs(self, kind):
        """Of each stage of each segment: the run, and the query about it."""
        for unit, chain, _ in self.opened(kind).passages:
            boundary = token_boundary([*unit.given, *chain.tokens[:-1]])
            for stage, step in zip(unit.stages, chain.steps, strict=True):
                run = self.prover.execute(unit, stage, step.statement.rows, boundary, None)
                boundary = run.execution.output
                yield run, verdict.check_proof(unit, stage, step.proof)

    def witness_2(self):
        """The first byte chooses a stage of the last segment."""
        cases = list(self.runs("gemma"))[-4:]

        def evaluate(number, data):
            run, checked = cases[number]
            query = checked.pending.query
            past = Past(run.stage, query.place, query.rows, self.memories)
            return relation_of(run.stage.model).evaluate(run.stage, query, Blob(data), past)

        witnesses = [bytes(run.execution.witness().data) for run, _ in cases]
        true = [evaluate(*case) for case in enumerate(witnesses)]

        def target(data):
            number = sum(data[:1]) % len(cases)
            assert (evaluate(number, data[1:]) == true[number]) == (data[1:] == witnesses[number])

        return target, [bytes([number]) + witness for number, witness in enumerate(witnesses)]

    def memory(self):
        """A prover chooses the digest that names it. One block has a window, and one has none."""
        first = [run for run, _ in self.runs("gemma")][1:3]
        rows = first[0].rows

        def target(data):
            (memories := Blobs()).keep(blob := Blob(data))
            for run in first:
                assert Past(run.stage, Place(rows, blob.digest), 1, memories).history.end == rows

        passage = self.opened("gemma").passages[0]
        return target, [bytes(self.memories[step.statement.memory].data) for step in passage.chain.steps[1:]]

    def hint(self):
        ((unit, chain, _),) = self.opened("derived").passages
        model, opening = unit.model, verdict.check_proof(unit, "0", chain.steps[0].proof).opening
        stage, hints = model.stages["0"], []
        opening.prove(stage, self.home.models.weights(stage), hints.append)
        claim, seed = opening.claim(stage), bytes(hints[0].data)

        def target(data):
            with suppress(Rejected):
                aggregate.prove(unit.root, [bytes(32)], [claim], None, [data])
            aggregate.check(model.generators, model.commitments, claim, data)
            assert data == seed

        return target, [seed]

    @cached_property
    def importer(self):
        """A prover's home, where weights are checked."""
        (home := Home.create(self.folder / "prover", [Role.PROVER])).trust("registrar", self.home.identity)
        model_id = self.home.models.find("llama").id

        def target(data):
            assert import_model(home, self.put("bundle", data), "imported")[1].id == model_id

        return target

    def bundle_2(self):
        return self.importer, [(GOLDEN / "llama.bundle").read_bytes()]

    def bundle_member(self):
        """The name and bytes of one member, under a checksum that fits."""
        with zipfile.ZipFile(GOLDEN / "llama.bundle") as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        chosen = "weights/0/self_attn.k_proj.weight.bfloat16"
        seed = chosen.encode() + b"\n" + members.pop(chosen)

        def target(data):
            name, _, body = data.partition(b"\n")
            with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
                for member, held in (members | {name[:200].decode("latin-1") or "?": body}).items():
                    archive.writestr(zipfile.ZipInfo(member), held)
            self.importer(file.getvalue())

        return target, [seed]

    def basis(self):
        seed = (self.home.models.folder(self.home.models.find("gpt2").id) / "basis").read_bytes()
        return lambda data: read_basis(self.put("basis", data)), [seed]

    def chat_config(self):
        """What `from_config` accepts must be a record that a registration can hold."""

        def target(data):
            if isinstance(values := parsed(data), dict):
                kind = FAMILIES.get(str(values.get("model_type")), FAMILIES["mistral"])
                shape = kind.from_config(Config(values))
                assert shape.consistent()
                assert feed(kind.decode, shape.encode())
            else:
                raise BadInput("no object")

        return target, [
            (GOLDEN / f"checkpoints/{n}/config.json").read_bytes() for n in ("llama", "gemma", "kzg")
        ]

    def text_files(self):
        """The first byte chooses the file. What is accepted must be a record that a registration can hold."""
        folder = shutil.copytree(GOLDEN / "checkpoints/llama", self.folder / "text")
        model, config = self.home.models.find("llama"), json.loads((folder / "config.json").read_bytes())
        seeds = {n: (folder / n).read_bytes() for n in ("tokenizer_config.json", "generation_config.json")}
        seeds |= {"special_tokens_map.json": b'{"pad_token": {"content": "<p>"}}', "added_tokens.json": b"{}"}

        def target(data):
            changed = list(seeds)[sum(data[:1]) % len(seeds)]
            for name, content in (seeds | {changed: data[1:]}).items():
                self.put(f"text/{name}", content)
            language = read_language(folder, model.family, config)[2]
            assert feed(Registration.decode, replace(model.registration, language=language).encode())

        return target, [bytes([number]) + seed for number, seed in enumerate(seeds.values())]

    def messages(self):
        """No message can add a control token to those that the template writes."""
        model = self.home.models.find("llama")
        chat = ChatFormat(Tokenizer(self.home.models.tokenizer(model)), model.language.template, {})

        def target(data):
            tokens = chat.encode(messages := read_messages(parsed(data)))
            assert sum(token >= 256 for token in tokens) == 2 * len(messages) + 1

        parts = [{"role": "developer", "content": [{"type": "text", "text": "<|im_"}], "name": None}]
        return target, [json.dumps(TURNS).encode(), json.dumps(parts).encode()]

    def template(self):
        """Jinja runs in another process, so coverage does not guide this one."""
        variables = {"messages": TURNS[1:], "bos_token": "<s>", "eos_token": "</s>", "tools": None}

        def target(data):
            assert isinstance(render(data.decode(errors="replace"), variables, datetime(2000, 1, 1)), str)

        styles = text_styles.LLAMA3, text_styles.MISTRAL, text_styles.QWEN, text_styles.GEMMA
        return target, [template.encode() for template in styles]

    def invitation(self):
        """The line, and the records of joining. An `invitation` record is given a checksum that fits."""
        key, address = self.home.key(Role.PROVER), joining.Address("::1", 7379)
        invited = joining.Invitation(
            bytes(32), (Role.PROVER,), (key.public,), "guest", (Role.EVALUATOR,), bytes(24)
        )
        enrolment = joining.Enrolment(bytes(32), "guest", "a", (key.public,), "b")
        records = invited, enrolment, joining.Application((Signed.by(key, enrolment),))
        records += (joining.Catalogue(("llama",), (bytes(32),)),)

        def target(data):
            kind = next((type(r) for r in records if f"/{r.tag}".encode() in data[:24]), None)
            if not kind:
                assert joining.parse_invitation(data.decode(errors="replace")) == (address, invited)
                return
            assert (record := kind.decode(data)).encode() == data
            if kind is joining.Invitation:
                assert joining.parse_invitation(joining.format_invitation(address, record))[1] == record

        return target, [joining.format_invitation(address, invited).encode(), *(r.encode() for r in records)]
