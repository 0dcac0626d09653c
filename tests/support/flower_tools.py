"""What the tests of Flower share: HTTP requests, metrics, and events as kombu publishes them."""

import base64
import http.client
import json
from contextlib import closing

from prometheus_client.parser import text_string_to_metric_families

CHANNEL = "/0.celeryev/task.multi"


def fetch(port, path, method="GET", login=None, **headers):
    """The status and the text."""
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def metric(port, name, login=None, **labels):
    """The sum of the series that have these labels."""
    families = text_string_to_metric_families(fetch(port, "/metrics", login=login)[1])
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def packed(body):
    return json.dumps({"body": base64.b64encode(json.dumps(body).encode()).decode()}).encode()


def task_events(uuid, result, hostname="worker@host", args="job=00 model=m block=0"):
    common = {"uuid": uuid, "hostname": hostname}
    return [
        common | {"type": "task-received", "name": "gkr_hnd.verify", "args": args},
        common | {"type": "task-started"},
        common | {"type": "task-succeeded", "result": repr(result), "runtime": 0.5},
    ]
