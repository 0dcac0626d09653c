"""What the tests of `serve` share: a home with tiny chat models, and a server's address."""

import http.client
import json
import re
from contextlib import closing, contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
from openai import OpenAI

from gkr_hnd.pipeline import Client
from gkr_hnd.workers.home.home import Home
from support.chat_models import chat_checkpoint
from support.live_harness import PATIENCE

HELLO = [{"role": "user", "content": "Hello"}]
CHAT, TEXT = "/v1/chat/completions", "/v1/completions"


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def events(self):
        """Of a stream, without its comments."""
        data = re.findall(r"(?m)^data: (.*)\n\n", self.body.decode())
        return [text if text == "[DONE]" else json.loads(text) for text in data]


class Endpoint:
    def __init__(self, url, key=None):
        self.url, self._key = url, key
        self.openai = OpenAI(base_url=f"{url}/v1", api_key=key or "none", timeout=PATIENCE)

    def send(self, path, body=None, **headers):
        """The connection, with its response still to come. A header that is None is left out."""
        usual = {"content_type": "application/json", "authorization": self._key and f"Bearer {self._key}"}
        headers = {name.replace("_", "-"): value for name, value in (usual | headers).items() if value}
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=PATIENCE)
        data = json.dumps(body) if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, data, headers)
        return connection

    def fetch(self, path, body=None, **headers):
        with closing(self.send(path, body, **headers)) as connection:
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read())

    def metric(self, name):
        found = re.search(
            rf"(?m)^gkr_hnd_serve_{re.escape(name)} (.*)$", self.fetch("/metrics").body.decode()
        )
        return float(found[1]) if found else 0


def serve(lab, home, *words, key=None):
    """`gkr-hnd serve`, once it is ready."""
    process = lab.start("serve", "--port", 0, "--json", *words, home=home, env={"GKR_HND_API_KEY": key or ""})
    endpoint = Endpoint(json.loads(process.ready().out)["url"], key)
    endpoint.process = process
    return endpoint


def add_model(lab, home, name, family="llama", files=None, **config):
    """With no end token, unless `config` gives one, an answer has as many tokens as are asked for."""
    folder = chat_checkpoint(lab.folder / f"checkpoint-{name}", family, **{"eos_token_id": None} | config)
    for file, text in (files or {}).items():
        (folder / file).write_text(text)
    return Client(home).register(folder, name)


def other_prover(lab, home, model, broker):
    """The home of `acme`, who is to prove all of this model."""
    acme = lab.folder / "acme"
    lab.cli("init", "--role", "prover", "--broker", broker, home=acme)
    Home(home).trust("acme", Home(acme).identity)
    Home(acme).trust("us", Home(home).identity)
    lab.cli("assign", model, "--prover", "acme", home=home)
    return acme


@contextmanager
def other_weights(home, model):
    """Meanwhile this home's prover runs another block 1 than the registered one, since it maps its files."""
    models = Home(home).models
    files = [np.load(path, mmap_mode="r+") for path in models.folder(models.find(model).id).glob("1.*.npy")]
    matrix = max((file for file in files if file.ndim == 2), key=np.size)
    matrix[:] = matrix[::-1].copy()
    try:
        yield
    finally:
        matrix[:] = matrix[::-1].copy()
