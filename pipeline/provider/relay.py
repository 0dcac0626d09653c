"""A member's connection to the server, held to that member's share of the server's one thread.

The server does not say whose commands took its time. So bytes and lines stand in for that, in both
directions, and replies count whether or not the member reads them: a short command can ask for a long one.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path

from ..cluster.server import MOST_REPLY_BYTES
from .calls import pack

PIECE = 1 << 20
BYTES, LINES = 250e6, 2e6  # each takes a second of a member's share
SAVED = 2.0  # seconds of its share that an idle member keeps for later
# The server closes a connection whose replies outgrow their limit, and we never see them. They may have
# been empty strings, of six bytes and two lines each.
OVERFLOW = MOST_REPLY_BYTES / 3 / LINES
_QUIET = 0.003  # seconds

Reader = asyncio.StreamReader
Writer = asyncio.StreamWriter
Meter = Callable[[int], Awaitable[None]]


class Share:
    """One for all of a member's connections."""

    def __init__(self) -> None:
        self._paid_at = float("-inf")

    def charge(self, seconds: float) -> None:
        self._paid_at = max(self._paid_at, time.monotonic() - SAVED) + seconds

    def count(self, data: bytes) -> None:
        self.charge(len(data) / BYTES + data.count(b"\r\n") / LINES)

    async def wait(self) -> None:
        while (owed := self._paid_at - time.monotonic()) > 0:
            await asyncio.sleep(owed)


async def relay(
    server: Path, greeting: bytes, reader: Reader, writer: Writer, share: Share | None, meter: Meter | None
) -> None:
    """Until either side hangs up. `meter` is told what the member sends."""
    replies, commands = await asyncio.open_unix_connection(server, limit=PIECE)
    try:
        born = server.stat().st_ctime_ns
        commands.write(greeting)
        # A server that has just started again knows no users. The member is to try again.
        if (first := await replies.readuntil()).startswith(b"-"):
            return
        writer.write(first)
        await _either(_pump(reader, commands, share, meter), _pump(replies, writer, share))
        if share and not await _count_unread(server, replies, share):
            await _caught_up(server)  # it raises if the server has stopped, which is no fault of the member's
            if server.stat().st_ctime_ns == born:
                share.charge(OVERFLOW)
    finally:
        commands.transport.abort()


async def _pump(source: Reader, target: Writer, share: Share | None, meter: Meter | None = None) -> None:
    while data := await source.read(PIECE):
        if share:
            share.count(data)
            await share.wait()
        target.write(data)
        await target.drain()
        if meter:
            await meter(len(data))


async def _count_unread(server: Path, replies: Reader, share: Share) -> bool:
    """Of a connection that has ended. False if the server has closed it."""
    caught_up = False
    with suppress(ConnectionError):
        while True:
            try:
                if not (data := await asyncio.wait_for(replies.read(PIECE), _QUIET)):
                    break
                share.count(data)
                caught_up = False
            except TimeoutError:
                if caught_up:
                    return True
                await _caught_up(server)  # it may be silent because it is still at work on a reply
                caught_up = True
    return False


async def _caught_up(server: Path) -> None:
    """Any answer will do, since the server gives none while it runs a command."""
    replies, commands = await asyncio.open_unix_connection(server)
    with closing(commands):
        commands.write(pack(b"PING"))
        await replies.readuntil()


async def _either(*pumps: Awaitable[None]) -> None:
    """Until one ends."""
    tasks = [asyncio.ensure_future(pump) for pump in pumps]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
