"""What a customer's link costs: a chat through `provide`, on loopback and with a delay added."""

import asyncio
import shutil
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from gkr_hnd.workers.home.home import Home

from ..client.client import Client
from ..provider.invitation import Address
from .timing import Figures, Stopwatch, summary

MESSAGE = "Say in two sentences why the sky is blue."
_GUEST = "benchmark"
_PIECES = 64  # on their way in one direction, of a megabyte at most: a window that no loopback fills


class Link:
    """A relay to a port on loopback, which holds each byte for half a round trip, and counts them."""

    def __init__(self) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = Address(*self.listener.getsockname())
        self.round_trip = 0.0  # seconds
        self.carried = {"sent": 0, "received": 0}  # by the end that dials

    @contextmanager
    def leading_to(self, port: int) -> Iterator[None]:
        ended = threading.Event()

        async def run() -> None:
            async with await asyncio.start_server(lambda *near: self._join(port, *near), sock=self.listener):
                await asyncio.to_thread(ended.wait)

        (thread := threading.Thread(target=lambda: asyncio.run(run()), daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join(5)

    async def _join(self, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.sleep(self.round_trip)  # TCP's handshake
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port, limit=1 << 20)
            await asyncio.gather(
                self._carry(reader, far_writer, "sent"), self._carry(far_reader, writer, "received")
            )

    async def _carry(self, source: asyncio.StreamReader, target: asyncio.StreamWriter, way: str) -> None:
        clock, pieces = asyncio.get_running_loop().time, asyncio.Queue[tuple[float, bytes]](_PIECES)

        async def take() -> None:
            with suppress(OSError):
                while data := await source.read(1 << 20):
                    self.carried[way] += len(data)
                    await pieces.put((clock() + self.round_trip / 2, data))
            await pieces.put((0, b""))

        with closing(target):
            taking = asyncio.create_task(take())
            try:
                while (piece := await pieces.get())[1]:
                    await asyncio.sleep(piece[0] - clock())
                    target.write(piece[1])
                    await target.drain()
            finally:
                taking.cancel()


def measure(home: Home, name: str, new_tokens: int = 32, runs: int = 3) -> list[Figures]:
    """For round trips of 0 and 20 ms: a chat's seconds, with all pools running, and the customer's bytes.

    `home` becomes a provider's, so give it a copy. Both parties share this host's cores.
    """
    provider, link = Client(home.path), Link()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with (
        provider.provide(name, listen=f"127.0.0.1:{port}", address=str(link.address)),
        link.leading_to(port),
        tempfile.TemporaryDirectory(prefix="gkr-hnd-") as folder,
    ):
        customer = Client.join(provider.invite(_GUEST), folder)
        try:
            with customer._standby():
                return [_chats(customer, link, name, new_tokens, runs, delay) for delay in (0, 20)]
        finally:
            home.distrust(_GUEST)


def _chats(customer: Client, link: Link, name: str, new_tokens: int, runs: int, milliseconds: int) -> Figures:
    link.round_trip, watch = milliseconds / 1000, Stopwatch()
    for lap in ["warming", *["chat"] * runs]:
        shutil.rmtree(customer._home.path / "cache" / "clients", ignore_errors=True)  # so that none is reused
        before = dict(link.carried)
        with watch(lap):
            result = customer.chat(name, MESSAGE, max_new_tokens=new_tokens, temperature=0)
    return {
        "round_trip_ms": milliseconds,
        "tokens": customer.audit(result.receipt).rows,
        "new_tokens": len(result.output),
        "seconds": summary(watch.laps["chat"]),
        "witness_bytes": result.witness_bytes,
        **{f"bytes_{way}": link.carried[way] - count for way, count in before.items()},
    }
