"""Checkpoints from the Hugging Face Hub. No pickle and no code is fetched."""

import glob
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import constants, errors, hf_hub_download, model_info, snapshot_download
from huggingface_hub.utils.tqdm import tqdm

from gkr_hnd.crypto.errors import BadInput, Error, Unavailable
from gkr_hnd.workers.home.text import quote

from . import weightfiles
from .architecture import CONFIG, read_family

log = logging.getLogger("gkr_hnd")

_TEXT_FILES = [
    "generation_config.json",
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "chat_template.jinja",
    "chat_template.json",
    "additional_chat_templates/*",
]
_PATIENCE = 30  # seconds, for a repository's list of files
_LOG_IN = "log in with `hf auth login` or set HF_TOKEN"


class _NoBar(tqdm):
    """For the small files. Each weights file gets the library's own bar, on a terminal only."""

    def __init__(self, *arguments: Any, **options: Any):
        super().__init__(*arguments, **options | {"disable": True})  # type: ignore[no-untyped-call]


def download(repository: str, revision: str | None = None, inside: str = "") -> tuple[Path, str]:
    """What to open in the Hub's cache, and its commit. `inside` is a folder or a file of the repository."""
    with _diagnosed(repository, revision):
        try:
            siblings = model_info(repository, revision=revision, timeout=_PATIENCE).siblings
        except Exception as error:
            if not (root := _cached(repository, revision)):
                raise
            log.warning("using the cached copy of %s: %s", repository, _diagnose(error, repository, revision))
            listing = [path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()]
            return _fetch(repository, root.name, inside, listing, offline=True)
        return _fetch(
            repository, revision, inside, [file.rfilename for file in siblings or ()], offline=False
        )


def _fetch(
    repository: str, revision: str | None, inside: str, listing: list[str], offline: bool
) -> tuple[Path, str]:
    """Whatever can be refused from the names and the config is refused before any weight comes."""
    place = PurePosixPath(inside)
    within, named = (place.parent, place.name) if inside in listing else (place, None)
    names = [path.name for path in map(PurePosixPath, listing) if path.parent == within]
    label = Path(repository, within)

    def small(patterns: list[str], at: str | None) -> Path:
        allowed = [str(PurePosixPath(glob.escape(str(within)), pattern)) for pattern in patterns]
        return Path(
            snapshot_download(
                repository, revision=at, allow_patterns=allowed, local_files_only=offline, tqdm_class=_NoBar
            )
        )

    def large(name: str) -> Path:
        path = str(within / name)
        return Path(hf_hub_download(repository, path, revision=root.name, local_files_only=offline))

    named = named if named and weightfiles.is_weights(named) else None
    weightfiles.refuse_adapter(label, names)
    if CONFIG not in names:
        weightfiles.choose(label, names, None, named)  # a repository of GGUF files is named as one
        raise BadInput(f"{label} has no {CONFIG}; name a repository in transformers' format")
    root = small([CONFIG], revision)  # named after its commit, to which every later file is pinned
    try:
        _, config = read_family(root / within / CONFIG)
    except BadInput as error:
        raise BadInput(str(error).replace(str(root), repository)) from None
    chosen = weightfiles.choose(label, names, config, named)
    small(_TEXT_FILES, root.name)
    for shard in weightfiles.shards(large(chosen)):
        large(shard)
    return root / within / chosen, root.name


def _cached(repository: str, revision: str | None) -> Path | None:
    try:
        return Path(
            snapshot_download(repository, revision=revision, allow_patterns=CONFIG, local_files_only=True)
        )
    except (OSError, ValueError):
        return None


@contextmanager
def _diagnosed(repository: str, revision: str | None) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except Exception as error:  # from whichever HTTP library the Hub's client uses
        raise _diagnose(error, repository, revision) from None


def _diagnose(error: BaseException, repository: str, revision: str | None) -> Error:
    if isinstance(error, errors.LocalEntryNotFoundError) and error.__cause__:
        error = error.__cause__  # why the Hub's client turned to its cache
    status = getattr(getattr(error, "response", None), "status_code", None)
    cause = quote(" ".join(str(error).split()) or type(error).__name__, 200)
    if isinstance(error, errors.GatedRepoError):
        return BadInput(f"{repository} is gated; accept its terms on its page of the Hub, then {_LOG_IN}")
    if isinstance(error, errors.RevisionNotFoundError):
        return BadInput(f"{repository} has no revision {quote(revision)}; name a branch, a tag or a commit")
    if isinstance(error, errors.EntryNotFoundError) and status:
        return BadInput(f"{repository} lacks a file that it names: {cause}")
    if status == 403 or (status == 401 and "Invalid credentials" in str(error)):
        return BadInput(
            f"the Hub refuses access to {repository} ({status}); with a token that may read it, {_LOG_IN}"
        )
    if status in (401, 404) or isinstance(
        error, errors.HFValidationError
    ):  # 401 hides which names are private
        return BadInput(
            f"the Hub has no model {quote(repository)}; check the name, or if it is private, {_LOG_IN}"
        )
    if type(error).__module__ == "builtins" and isinstance(error, OSError) and not _is_network(error):
        return BadInput(
            f"this host cannot store {repository} in {error.filename or constants.HF_HUB_CACHE}: "
            f"{error.strerror or cause}. Make room there, or set HF_HOME to another folder"
        )
    return Unavailable(f"the Hub cannot be asked for {repository}: {cause}")


def _is_network(error: OSError) -> bool:
    """The Hub's client reports a download that was cut short as an OSError with no number."""
    return isinstance(error, ConnectionError | TimeoutError) or error.errno is None
