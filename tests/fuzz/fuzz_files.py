"""More files of users, checkpoints and homes, in format 2. fuzz_targets.py says what a target may do."""

import io
import json
import shutil
import zipfile
from pathlib import PurePosixPath
from unittest.mock import patch

import numpy as np
from fuzz_targets import X
from fuzz_targets_2 import GOLDEN, TURNS, Targets2
from huggingface_hub import ModelInfo
from support import text_styles

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.field import P
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.formats import hub, sources
from gkr_hnd.pipeline.formats.bundle import import_model
from gkr_hnd.pipeline.formats.outputs import read_output, write_output
from gkr_hnd.pipeline.formats.prompts import read_conversation
from gkr_hnd.pipeline.provider.certificate import pin, server_context
from gkr_hnd.pipeline.provider.enrolling import read_address
from gkr_hnd.pipeline.provider.invitation import Address
from gkr_hnd.workers.home import reuse
from gkr_hnd.workers.home.basis import KNOWN, read_known
from gkr_hnd.workers.home.files import check_name
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger
from gkr_hnd.workers.home.members import matches, user_name
from gkr_hnd.workers.home.naming import attested_name
from gkr_hnd.workers.home.shelf import Shelf
from gkr_hnd.workers.home.weights import load_matrices

FILES = [
    *("conversation", "output_2", "tokenizer_files", "hub_name", "hub_reply", "known"),
    *("bundle_name", "stored_weights", "cached_segments", "member", "provider_file"),
]


def one_of(files, check):
    """The first byte chooses which of these files the rest replaces. `check` is given its path."""
    whole = {path: path.read_bytes() for path in files}

    def target(data):
        path = files[sum(data[:1]) % len(files)]
        try:
            path.unlink()
            path.write_bytes(data[1:])
            check(path)
        finally:
            path.unlink()
            path.write_bytes(whole[path])

    return target, [bytes([number]) + data for number, data in enumerate(whole.values())]


class FileTargets(Targets2):
    def conversation(self):
        def target(data):
            said = read_conversation(None, self.put("messages.json", data))
            assert read_conversation(None, self.put("messages.json", json.dumps(said).encode())) == said

        return target, [json.dumps(TURNS).encode(), json.dumps(TURNS, ensure_ascii=False).encode("utf-16")]

    def output_2(self):
        """Numbers, token ids and field elements. Only the content says which format it is."""
        seeds = []
        for output in (X, np.array([7, 300]), np.array([[int(P) - 1, 0]], object)):
            for suffix in ("npz", "safetensors", "json", "csv"):
                write_output(path := self.folder / f"y.{suffix}", output)
                seeds.append(path.read_bytes())

        def target(data):
            assert read_output(self.put("y", data)).dtype.kind in "biufO"

        return target, seeds

    def tokenizer_files(self):
        """Every text file of four kinds of checkpoint. What is accepted can encode a text."""
        folders = [text_styles.write(self.folder / name, make()) for name, make in text_styles.STYLES.items()]

        def check(path):
            text = text_styles.Text(path.parent)
            text.join(text.tokenizer.encode("the 12 é<s>\n"))

        files = sorted(path for folder in folders for path in folder.iterdir() if path.name != "config.json")
        return one_of(files, check)

    def hub_name(self):
        """A name or a URL. It is only parsed."""

        def target(data):
            if not (reference := sources._reference(data.decode(errors="replace"))):
                raise BadInput("a path")
            assert ".." not in "/".join(filter(None, reference))
            check_name("model", sources._valid_name(reference.repository.rpartition("/")[2]))

        return target, [b"hf://acme/tiny@refs/pr/1", b"https://hf.co/acme/tiny/blob/v%31/in/config.json?a=b"]

    def hub_reply(self):
        """A repository's list of files, a line feed, and its index of shards. No Hub is asked."""
        (root := self.folder / ("1" * 40)).mkdir()
        shutil.copy(GOLDEN / "checkpoints/llama/config.json", root)

        def target(data):
            (listing, _, index), asked = data.partition(b"\n"), []

            def download(repository, path, **options):
                asked.append(PurePosixPath(path))
                return self.put("downloaded.safetensors.index.json", index)

            with patch.multiple(
                hub,
                model_info=lambda *_, **__: ModelInfo(**json.loads(listing)),
                snapshot_download=lambda *_, **__: root,
                hf_hub_download=download,
                _cached=lambda *_: None,
            ):
                try:
                    assert hub.download("acme/tiny")[0].parent == root
                finally:
                    assert not [path for path in asked if path.is_absolute() or ".." in path.parts]

        names = "config.json", "m.safetensors.index.json", "m-1-of-2.safetensors", "in/m.bin"
        listing = {"id": "acme/tiny", "siblings": [{"rfilename": name} for name in names]}
        return target, [f"{json.dumps(listing)}\n{json.dumps({'weight_map': {'a': names[2]}})}".encode()]

    def known(self):
        return lambda data: read_known(self.put("known.json", data)), [KNOWN.read_bytes()]

    def bundle_name(self):
        """The first byte chooses the name or its signatures. No other name gets the exporter's authority."""
        with zipfile.ZipFile(GOLDEN / "gemma.bundle") as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        (home := Home.create(self.folder / "evaluator", [Role.EVALUATOR])).trust("other", self.home.identity)
        chosen = "bundle", "signatures"

        def target(data):
            with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
                for member, held in (members | {chosen[sum(data[:1]) % 2]: data[1:]}).items():
                    archive.writestr(zipfile.ZipInfo(member), held)
            name, model, _ = import_model(home, self.put("bundle", file.getvalue()), None)
            assert name == "gemma" or not attested_name(home, model.id).by
            home.models.naming.drop(name)

        return target, [bytes([number]) + members[member] for number, member in enumerate(chosen)]

    def stored_weights(self):
        stage = self.home.models.find("gemma").stages["0"]
        folder = self.home.models.folder(stage.model.id)

        def check(path):
            assert {
                n: m.shape for n, m in load_matrices(folder, stage).items()
            }.items() <= stage.shapes.items()

        return one_of([folder / "0.self_attn.k_proj.weight.npy"], check)

    def cached_segments(self):
        """What a conversation left on disk is taken as it was written, or not at all."""
        path = shutil.copytree(GOLDEN / "customer", self.folder / "customer")
        job = Client(path)._job(Ledger(path).oldest("accepted")[0])
        true = reuse.begin(shelf := Shelf(path, 10), job)

        def check(_):
            if (found := reuse.begin(shelf, job)).course.rows < true.course.rows:
                raise BadInput("passed over")
            assert found == true

        return one_of(list(path.glob(f"cache/clients/*/segments/{true.course.rows}-*")), check)

    def member(self):
        """What is accepted has all that the gate and the warden use."""
        members = self.provider.members

        def check(path):
            member = members.get(path.name)
            assert not matches(b"", member.secret) | matches(b"", member.password)
            if member.state == "joined":
                assert user_name(member.identity)
                assert all(role in member.identity for role in member.roles)

        return one_of(sorted(members.folder.glob("members/*")), check)

    def provider_file(self):
        def check(path):
            address = read_address(self.provider)
            assert Address.parse(str(address)) == address
            assert len(pin(self.provider)) == len(bytes.fromhex(self.provider.members.password()))
            server_context(self.provider)

        return one_of(
            [self.provider.members.folder / name for name in ("address", "password", "tls.pem")], check
        )
