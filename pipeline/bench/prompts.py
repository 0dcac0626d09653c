"""Prompts of an exact length, each with another start, so that no job reuses one before it."""

import secrets

from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers.home.home import Home

from ..client.language import prompt_tokens

_STORY = (
    "The keeper of the light walked down to the water in the morning and counted the boats that had come "
    "home in the night and then he sat on the wall and told the children a long story about the sea and "
)


def fresh(home: Home, model: Model, tokens: int) -> str:
    """Each word of the story is one token."""
    start = f"Chapter {secrets.randbelow(10**6)}."
    count = tokens - len(prompt_tokens(home, model, start))
    text = " ".join([start, *(_STORY * (1 + tokens // 40)).split()[:count]])
    if len(prompt_tokens(home, model, text)) != tokens:
        raise ValueError("this model's tokenizer does not keep the story's words whole")
    return text
