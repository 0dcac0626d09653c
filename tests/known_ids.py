"""Recomputes entries of the list of public models: `python tests/known_ids.py OWNER/NAME[@REVISION] ...`."""

import json
import sys

from gkr_hnd.crypto.keys import SecretKey
from gkr_hnd.pipeline.formats.checkpoint import open_checkpoint
from gkr_hnd.pipeline.formats.sources import find
from gkr_hnd.workers.home.basis import KNOWN
from gkr_hnd.workers.registrar import register


def entry(checkpoint):
    if not (origin := find(checkpoint)).repository:
        sys.exit(f"{checkpoint} is not on the Hub")
    model = register(SecretKey.generate(), None, open_checkpoint(origin.path), lambda *_: None)
    return {"repository": origin.repository, "revision": origin.revision, "id": model.id.hex()}


def update(checkpoint):
    new, listed = entry(checkpoint), json.loads(KNOWN.read_text())
    by_origin = {(e["repository"], e["revision"]): e for e in [*listed["models"], new]}
    listed["models"] = [by_origin[origin] for origin in sorted(by_origin)]
    KNOWN.write_text(json.dumps(listed, indent=2) + "\n")
    print(*new.values())


if __name__ == "__main__":
    every = [f"{e['repository']}@{e['revision']}" for e in json.loads(KNOWN.read_text())["models"]]
    for name in sys.argv[1:] or every:
        update(name)
