"""What the gate charges a member for the server's time, on a real server."""

import asyncio
import socket

import pytest
from support.live_harness import wait_for

from gkr_hnd.pipeline.cluster.server import Server
from gkr_hnd.pipeline.provider.calls import pack
from gkr_hnd.pipeline.provider.relay import BYTES, LINES, OVERFLOW, SAVED, Share, relay
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

MB = 1_000_000


class Bill(Share):
    total = 0

    def charge(self, seconds):
        self.total += seconds


@pytest.fixture
def broker(lab):
    (home := Home(lab.home("provider"))).members.begin()
    broker = Broker.of(home)
    (server := Server.embedded(home, broker.socket)).tend()
    try:
        wait_for(broker.socket.exists, "the server")
        broker.connect().hset("hash", "field", bytes(MB))
        broker.connect().sadd("set", "x")
        yield broker
    finally:
        server.abort()
        server.wait(2)


def cost(broker, *command, then):
    """Of a connection that sends one command, and hangs up after `then(reader)`."""

    async def run():
        ends = [await asyncio.open_connection(sock=end) for end in socket.socketpair()]
        (gates, (reader, writer)), bill = ends, Bill()
        greeting = pack(b"AUTH", broker.options["password"].encode())
        relaying = asyncio.create_task(relay(broker.socket, greeting, *gates, bill, None))
        assert await reader.readline() == b"+OK\r\n"
        writer.write(pack(*command))
        await then(reader)
        writer.close()
        await asyncio.gather(relaying, return_exceptions=True)
        gates[1].close()
        return bill.total

    return asyncio.run(run())


async def nothing(reader):
    pass


@pytest.mark.parametrize("then", [nothing, lambda reader: reader.readexactly(20 * MB)])
def test_replies_count_whether_or_not_they_are_read(broker, then):
    seconds = cost(broker, b"HMGET", b"hash", *[b"field"] * 20, then=then)
    assert seconds == pytest.approx(20 * MB / BYTES, rel=0.01)


def test_many_short_replies_count_by_their_lines(broker):
    seconds = cost(broker, b"SRANDMEMBER", b"set", b"-100000", then=nothing)
    assert seconds == pytest.approx(200_000 / LINES, rel=0.05)


def test_a_reply_that_the_server_gives_up_counts_though_the_member_has_left(broker):
    assert cost(broker, b"HMGET", b"hash", *[b"field"] * 120, then=nothing) >= OVERFLOW


def test_a_worker_that_stops_waiting_owes_next_to_nothing(broker):
    assert cost(broker, b"BRPOP", b"queue", b"0", then=nothing) < 0.001


def test_a_server_that_stops_is_not_the_members_fault(broker):
    async def stop(reader):
        await reader.readline()
        await asyncio.to_thread(broker.connect().shutdown, nosave=True)

    assert cost(broker, b"PING", then=stop) < 0.001


def test_a_member_waits_only_once_it_has_spent_what_it_saved(monkeypatch):
    now, share = [1000.0], Share()

    async def sleep(seconds):
        now[0] += seconds

    monkeypatch.setattr(
        "gkr_hnd.pipeline.provider.relay.time", type("Clock", (), {"monotonic": lambda: now[0]})
    )
    monkeypatch.setattr(asyncio, "sleep", sleep)
    for seconds, until in ((SAVED, 1000), (3, 1003)):
        share.charge(seconds)
        asyncio.run(share.wait())
        assert now == [until]
