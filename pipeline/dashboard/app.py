"""Flower's web application, behind one gate and without its remote control."""

import asyncio
import os
from pathlib import Path
from typing import Any

from celery import Celery
from flower.app import Flower
from flower.options import options
from flower.urls import settings
from tornado import httputil, template, web
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

from .access import Access
from .jobs import Jobs
from .listener import Listener
from .names import Names
from .queues import Queues
from .views import ROUTES, Refusal

_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"


class Templates(template.BaseLoader):
    """Ours where we have one, else Flower's. `flower/NAME` is always Flower's, for ours to extend."""

    def resolve_path(self, name: str, parent_path: str | None = None) -> str:
        return name

    def _create_template(self, name: str) -> template.Template:
        path = Path(__file__).with_name("templates") / name
        if not path.is_file():
            path = Path(settings["template_path"], name.removeprefix("flower/"))
        return template.Template(path.read_bytes(), name=name, loader=self)


class Policy(web.OutputTransform):
    """Should text from an event ever reach a page as markup, the browser still runs none of it."""

    def transform_first_chunk(
        self, status_code: int, headers: httputil.HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, httputil.HTTPHeaders, bytes]:
        headers["Content-Security-Policy"] = _POLICY
        return status_code, headers, chunk


class Dashboard(Flower):  # type: ignore[misc]
    def __init__(self, home: Home, broker: Broker, access: Access):
        os.environ.pop("FLOWER_UNAUTHENTICATED_API", None)  # it would let any web page read ours
        options.read_only = True
        options.tasks_columns = "uuid,name,state,args,result,worker,runtime,received"
        asyncio.set_event_loop(asyncio.new_event_loop())
        loop, names = IOLoop.current(), Names(home)
        super().__init__(
            capp=Celery("gkr_hnd", set_as_current=False),  # never connected: only `Broker` has the password
            events=Listener(broker, names, loop),
            io_loop=loop,
            transforms=[Policy],
            template_loader=Templates(),
            log_function=lambda handler: None,
            **settings,
        )
        self.add_handlers(".*", ROUTES)
        self.broker_uri, self.queues = broker.label, Queues(home, broker, names, self.events.state)
        self.jobs, self._access = Jobs(home, self.events.state), access

    def open(self) -> None:
        listening = self._access.bind()
        listening.setblocking(False)
        HTTPServer(self, max_body_size=1 << 16, idle_connection_timeout=60).add_socket(listening)
        self.events.start()
        self.events.subscribed.wait(2)  # events are not kept, so those before this moment are lost

    def find_handler(self, request: httputil.HTTPServerRequest, **more: Any) -> Any:
        """Here and not in Flower's handlers, which leave /metrics open."""
        status = self._access.refusal(request.host_name, request.headers.get("Authorization", ""))
        if status and request.path != "/healthcheck":
            return self.get_handler_delegate(request, Refusal, {"status": status})
        return super().find_handler(request, **more)

    def update_workers(self, workername: str | None = None) -> None:
        """Flower would broadcast questions, which our workers do not hear."""
