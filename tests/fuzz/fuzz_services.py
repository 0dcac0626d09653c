"""What comes to the endpoint, to a provider and to its guests. fuzz_targets.py says what a target may do."""

import asyncio
import io
import json
import socket
from contextlib import closing, suppress
from types import SimpleNamespace

from fuzz_targets_2 import GOLDEN, TURNS, Targets2

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.hashing import digest
from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline import Client
from gkr_hnd.pipeline.provider import gate
from gkr_hnd.pipeline.provider.calls import Caller, Verb, pack
from gkr_hnd.pipeline.provider.enrolling import enrol
from gkr_hnd.pipeline.provider.invitation import Application, Catalogue, Enrolment, parse_invitation
from gkr_hnd.pipeline.provider.offering import Offering
from gkr_hnd.pipeline.provider.pulling import _catalogue
from gkr_hnd.pipeline.provider.relay import Share, relay
from gkr_hnd.pipeline.server import body
from gkr_hnd.pipeline.server.access import Access
from gkr_hnd.pipeline.server.app import Routes
from gkr_hnd.pipeline.server.catalogue import Catalogue as Offered
from gkr_hnd.pipeline.server.errors import Refusal
from gkr_hnd.pipeline.server.metrics import Metrics
from gkr_hnd.pipeline.server.questions import ChatQuestion, TextQuestion
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks.broker.allowance import Allowance
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.message import Boundary, Cause, Failure, Message, Step
from gkr_hnd.tasks.broker.presence import Presence
from gkr_hnd.tasks.broker.store import Memo
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.members import fingerprint

SERVICES = [
    *("chat_request", "text_request", "request_head"),
    *("greeting", "enrolment", "call_reply", "relay", "broker_url", "broker_record"),
]
ADDRESS, INVITED = parse_invitation((GOLDEN / "invitation").read_text())
OPTIONS = {"model": "llama", "max_tokens": 9, "temperature": 0.5, "top_p": 0.9, "top_k": -1, "min_p": 1e-2}
OPTIONS |= {"seed": -7, "stop": ["a", "é"], "presence_penalty": -1.5, "repetition_penalty": 1.25, "n": 1}
OPTIONS |= {"stream": True, "stream_options": {"include_usage": True}, "user": None}


class Written(io.BytesIO):
    """In place of a stream's writer."""

    async def drain(self):
        pass


def stream(data, ends=True):
    (reader := asyncio.StreamReader()).feed_data(data)
    if ends:
        reader.feed_eof()
    return reader


