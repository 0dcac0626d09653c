"""Where a checkpoint is: in a folder, in this package, or on the Hub."""

import logging
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from gkr_hnd.crypto.errors import BadInput, Error
from gkr_hnd.workers.home.home import PathLike
from gkr_hnd.workers.home.text import quote, reading

from .architecture import CONFIG
from .weightfiles import checkpoints_within, is_weights

log = logging.getLogger("gkr_hnd")

HND_TINY = Path(__file__).parents[1] / "models" / "hnd-tiny"

_PART = r"\w[\w.-]*"
_NAME = re.compile(rf"((?:{_PART}/)?{_PART})(?:@(\w[\w./-]*))?", re.A)
_HUB = r"(?:https?://)?(?:www\.)?(?:huggingface|hf)\.co"
_PAGE = re.compile(
    rf"(?!(?:datasets|spaces|collections)/)((?:{_PART}/)?{_PART})"
    r"(?:/(?:tree|blob|resolve|raw|commit)/(refs/pr/\d+|[^/]+)(?:/(.+))?)?",
    re.A,
)


class Origin(NamedTuple):
    path: Path  # for `open_checkpoint`
    name: str  # a valid model name, after the repository or the folder
    repository: str | None = None  # OWNER/NAME, if it came from the Hub
    revision: str | None = None  # the commit


class _Reference(NamedTuple):
    repository: str
    revision: str | None
    inside: str = ""


def locate(checkpoint: PathLike) -> Path:
    return find(checkpoint).path


def find(checkpoint: PathLike) -> Origin:
    """A path if there is one; else the bundled model, or a name or URL on the Hub, which is downloaded."""
    path = Path(os.path.expanduser(checkpoint))
    if not isinstance(checkpoint, str) or (os.path.lexists(path) and not _is_unrelated(checkpoint, path)):
        return _local(path)
    if checkpoint == HND_TINY.name:
        return _local(HND_TINY)
    if not (reference := _reference(checkpoint)):
        return _local(path)
    from .hub import download

    if os.path.lexists(path):
        log.warning("the folder %s holds no checkpoint, so that name is looked up on the Hub", path)
    try:
        found, commit = download(*reference)
    except Error as error:
        if checkpoint == reference.repository and path.parent.is_dir():  # it may be a mistyped path
            raise BadInput(f"there is no checkpoint at {path.absolute()}, and {error}") from None
        raise
    return Origin(found, _valid_name(reference.repository.rpartition("/")[2]), reference.repository, commit)


def _local(path: Path) -> Origin:
    folder = Path(os.path.abspath(path.parent if os.path.isfile(path) else path))
    if cached := re.search(r"/models--(?:([^/]+?)--)?([^/]+)/snapshots/([0-9a-f]{40})$", str(folder)):
        owner, name, commit = cached.groups()
        return Origin(path, _valid_name(name), f"{owner}/{name}" if owner else name, commit)
    return Origin(path, _valid_name(folder.name))


def _valid_name(text: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", plain).strip("._-") or "model"
    return (f"model-{name}" if re.fullmatch("[0-9a-f]{12,}", name) else name)[:63]  # never like an id


def _is_unrelated(text: str, path: Path) -> bool:
    """A folder that has a model's name, and no trace of a checkpoint."""
    if not (text == HND_TINY.name or ("/" in text and _NAME.fullmatch(text))) or not os.path.isdir(path):
        return False
    with reading(path):
        names = os.listdir(path)
        return CONFIG not in names and not any(map(is_weights, names)) and not checkpoints_within(path)


def _reference(text: str) -> _Reference | None:
    endpoint = os.environ.get("HF_ENDPOINT", "").rstrip("/")
    sites = f"{re.escape(endpoint)}|{_HUB}" if endpoint else _HUB
    if url := re.match(rf"(?:{sites})/([^?#]*)", text.strip(), re.I):
        page = _PAGE.fullmatch(url[1].rstrip("/").removesuffix(".git"))
        if not page or ".." in unquote(url[1]):
            raise BadInput(f"{quote(url[1])} is not a model's page on the Hub; give the model as OWNER/NAME")
        return _Reference(page[1], page[2] and unquote(page[2]), unquote(page[3] or ""))
    if (name := _NAME.fullmatch(text.removeprefix("hf://"))) and ".." not in text:
        # With an extension of ours it is a file that is missing.
        return None if is_weights(text) or text.endswith(CONFIG) else _Reference(name[1], name[2])
    if "://" in text:  # not quoted, since it may hold a token
        raise BadInput(
            "that URL is not on the Hub or at HF_ENDPOINT; download the model, and name its folder"
        )
    return None
