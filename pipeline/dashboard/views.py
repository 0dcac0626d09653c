"""Flower's pages, where they would ask workers or kombu, and the list of all that is served."""

import copy
import re
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from flower.api import tasks as api
from flower.urls import settings
from flower.views import BaseHandler, error, monitor, tasks, workers
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from tornado import web

from ..formats.terminal import duration
from .steps import STEPS

_LEAST_ID = 6  # digits, as on the command line
_CELL = 60  # characters of a result in the table


class Worker(BaseHandler):  # type: ignore[misc]
    async def get(self, name: str) -> None:
        rows, state = await self.application.queues.rows(), self.application.events.state
        if name not in state.workers:
            raise web.HTTPError(404, "Unknown worker")
        pool = state.pools.get(name)
        served = set(pool.queues if pool else ())
        counts = {kind[5:]: n for kind, n in state.counter[name].items() if kind.startswith("task-")}
        rows = [row for row in rows if row.queue in served]
        self.render("worker.html", worker=state.workers[name], pool=pool, counts=counts, rows=rows)


class Broker(BaseHandler):  # type: ignore[misc]
    async def get(self) -> None:
        rows = await self.application.queues.rows()
        label, problem = self.application.broker_uri, self.application.events.problem
        if self.get_argument("json", default=False, type=bool):
            self.write({"broker": label, "problem": problem, "queues": [asdict(row) for row in rows]})
        else:
            self.render("broker.html", label=label, problem=problem, rows=rows)


class JobList(BaseHandler):  # type: ignore[misc]
    async def get(self) -> None:
        wanted = self.get_argument("search", "").lower()[:64]
        rows, problem = await self.application.jobs.rows(wanted)
        if self.get_argument("json", default=False, type=bool):
            self.write({"problem": problem, "jobs": [asdict(row) for row in rows]})
        elif len(rows) == 1 and len(wanted) >= _LEAST_ID and rows[0].job.startswith(wanted):
            self.redirect(f"/job/{rows[0].job}")
        else:
            self.render("jobs.html", rows=rows, problem=problem, wanted=wanted, clock=_clock, span=_span)


class JobPage(BaseHandler):  # type: ignore[misc]
    async def get(self, job: str) -> None:
        if len(job) < 64:
            self.redirect(f"/jobs?search={job}")
            return
        if not (page := await self.application.jobs.page(job)):
            raise web.HTTPError(404, "Unknown job")
        if self.get_argument("json", default=False, type=bool):
            self.write(asdict(page))
        else:
            self.render("job.html", page=page, job=page.job, steps=STEPS, clock=_clock, span=_span)


def _clock(moment: float | None) -> str:
    return "" if moment is None else time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(moment))


def _span(seconds: float | None) -> str:
    return "" if seconds is None else duration(seconds)


class TaskTable(tasks.TasksDataTable):  # type: ignore[misc]
    def format_task(self, item: tuple[str, Any]) -> tuple[str, Any]:
        """Short enough for a row. Searches and the task's own page have the whole text."""
        task = copy.copy(item[1])
        task.args = re.sub("(?<=job=[0-9a-f]{12})[0-9a-f]+", "", task.args or "")
        if len(task.result or "") > _CELL:
            task.result = f"{task.result[:_CELL]}…"
        return item[0], task


class Metrics(monitor.Metrics):  # type: ignore[misc]
    async def get(self) -> None:
        registry, labels = CollectorRegistry(), ["queue", "party", "role", "model", "block"]
        depth = Gauge("gkr_hnd_queue_depth", "Tasks that wait in a queue", labels, registry=registry)
        size = Gauge("gkr_hnd_queue_processes", "Processes that serve a queue", labels, registry=registry)
        for row in await self.application.queues.rows():
            values = [getattr(row, label) for label in labels]
            size.labels(*values).set(row.processes)
            if row.depth is not None:
                depth.labels(*values).set(row.depth)
        self.application.events.state.mark_offline()
        await super().get()
        self.write(generate_latest(registry))


class TaskList(api.ListTasks):  # type: ignore[misc]
    def prepare(self) -> None:
        """Flower would ask for a login of its own here. `Dashboard` has admitted the request already."""


class Refusal(web.RequestHandler):
    def initialize(self, status: int) -> None:
        self.set_status(status)

    def check_xsrf_cookie(self) -> None:
        """Nothing is done, whatever the method."""

    def prepare(self) -> None:
        self.set_header("Content-Type", "text/plain")
        if self.get_status() == 401:
            self.set_header("WWW-Authenticate", 'Basic realm="gkr-hnd", charset="UTF-8"')
            self.finish("This needs the login.\n")
        else:
            self.finish("Without a login, Flower answers only to localhost and loopback addresses.\n")


# The last route shadows all of Flower's own, so no control action exists, nor one that a release adds.
ROUTES = [
    ("/(?:workers)?", workers.WorkersView),
    ("/worker/(.+)", Worker),
    ("/jobs", JobList),
    ("/job/([0-9a-f]{1,64})", JobPage),
    ("/tasks", tasks.TasksView),
    ("/tasks/datatable", TaskTable),
    ("/task/(.+)", tasks.TaskView),
    ("/broker", Broker),
    ("/api/tasks", TaskList),
    ("/metrics", Metrics),
    ("/healthcheck", monitor.Healthcheck),
    ("/static/gkr-hnd/(.*)", web.StaticFileHandler, {"path": str(Path(__file__).with_name("static"))}),
    ("/static/(.*)", web.StaticFileHandler, {"path": settings["static_path"]}),
    (".*", error.NotFoundErrorHandler),
]
