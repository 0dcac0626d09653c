"""A Hugging Face Hub on loopback, with one repository."""

import hashlib
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

MAIN, OLD = "1" * 40, "2" * 40


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repository, self.commits = "acme/tiny", {MAIN: {}, OLD: {}}
        self.refs = {"main": MAIN, "v1": OLD, "refs/pr/1": OLD}
        self.gated = self.broken = False
        self.sent = []

    def answer(self, path):
        """The status, the error code, the commit and the body."""
        name = re.escape(self.repository)
        api = re.fullmatch(rf"/api/models/{name}(?:/(revision|tree)/([^/]+))?", path)
        file = re.fullmatch(rf"/{name}/(resolve)/([^/]+)/(.+)", path)
        if self.broken:
            return 501, "", "", b""
        if not (found := api or file):
            return 401, "", "", b""  # as the Hub answers a stranger
        revision = unquote(found[2] or "main")
        if (commit := self.refs.get(revision, revision)) not in self.commits:
            return 404, "RevisionNotFound", "", b""
        files = self.commits[commit]
        if api:
            tree = [
                {"type": "file", "path": n, "size": len(data), "oid": tag(data)} for n, data in files.items()
            ]
            info = {"id": self.repository, "sha": commit, "siblings": [{"rfilename": n} for n in files]}
            return 200, "", commit, json.dumps(tree if api[1] == "tree" else info).encode()
        if self.gated:
            return 401, "GatedRepo", "", b""
        if (wanted := unquote(file[3])) not in files:
            return 404, "EntryNotFound", commit, b""
        self.sent.append(wanted)
        return 200, "", commit, files[wanted]


def tag(data):
    return hashlib.sha1(data).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, code, commit, body = self.server.answer(self.path.partition("?")[0])
        self.send_response(status)
        headers = {"X-Error-Code": code, "X-Repo-Commit": commit, "ETag": f'"{tag(body)}"'}
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            if value:
                self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass
