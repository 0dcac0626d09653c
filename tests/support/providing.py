"""A provider on loopback, and the parties that join it."""

import redis

from gkr_hnd.pipeline import Client
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home
from support.live_harness import free_port
from support.live_tools import small_home


class Provider:
    """With `small` and hnd-tiny, and these settings."""

    def __init__(self, lab, *models, **settings):
        self.lab, self.models, self.port = lab, models, free_port()
        self.path = small_home(lab, "provider", **settings)
        self.client = Client(self.path)
        self.start()

    def start(self):
        options = ["--listen", f"127.0.0.1:{self.port}", "--concurrency", 1]
        self.process = self.lab.start("provide", *self.models, *options, home=self.path).ready()
        self.redis = connect(self.path)

    def admit(self, name, role="customer"):
        """The new party's home."""
        Client.join(self.client.invite(name, role=role), self.lab.folder / name)
        return self.lab.folder / name


def connect(path):
    """As that home's Redis user. It never tries again, so that a closed connection shows."""
    return redis.Redis.from_pool(redis.ConnectionPool(**Broker.of(Home(path)).options | {"retry": None}))
