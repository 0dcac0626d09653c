"""Real commands, real workers and real servers: the harness for tests of the pipeline.

with Lab(tmp_path) as lab:
    home = lab.home()  # plays every role, with hnd-tiny registered
    lab.up(home)
    job = lab.cli("submit", "hnd-tiny", "--input", INPUT, "--json", home=home).json["job"]
"""

import atexit
import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pytest
import redis

from gkr_hnd.pipeline import Client

TESTS = Path(__file__).parents[1]
INPUT, CORRECTIONS = TESTS / "vectors" / "input.npy", TESTS / "vectors" / "corrections.npz"
COMMAND = [sys.executable, "-P", "-m", "gkr_hnd.pipeline.cli"]
PATIENCE = 90  # seconds: only a test that is going to fail waits this long, and machines can be busy


def expected(policy="derived"):
    """What hnd-tiny makes of `INPUT`."""
    return np.load(TESTS / "vectors" / "expected.npz")[policy][-1] / 2**20


def wait_for(condition, what="the condition", seconds=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {seconds} s in vain for {what}")
        time.sleep(0.03)
    return value


def free_port():
    """Below the ports of outgoing connections, so that none takes it while a test's server is down."""
    while True:
        port = 20_000 + secrets.randbelow(12_000)
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port


@cache
def template():
    """A home with hnd-tiny, made once. Copy it; never use it in place."""
    folder = Path(tempfile.mkdtemp(prefix="gkr-hnd-template-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    Client(folder).register("hnd-tiny", "hnd-tiny")
    return folder


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


class Process:
    """In a session of its own, with its output in files."""

    def __init__(self, command, folder, environment):
        self.command = [str(word) for word in command]
        out, err = (tempfile.mkstemp(suffix, dir=folder / "logs") for suffix in (".out", ".err"))
        self._out, self._err = Path(out[1]), Path(err[1])
        self.popen = subprocess.Popen(
            self.command,
            stdin=subprocess.DEVNULL,
            stdout=out[0],
            stderr=err[0],
            cwd=folder,
            env={**os.environ, **{name: str(value) for name, value in environment.items()}},
            start_new_session=True,
        )
        os.close(out[0])
        os.close(err[0])
        self.pid = self.popen.pid

    @property
    def out(self):
        return self._out.read_text(errors="replace")

    @property
    def err(self):
        return self._err.read_text(errors="replace")

    @property
    def alive(self):
        return self.popen.poll() is None

    def ready(self):
        """Waits until `up` or `worker` says so."""
        wait_for(lambda: "ready" in self.out or not self.alive, f"{self.command} to be ready")
        assert self.alive, self.err
        return self

    def descendants(self):
        with suppress(psutil.Error):
            return psutil.Process(self.pid).children(recursive=True) if self.alive else []
        return []

    def finish(self):
        return Outcome(self.popen.wait(PATIENCE), self.out, self.err)

    def stop(self, how=signal.SIGTERM):
        self.popen.send_signal(how)
        return self.finish()

    def kill(self):
        """With all that it started, as a power cut would."""
        descendants = self.descendants()
        self.popen.kill()
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        self.popen.wait()


class Server:
    """The system's redis-server, on loopback, keeping nothing on disk."""

    def __init__(self, lab, *options, password=None):
        if not shutil.which("redis-server"):
            pytest.skip("redis-server is not installed")
        self._lab, self.port = lab, free_port()
        self._options = [*options, *(["--requirepass", password] if password else [])]
        self.url = f"redis://{f':{password}@' if password else ''}127.0.0.1:{self.port}/0"
        self.redis = redis.Redis("127.0.0.1", self.port, password=password, protocol=2, retry=None)
        self.start()

    def start(self):
        command = ["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", "", *self._options]
        self.process = self._lab.spawn(*command)
        wait_for(lambda: self._answers() or not self.process.alive, "redis-server")
        assert self.process.alive, self.process.out

    def kill(self):
        self.process.kill()

    def _answers(self):
        with suppress(redis.ConnectionError):
            return self.redis.ping()


class Lab:
    """A folder and the processes that run in it. Leaving the `with` block ends them, and checks that."""

    def __init__(self, folder):
        self.folder, self._processes = Path(folder).resolve(), []
        (self.folder / "logs").mkdir(parents=True, exist_ok=True)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in reversed(self._processes):
            if process.alive and process.err:
                print(f"--- {' '.join(process.command)[-200:]}\n{process.err[-4000:]}")  # shown on failure
            process.kill()
        self.check_nothing_left()

    def home(self, name="home", **settings):
        """A copy of the template, with these lines added to its config.toml."""
        home = Path(shutil.copytree(template(), self.folder / name))
        configure(home, **settings)
        return home

    def spawn(self, *command, env=None):
        self._processes.append(process := Process(command, self.folder, env or {}))
        return process

    def start(self, *words, home=None, env=None):
        """`gkr-hnd WORDS…`, in the background. Without `home` it has one inside the folder."""
        return self.spawn(*COMMAND, *words, env={"GKR_HND_HOME": home or self.folder / "home", **(env or {})})

    def cli(self, *words, home=None, env=None, code=0):
        """`gkr-hnd WORDS…`, which must exit with `code`, and without a traceback."""
        outcome = self.start(*words, home=home, env=env).finish()
        assert "Traceback" not in outcome.err, outcome.err
        assert outcome.code == code, outcome
        return outcome

    def up(self, home, *words, env=None):
        return self.start("up", "--concurrency", 1, *words, home=home, env=env).ready()

    def worker(self, home, role, *words, env=None):
        """Call `ready()` on the result: several start sooner together."""
        return self.start("worker", role, "--concurrency", 1, *words, home=home, env=env)

    def server(self, *options, password=None):
        return Server(self, *options, password=password)

    def running(self):
        """The processes that work inside the folder, as all that the product starts for its homes do."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.pid != os.getpid() and Path(process.cwd()).is_relative_to(self.folder):
                    found.append(process)
        return found

    def check_nothing_left(self):
        wait_for(lambda: not self.running(), f"the processes in {self.folder} to end", 20)


def configure(home, **settings):
    with (home / "config.toml").open("a") as file:
        file.writelines(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())
