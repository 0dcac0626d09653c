"""Flower's pages, where they would ask workers or kombu, and the list of all that is served."""

import copy
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from flower.api import tasks as api
from flower.urls import settings
from flower.views import BaseHandler, error, monitor, tasks, workers
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from tornado import web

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
