"""A worker's app, with steps that misbehave as `rig.json` in its home says. See `live_tools.rig`."""

import json
import os
import signal
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from gkr_hnd.protocol.wire.messages import Response
from gkr_hnd.protocol.wire.signed import Signed
from gkr_hnd.tasks import app as tasks
from gkr_hnd.tasks import ending
from gkr_hnd.tasks.broker.store import Store
from gkr_hnd.workers.evaluator import Evaluator

HOME = Path(os.environ["GKR_HND_HOME"])


def action_for(name):
    return json.loads((HOME / "rig.json").read_text()).get(name) if (HOME / "rig.json").exists() else None


def lying(honest):
    def evaluate(self, *arguments):
        response = Response.decode(Signed.decode(honest(self, *arguments)).body)
        wrong = replace(response.evaluation, values=(1, *response.evaluation.values[1:]))
        return Signed.by(self._key, replace(response, evaluation=wrong)).encode()

    return evaluate


def twice(honest):
    """But for repeats, or each step would double what the one before it doubled."""
    return lambda *arguments: [honest(*arguments) for _ in range(1 if arguments[-1] is True else 2)]


def rigged(work):
    def run(task):
        name = f"{task.step}_{task.stage}"
        here = f"{name}@{task.job.id.hex()}@{len(task.starts)}"  # only in this segment of this job
        action = action_for(name) or action_for("all")
        with (HOME / "steps.log").open("a") as log:
            log.write(f"{task.job.root.hex()} {name} {os.getpid()}\n")
        while "hang" in (action_for(name), action_for(here)):
            time.sleep(0.02)
        match action:
            case "die":
                os.kill(os.getpid(), signal.SIGKILL)
            case "raise":
                raise ZeroDivisionError("a bug")
            case "ignore":
                return "ignored"
            case "lie":
                with patch.object(Evaluator, "evaluate", lying(Evaluator.evaluate)):
                    return work(task)
            case "cramped":
                with patch.object(ending, "_MOST_EVIDENCE", 1000):
                    return work(task)
            case "twice":
                with patch.object(Store, "send", twice(Store.send)):
                    return work(task)
        return work(task)

    return run


tasks._WORK.update({step: rigged(work) for step, work in tasks._WORK.items()})

from gkr_hnd.tasks.worker import app  # noqa: E402, F401
