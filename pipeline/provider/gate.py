"""The provider's one port. It speaks only TLS, and a connection's first command says what it is for.

`AUTH` makes it a member's connection to the server, whose ACLs then decide. The rest are in `calls.py`.
"""

import asyncio
import logging
import re
import socket
import tempfile
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any

from gkr_hnd.crypto.errors import Error
from gkr_hnd.protocol.registration import Model
from gkr_hnd.tasks.broker.faults import Complaints
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.members import Member, matches, user_name

from ..formats.bundle import export_model
from .calls import Refusal, Refused, Verb, keep_alive, pack
from .certificate import server_context
from .enrolling import enrol, invited, require_open
from .offering import Offering
from .relay import PIECE, Reader, Share, Writer, relay
from .warden import Warden

log = logging.getLogger("gkr_hnd")

# What a peer can cost before it has shown a secret.
GREETING_SECONDS = 5
MOST_STRANGERS, MOST_FROM_ONE_HOST = 256, 64
_MOST_WORDS, _LONGEST_WORD = 5, 4096

MOST_CONNECTIONS = 128  # of a customer or an evaluator
_WEIGH_EVERY = 1 << 20  # bytes that a member sends
_LINGER = 60  # seconds
PEER_FAULTS = (OSError, EOFError, ValueError, asyncio.LimitOverrunError)  # it left, or speaks something else


