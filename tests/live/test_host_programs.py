"""Inside other people's programs: ones that fork, have a Celery app of their own, or run on macOS."""

import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
from support.live_harness import INPUT, expected, wait_for
from support.live_tools import queues_of

from gkr_hnd.pipeline import Client
from gkr_hnd.workers.home.home import Home

START = """if 1:
    import ctypes, os, signal, sys, threading, time
    import numpy as np
    from gkr_hnd.pipeline import Client
    client, x = Client("home"), np.load(sys.argv[1])
"""
AS_ON_MACOS = """
from billiard import context
context._default_context._default_context = context._concrete_contexts["spawn"]
"""


def host(lab, program, env=None):
    return lab.spawn(sys.executable, "-c", START + program, INPUT, env=env)


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"], ids=["in Python", "in C"])
def test_a_job_submitted_after_a_fork_is_kept(lab, fork):
    home = lab.home()
    program = host(
        lab,
        f"""
    other, parent = Client("home"), os.getpid()
    print(other.status(client.submit("hnd-tiny", x)).job, flush=True)
    if {fork}():
        sys.exit()
    while os.getppid() == parent:
        time.sleep(0.01)
    print(client.submit("hnd-tiny", x), flush=True)
    os._exit(0)""",
    )
    program.finish()
    lab.check_nothing_left()
    assert [Client(home).status(job).status for job in program.out.split()] == ["queued"] * 2, program.err


def test_forks_while_other_threads_submit(lab):
    home = lab.home()
    outcome = host(
        lab,
        """
    def submit(count):
        for _ in range(count):
            os.write(1, f"{client.submit('hnd-tiny', x)} ".encode())
    submit(1)
    threads = [threading.Thread(target=submit, args=(20,)) for _ in range(2)]
    [thread.start() for thread in threads]
    for _ in range(10):
        if not os.fork():
            submit(1)
            os._exit(0)
    [thread.join() for thread in threads]
    [os.wait() for _ in range(10)]""",
    ).finish()
    client = Client(home)
    assert [client.status(job).status for job in outcome.out.split()] == ["queued"] * 51, outcome.err


def test_a_fork_neither_stops_the_cluster_nor_keeps_its_locks(lab):
    home = Home(lab.home())
    program = host(
        lab,
        """
    with client.cluster(timeout=None):
        if not os.fork():
            sys.exit()
        os.wait()
        assert client._home.lock("cluster").taken()
        result = client.result(client.submit("hnd-tiny", x), timeout=None)
        open("receipt", "wb").write(result.receipt)
        np.save("y.npy", result.output)
        if not (child := os.fork()):
            time.sleep(90)
            os._exit(0)
        print(child, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)""",
    )
    outcome = program.finish()
    assert outcome.out, outcome.err
    child = psutil.Process(int(outcome.out))
    try:
        locks = [home.lock(name) for name in ("cluster", "server", "dispatcher")]
        wait_for(lambda: not any(lock.taken() for lock in locks), "the locks to be free", 20)
    finally:
        child.kill()
    assert np.array_equal(np.load(lab.folder / "y.npy"), expected())
    assert Client(home.path).audit(lab.folder / "receipt", output=str(lab.folder / "y.npy")).rows == len(
        expected()
    )


# The environment of a Django project's Celery worker.
FOREIGN = {
    "DJANGO_SETTINGS_MODULE": "shop.settings",
    "CELERY_CONFIG_MODULE": "shop.celeryconfig",
    "CELERY_LOADER": "shop.Loader",
    "CELERY_RESULT_BACKEND": "django-db",
}


def test_the_hosts_variables_and_signals_do_not_reach_the_pools(lab):
    lab.home()
    (lab.folder / "site").mkdir()
    (lab.folder / "site" / "django.py").write_text("raise SystemExit('the host was loaded')")
    env = FOREIGN | {
        "PYTHONPATH": lab.folder / "site",
        "CELERY_WORKER_POOL": "gevent",
        "CELERY_WORKDIR": "no-such-folder",
        "CELERY_WORKER_REVOKES_MAX": "many",
        "CONFIG_MODULE": "shop.config",
        "FORKED_BY_MULTIPROCESSING": "1",
        "LOADER": "shop",
        "NO_COLOR": "please",
        "REMAP_SIGTERM": "nothing",
        "SKIP_CHECKS": "lint",
    }
    program = """
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGUSR2])
    before = dict(os.environ)
    np.save("y.npy", client.run("hnd-tiny", x, timeout=60).output)
    assert os.environ == before"""
    outcome = host(lab, program, env).finish()
    assert outcome.code == 0, outcome.err
    assert np.array_equal(np.load(lab.folder / "y.npy"), expected())


def test_a_child_starts_with_no_signal_blocked_or_ignored(lab):
    lab.home()
    program = """
    from gkr_hnd.pipeline.cluster.child import Child
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
    show = "import signal as s; print(s.getsignal(s.SIGTERM).name, s.pthread_sigmask(s.SIG_BLOCK, []))"
    (child := Child("child", [sys.executable, "-c", show], ".", 1)).tend()
    child.wait(60)"""
    assert host(lab, program).finish().out == "SIG_DFL set()\n"


def test_a_plain_worker_that_spawns_ignores_another_apps_settings(lab):
    home = lab.home(broker=lab.server().url)
    command = [sys.executable, "-m", "celery", "-A", "gkr_hnd.tasks.worker", "worker", "--concurrency", 1]
    command += ["--pool-start-method", "spawn", "-Q", ",".join(queues_of(home))]
    worker = lab.spawn(*command, env=FOREIGN | {"GKR_HND_HOME": home})
    client = Client(home)
    assert np.array_equal(
        client.result(client.submit("hnd-tiny", np.load(INPUT)), timeout=60).output, expected()
    )
    assert worker.stop().code == 0


def test_pools_serve_where_billiard_spawns_as_on_macos(lab):
    home = lab.home()
    (lab.folder / "site").mkdir()
    (lab.folder / "site" / "sitecustomize.py").write_text(AS_ON_MACOS)
    run = lab.start(
        "run",
        "hnd-tiny",
        "--input",
        INPUT,
        "--output",
        "y.npy",
        "--timeout",
        60,
        env={"PYTHONPATH": lab.folder / "site"},
    )

    def spawned():
        with suppress(psutil.Error):
            return [process for process in run.descendants() if "spawn_main" in " ".join(process.cmdline())]

    wait_for(spawned, "a spawned pool process")
    outcome = run.finish()
    assert outcome.code == 0, outcome.err
    assert np.array_equal(np.load(lab.folder / "y.npy"), expected())
    # It started and stopped, with no warning of leaked semaphores.
    assert len((home / "run" / "cluster.log").read_text().splitlines()) == 2
