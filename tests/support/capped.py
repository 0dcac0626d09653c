"""Runs code in a forked process that has little memory and little time to spare."""

import os
import pickle
import resource
import signal
import traceback

import psutil

from gkr_hnd.crypto.errors import Error

MEGABYTES, SECONDS = 48, 3  # beyond what the process has; of processor time, which no load stretches


def refusal(action, megabytes=MEGABYTES):
    """The name and message of the error that `action()` raises under the caps."""
    source, sink = os.pipe()
    if not (child := os.fork()):
        try:
            space = psutil.Process().memory_info().vms + (megabytes << 20)
            resource.setrlimit(resource.RLIMIT_AS, (space, space))
            resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(120)  # a lock that another thread held at the fork would take no processor time
            os.write(sink, pickle.dumps(_outcome(action)))
        finally:
            os._exit(0)
    os.close(sink)
    with open(source, "rb") as pipe:
        data = pipe.read()
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return pickle.loads(data) if data else f"killed, with status {code}"


def _outcome(action):
    try:
        action()
    except Error as error:
        kind = next(kind for kind in type(error).__mro__ if kind.__name__ not in ("NoRoom", "Crowded"))
        return f"{kind.__name__}: {error}"
    except BaseException:
        return f"crashed: {traceback.format_exc()}"
    return "not refused"
