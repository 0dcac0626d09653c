"""Checkpoints from the Hugging Face Hub."""

from pathlib import Path

from huggingface_hub import snapshot_download

from gkr_hnd.crypto.errors import BadInput, Unavailable

_FILES = [
    "config.json",
    "model*.safetensors",
    "model.safetensors.index.json",
    "tokenizer.json",
    "vocab.json",
    "merges.txt",
]


def download(name: str) -> Path:
    """Its folder in the Hub's cache. No pickle and no code is fetched."""
    try:
        return Path(snapshot_download(name, allow_patterns=_FILES))
    except Exception as error:  # from whichever HTTP library the Hub's client uses
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status in (401, 403, 404) or type(error).__name__ == "HFValidationError":
            raise BadInput(f"{name!r} is neither a folder nor a model that you can read on the Hub") from None
        cause = str(error).partition("\n")[0][:200]
        raise Unavailable(f"{name!r} is no folder, and the Hub cannot be asked for it: {cause}") from None
