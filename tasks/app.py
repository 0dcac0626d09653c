"""The Celery app: one thin task for each step."""

import logging
import os
from collections.abc import Callable
from functools import lru_cache
from pkgutil import resolve_name
from typing import Any

from celery import Celery
from kombu import Exchange, Queue

from . import ending, pasts, steps
from .broker.consumer import complaints
from .broker.message import Step
from .delivery import Delivery, Site, handle
from .process import Trimmer

log = logging.getLogger("gkr_hnd")
_trimmer = Trimmer()

_WORK: dict[Step, Callable[[Delivery], str]] = {
    Step.EXECUTE: steps.execute,
    Step.PROVE: steps.prove,
    Step.VERIFY: steps.verify,
    Step.EVALUATE: steps.evaluate,
    Step.SETTLE: steps.settle,
    Step.COMPOSE: ending.compose,
    Step.FAIL: ending.fail,
    Step.RECALL: pasts.recall,
}


# Meant for another app. Celery would prefer them to our settings, or import that app's modules.
_FOREIGN = ("CELERY_BROKER", "CELERY_RESULT", "CELERY_CONFIG_MODULE", "CELERY_LOADER", "DJANGO_")


class _App(Celery):  # type: ignore[misc]
    def __reduce__(self) -> tuple[Any, ...]:
        """A spawned pool process, as on macOS, imports the worker's app: a copy would lack the tasks."""
        return resolve_name, ("gkr_hnd.tasks.worker:app",)


def create_app(site: Site) -> Celery:
    """For a process of our own: a worker, or Flower. The client needs no Celery app."""
    for name in [name for name in os.environ if name.startswith(_FOREIGN)]:
        del os.environ[name]
    app = _App("gkr_hnd", set_as_current=False)
    app.conf.update(
        broker_url="redis://see-gkr-hnd-broker",  # a label: the transport connects by `site.broker`
        broker_transport="gkr_hnd.tasks.broker.transport:Transport",
        broker_transport_options={
            "broker": lambda: site.broker,
            "name_of": lru_cache(256)(site.home.models.name_of),
            # The dispatcher sends again what a dead worker took, so Redis need not track it.
            "ack_emulation": False,
            "priority_steps": [0],
            "interval_start": 0.2,
            "interval_step": 0.2,
            "interval_max": 1,
        },
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        accept_content=["msgpack", "json"],  # tasks, and events
        task_ignore_result=True,  # verdicts are signed records in the ledger
        # A process takes a task only when it is free, so that a queue's length is the work that waits.
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        worker_proc_alive_timeout=60,  # on a busy host, a new process may need more than Celery's 4 s
        task_time_limit=site.home.settings.step_deadline,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        # Control messages have no authenticated sender, and include `shutdown`.
        worker_enable_remote_control=False,
        worker_send_task_events=True,
        event_exchange=site.broker.events,
    )
    # Declaring a queue writes a key that no party owns.
    app.amqp.queues.new_missing = lambda name: Queue(name, Exchange(""), name, no_declare=True)
    for step, work in _WORK.items():
        app.task(name=step.task, shared=False)(_task(site, step, work))
    return app


def _task(site: Site, step: Step, work: Callable[[Delivery], str]) -> Callable[..., Any]:
    def run(argument: bytes) -> str:
        outcome = handle(site, argument, work)
        _trimmer.task_ended()
        if outcome.startswith("postponed"):  # one outage postpones every step
            complaints.warn(repr(outcome))
        elif outcome.startswith(("dropped", "rejected", "failed")):
            log.warning("%s %r", step, outcome)
        return outcome

    return run
