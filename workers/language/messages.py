"""A conversation as users and OpenAI's clients write it, checked and made plain."""

from collections.abc import Mapping

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.wire.limits import MAX_PROMPT_BYTES, MAX_TOKENS, require
from gkr_hnd.workers.home.text import quote

from .tokenizer import require_unicode

Message = dict[str, str]  # `role` and `content`

_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant"}


def read_messages(messages: object) -> list[Message]:
    if not isinstance(messages, list | tuple) or not messages:
        raise BadInput("`messages` must be a list of one or more objects, each with `role` and `content`")
    require("the number of messages", len(messages), MAX_TOKENS)
    plain = [_message(f"messages[{i}]", message) for i, message in enumerate(messages)]
    require(
        "the number of characters in the messages", sum(len(m["content"]) for m in plain), MAX_PROMPT_BYTES
    )
    return plain


def _message(where: str, message: object) -> Message:
    if not isinstance(message, Mapping):
        raise BadInput(f"{where} must be an object with `role` and `content`, not {quote(message)}")
    role = message.get("role")
    if not isinstance(role, str) or role not in _ROLES:
        raise BadInput(f"{where} has the role {quote(role)}; it must be system, developer, user or assistant")
    # Clients send an answer back with its empty fields, such as `tool_calls`.
    for key, value in message.items():
        if key not in ("role", "content") and value:
            raise BadInput(
                f"{where} has {quote(key)}, which is not supported; give only `role` and `content`"
            )
    content = message.get("content")
    if isinstance(content, list | tuple):
        content = "".join(_part(f"{where}.content[{i}]", part) for i, part in enumerate(content))
    if not isinstance(content, str):
        raise BadInput(f"{where} needs `content`, as a string or a list of text parts, not {quote(content)}")
    require_unicode(where, content)
    return {"role": _ROLES[role], "content": content}


def _part(where: str, part: object) -> str:
    match part:
        case {"type": "text", "text": str(text)}:
            return text
    raise BadInput(f'{where} is {quote(part)}; only {{"type": "text", "text": "..."}} is supported')