class ServiceTargets(Targets2):
    def question(self, kind, *seeds):
        """From a body to a job in the ledger. A refusal is the caller's fault, and can be sent."""
        client = Client(self.home.path)
        models = Offered(client, ())

        def target(data):
            try:
                asked = kind.read(body.decode(data))
                options = asked.options(models.find(asked.model).language.defaults)
            except Refusal as refusal:
                response = refusal.response()
            else:
                submit = client.submit_chat if kind is ChatQuestion else client.submit_prompt
                said = asked.messages if kind is ChatQuestion else asked.text
                assert client.cancel(submit(asked.model, said, **options)).status == "cancelled"
                return
            assert 400 <= response.status_code < 500
            raise BadInput(json.loads(response.body)["error"]["message"])

        return target, [json.dumps(seed).encode() for seed in seeds]

    def chat_request(self):
        parts = [{"role": "user", "content": [{"type": "text", "text": "Hi"}], "tool_calls": None}]
        return self.question(
            ChatQuestion, OPTIONS | {"messages": TURNS}, {"model": "gemma", "messages": parts}
        )

    def text_request(self):
        return self.question(TextQuestion, OPTIONS | {"prompt": "Hi"}, {"model": "hnd", "prompt": ["\n"]})

    def request_head(self):
        """The path of a GET, and then its headers. Only the key opens what is not public."""
        client, loop = Client(self.home.path), asyncio.new_event_loop()
        routes = Routes(client, Offered(client, ()), Metrics(), None, lambda: True)
        apps = [routes.app(Access("127.0.0.1", key)) for key in (None, "the-key")]

        def status(app, path, headers):
            scope = {"type": "http", "method": "GET", "path": path, "headers": headers, "query_string": b""}
            sent = []

            async def send(message):
                sent.append(message)

            loop.run_until_complete(app(scope, None, send))
            return sent[0]["status"]

        def target(data):
            path, *lines = data.split(b"\n")
            path = path.decode(errors="replace")
            headers = [(name.lower(), value) for name, _, value in (x.partition(b": ") for x in lines)]
            local, keyed = (status(app, path, headers) for app in apps)
            assert max(local, keyed) < 500
            assert keyed != 200 or b"the-key" in data or not path.startswith(("/v1", "/metrics"))
            if (local, keyed) != (200, 200):
                raise BadInput("refused")

        job = json.loads((GOLDEN / "facts.json").read_text())["jobs"]["kzg"]
        head = "\nhost: [::1]:8000\norigin: http://[::1]:8000\nauthorization: Bearer the-key"
        return target, [f"{path}{head}".encode() for path in ("/v1/models/llama", f"/v1/receipts/cmpl-{job}")]

    def greeting(self):
        """A connection's first command. Without a secret, all that the gate gives is a refusal."""
        login = Broker.parse(Home(GOLDEN / "customer").settings.broker).options
        user, password = login["username"].encode(), login["password"].encode()
        warden = SimpleNamespace(members={user.decode(): self.provider.members.get("customer")})
        desk = gate.Gate(Offering(self.provider, ()), warden, self.folder / "no-server")
        loop = asyncio.new_event_loop()

        async def relayed(member, words, reader, writer):
            writer.write(b"+OK\r\n")

        async def attend(data, writer):
            with suppress(*gate.PEER_FAULTS):
                reader = stream(data)
                await desk._answer(await gate._read_command(reader), reader, writer)

        def target(data):
            loop.run_until_complete(attend(data, writer := Written()))
            if writer.getvalue()[:1] in (b"", b"-"):
                raise BadInput("refused")
            assert password in data or INVITED.secret in data

        desk._relay, llama = relayed, self.provider.models.resolve("llama")
        return target, [
            pack(b"AUTH", user, password),
            pack(b"HELLO", b"2", b"AUTH", user, password),
            pack(b"MODELS", b"guest", INVITED.secret),
            pack(b"FETCH", user, password, llama),
        ]

    def enrolment(self):
        """Signed by all of the guest's keys. Whoever is taken in has a file that can be read."""
        members, keys = self.provider.members, [SecretKey(bytes([n]) * 32) for n in (11, 12, 13)]
        invited, public = members.get("guest"), tuple(key.public for key in keys)

        def target(data):
            signed = tuple(Signed(key.public, data, key.sign(digest("signature", data))) for key in keys)
            member = enrol(self.provider, "guest", INVITED.secret, Application(signed).encode())
            assert (members.get("guest"), tuple(member.identity.values())) == (member, public)
            members.put(invited)

        return target, [Enrolment(INVITED.pin, "guest", invited.secret, public, fingerprint(b"")).encode()]

    def call_reply(self):
        """What a guest reads when it asks for the list of models."""

        def target(data):
            ours, theirs = socket.socketpair()

            class Answered(Caller):
                def _connect(self):
                    return ours

            with theirs:
                theirs.sendall(data[:65_536])
                theirs.shutdown(socket.SHUT_WR)
                listed = _catalogue(Answered(ADDRESS, INVITED.pin, "guest", INVITED.secret))
                assert theirs.recv(4096) == pack(Verb.MODELS.encode(), b"guest", INVITED.secret)
            assert all(model_id in data and "/" not in name for model_id, name in listed.items())

        listed = Catalogue(("llama", "a.b"), (bytes(32), bytes(range(32)))).encode()
        return target, [b"$%d\r\n%b" % (len(listed), listed)]

    def relay(self):
        """Both ends send the bytes. Once the server has let the member in, each gets the other's whole."""
        loop, path, greeting = asyncio.new_event_loop(), self.folder / "server", pack(b"AUTH", b"a", b"b")

        async def carry(data):
            heard, writer, served = [], Written(), []

            async def server(reader, replies):
                served.append(asyncio.current_task())
                with closing(replies), suppress(EOFError, ConnectionError):
                    replies.write(data)
                    if len(served) == 1 and b"\n" in data:  # the later ones only ask whether it is there
                        heard.append(await reader.readexactly(len(greeting + data)))

            async with await asyncio.start_unix_server(server, path):
                with suppress(*gate.PEER_FAULTS):
                    await relay(path, greeting, stream(data, ends=False), writer, Share(), None)
                await asyncio.gather(*served)
            return heard, writer.getvalue()

        def target(data):
            found = loop.run_until_complete(carry(data))
            if data.startswith(b"-") or b"\n" not in data:
                assert found == ([], b"")
                raise BadInput("refused")
            assert found == ([greeting + data], data)

        return target, [b"+OK\r\n", b"+OK\r\n" + pack(b"GET", b"a")]

    def broker_url(self):
        """It is only parsed. Workers must read the same options."""

        def target(data):
            broker = Broker.parse(data.decode(errors="replace"))
            assert Broker.parse(broker.url).options == broker.options

        joined = Home(GOLDEN / "customer").settings.broker
        return target, [joined.encode(), b"valkeys://a:b%40@[::1]:1/2", b"unix://:b@/no%20such?db=3"]

    def broker_record(self):
        key = bytes(range(32))
        records = [
            Message(Step.RECALL, key, key, "embed", key, key, key, b"payload", key, 300),
            Failure(Step.PROVE, Cause.PAST, "é"),
            Boundary(3, key),
            Memo(key, "prove.0", 2**31, (b"a", b"")),
            Presence("node", ("a", "b"), 2, 2**31),
            Allowance(key, key, 4, 8192, 1024),
        ]

        def target(data):
            kind = next((type(r) for r in records if f"/{r.tag}".encode() in data[:24]), Message)
            assert kind.decode(data).encode() == data

        return target, [record.encode() for record in records]