class Gate:
    def __init__(self, offering: Offering, warden: Warden, server: Path):
        self._offering, self._home, self._warden, self._server = offering, offering.home, warden, server
        self._context, self._complaints = server_context(self._home), Complaints()
        self._tasks: set[asyncio.Task[None]] = set()
        self._strangers: dict[Any, str] = {}  # tasks, with their hosts, the oldest first
        self._connections: Counter[str] = Counter()  # by the member's name, as are the next
        self._unweighed: Counter[str] = Counter()
        self._scales: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._packing: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._shares: defaultdict[str, Share] = defaultdict(Share)  # by user name

    async def serve(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            try:
                connection, (host, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:  # out of descriptors, say
                self._complaints.warn(f"cannot accept a connection: {error.strerror}")
                await asyncio.sleep(0.1)
                continue
            self._make_room(host)
            self._tasks.add(task := asyncio.create_task(self._attend(connection)))
            self._strangers[task] = host
            task.add_done_callback(self._tasks.discard)
            await asyncio.sleep(0)  # it starts, so that cancelling it closes its socket

    def _make_room(self, host: str) -> None:
        """The oldest stranger goes, since a guest that means it is quick."""
        same = [task for task, other in self._strangers.items() if other == host]
        if len(same) >= MOST_FROM_ONE_HOST or len(self._strangers) >= MOST_STRANGERS:
            oldest = same[0] if len(same) >= MOST_FROM_ONE_HOST else next(iter(self._strangers))
            del self._strangers[oldest]
            oldest.cancel()

    async def _attend(self, connection: socket.socket) -> None:
        loop, reader, transport = asyncio.get_running_loop(), Reader(), None
        try:
            async with asyncio.timeout(GREETING_SECONDS):
                keep_alive(connection)
                protocol = asyncio.StreamReaderProtocol(reader)
                transport, _ = await loop.connect_accepted_socket(
                    lambda: protocol, connection, ssl=self._context, ssl_shutdown_timeout=GREETING_SECONDS
                )
                words = await _read_command(reader)
            writer = Writer(transport, protocol, reader, loop)
            try:
                await self._answer(words, reader, writer)
            except Refused as refused:
                writer.write(f"-{refused.refusal.name}\r\n".encode())
            if asyncio.current_task() in self._strangers:  # it is yet to read its answer
                writer.close()
                await writer.wait_closed()
        except PEER_FAULTS:
            pass
        except Error as error:
            self._complaints.warn(str(error))
        finally:
            self._strangers.pop(asyncio.current_task(), None)
            (transport.abort if transport else connection.close)()

    async def _answer(self, words: list[bytes], reader: Reader, writer: Writer) -> None:
        match [words[0].upper().decode(), *words[1:]]:
            case ["AUTH", bytes(user), bytes(password)] | ["HELLO", _, _, bytes(user), bytes(password)]:
                if member := self._member(user, password):
                    await self._count(member, writer, partial(self._relay, member, words, reader, writer))
                else:
                    writer.write(b"-WRONGPASS the provider serves no such party\r\n")
            case [Verb.JOIN, bytes(name), bytes(secret), bytes(application)]:
                await self._enrol(name.decode(), secret, application, writer)
            case [Verb.MODELS | Verb.FETCH, bytes(name), bytes(secret), *_]:
                # A guest sees the models before it joins, so a failed check leaves its invitation unused.
                guest = self._member(name, secret) or require_open(invited(self._home, name.decode(), secret))
                await self._count(guest, writer, partial(self._offer, guest, words[3:], reader, writer))
            case _:
                writer.write(b"-NOAUTH this is a gkr-hnd provider; ask it for an invitation\r\n")

    def _member(self, user: bytes, password: bytes) -> Member | None:
        member = self._warden.members.get(user.decode())
        return member if member and matches(password, member.password) else None

    async def _count(self, member: Member, writer: Writer, serve: Callable[[], Awaitable[None]]) -> None:
        """The connection is a stranger's no longer."""
        if self._connections[member.name] >= MOST_CONNECTIONS and member.kind != Role.PROVER:
            writer.write(b"-ERR the provider's limit is %d connections\r\n" % MOST_CONNECTIONS)
            return
        self._strangers.pop(asyncio.current_task(), None)
        self._connections[member.name] += 1
        try:
            await serve()
        finally:
            self._connections[member.name] -= 1

    async def _enrol(self, name: str, secret: bytes, application: bytes, writer: Writer) -> None:
        invited(self._home, name, secret)  # here, so that no stranger takes up a thread
        member = await asyncio.to_thread(enrol, self._home, name, secret, application)
        await asyncio.to_thread(self._warden.follow)
        log.warning("%s has joined, as %s", member.name, member.kind)
        # Customers' requests name one prover's key, so a further host works under that key.
        _reply(writer, self._home.key(Role.PROVER).seed if member.kind == Role.PROVER else b"")

    async def _offer(self, member: Member, wanted: list[bytes], reader: Reader, writer: Writer) -> None:
        """The model that is wanted, or else the list of them all."""
        async with self._packing[member.name]:
            if not wanted:
                _reply(writer, (await asyncio.to_thread(self._offering.catalogue)).encode())
            elif model := await asyncio.to_thread(self._offering.get, wanted[0]):
                await self._send_model(member, model, writer)
            else:
                writer.write(f"-{Refusal.WITHHELD.name}\r\n".encode())
        await asyncio.wait_for(reader.read(1), _LINGER)  # it hangs up once it has read everything

    async def _send_model(self, member: Member, model: Model, writer: Writer) -> None:
        with tempfile.TemporaryDirectory(dir=self._home.run, prefix="packing-") as folder:
            stages, path = list(model.stages) if member.kind == Role.PROVER else [], Path(folder, "bundle")
            await asyncio.to_thread(export_model, self._home, model, stages, path)
            writer.write(b"$%d\r\n" % path.stat().st_size)
            with path.open("rb") as bundle:
                while data := bundle.read(PIECE):
                    if not self._home.members.get(member.name):
                        raise ConnectionAbortedError("the party has been removed")
                    writer.write(data)
                    await writer.drain()

    async def _relay(self, member: Member, words: list[bytes], reader: Reader, writer: Writer) -> None:
        if member.kind == Role.PROVER:  # a host of the provider's own
            await relay(self._server, pack(*words), reader, writer, None, None)
        else:
            share, meter = self._shares[user_name(member.identity)], partial(self._meter, member)
            await relay(self._server, pack(*words), reader, writer, share, meter)

    async def _meter(self, member: Member, size: int) -> None:
        """All of a member's connections wait while it is weighed, so it cannot outrun the scales."""
        if (user := user_name(member.identity)) in self._warden.full:
            return  # it can add nothing, and the warden's own round sees when it holds less
        self._unweighed[member.name] += size
        if self._unweighed[member.name] >= _WEIGH_EVERY:
            async with self._scales[member.name]:
                if self._unweighed[member.name] >= _WEIGH_EVERY:
                    await asyncio.to_thread(self._warden.weigh, [user])
                    self._unweighed[member.name] = 0


async def _read_command(reader: Reader) -> list[bytes]:
    async def number(mark: bytes, limit: int) -> int:
        found = re.fullmatch(rb"(.)([0-9]{1,4})\r\n", await reader.readuntil())
        if not found or found[1] != mark or int(found[2]) > limit:
            raise ValueError("this is no command of ours")
        return int(found[2])

    words = []
    for _ in range(await number(b"*", _MOST_WORDS)):
        words.append((await reader.readexactly(await number(b"$", _LONGEST_WORD) + 2))[:-2])
    return words or [b""]


def _reply(writer: Writer, data: bytes) -> None:
    writer.write(b"$%d\r\n%b" % (len(data), data))
