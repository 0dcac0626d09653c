"""From a caller's prompt or conversation, and its options, to a generation in the ledger."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import takewhile
from typing import Any, NamedTuple, TypedDict

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.language import Defaults
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers import requester
from gkr_hnd.workers.home import seeds
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Ledger, Order
from gkr_hnd.workers.home.pace import Pace

from . import arguments
from .language import conversation_tokens, prompt_tokens

CHAT_TOKENS = 1024  # new ones, unless the caller or the checkpoint says

Messages = str | Sequence[Mapping[str, Any]]


class Options(TypedDict, total=False):
    """None is the default."""

    max_new_tokens: int | None
    temperature: float | None
    top_k: int | None
    top_p: float | None
    seed: int | None
    min_p: float | None
    repetition_penalty: float | None
    presence_penalty: float | None
    frequency_penalty: float | None
    stop: str | Sequence[str] | None


class Question(NamedTuple):
    tokens: list[int]
    defaults: Defaults | None = None  # the checkpoint's, for a conversation
    shared: int = 0  # how many of the tokens do not depend on what the user says


def of_prompt(home: Home, model: Model, prompt: str) -> Question:
    return Question(prompt_tokens(home, model, arguments.text("prompt", prompt)))


def of_conversation(home: Home, model: Model, messages: Messages) -> Question:
    said = [{"role": "user", "content": messages}] if isinstance(messages, str) else messages
    tokens, shared = conversation_tokens(home, model, said), 0
    if system := list(takewhile(lambda message: message["role"] in ("system", "developer"), said)):
        with suppress(BadInput):  # it only says where to cut
            other = conversation_tokens(home, model, [*system, {"role": "user", "content": "\0"}])
            shared = sum(
                1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(tokens, other, strict=False))
            )
    return Question(tokens, model.language.defaults, shared)


def ask(
    home: Home,
    ledger: Ledger,
    model: Model,
    name: str,
    terms: requester.Terms,
    question: Question,
    options: Options,
    stream: bool,
    limit: int | None = None,
) -> str:
    """The job's id. Unless the options give a length, it stays within `limit` tokens if the prompt does."""
    given = _checked(options)
    count, stop, usual = given.pop("max_new_tokens", None), given.pop("stop", ()), requester.NEW_TOKENS
    if defaults := question.defaults:
        given, usual = _with_defaults(given, defaults), defaults.max_new_tokens or CHAT_TOKENS
    if limit:
        usual = max(1, min(usual, limit - len(question.tokens) + 1))  # the last new token is no input
    decoding, key = requester.decoding_options(**given), home.key(Role.CLIENT)

    def order(seed: int) -> Order:
        seeded = replace(decoding, seed=seed)
        return requester.order_generation(key, model, terms, question.tokens, count, seeded, stop, usual)

    placed, asked = order(seed := decoding.seed), None
    if decoding.temperature and "seed" not in given and (generation := placed.job.request.generation):
        asked = seeds.question(model.id, generation)
        if (owed := seeds.owed(ledger, asked)) is not None:
            placed = order(seed := owed)
    if placed.job.segmented:  # admission counts what is in Redis at once
        placed = placed._replace(size=min(placed.size, home.settings.segment_megabytes * 10**6))
    ledger.add(placed, name, {"pace": Pace(stream, question.shared).encode()})
    if asked:
        seeds.note(ledger, asked, placed.job.id.hex(), seed)
    return placed.job.id.hex()


def _checked(options: Options) -> dict[str, Any]:
    whole = dict.fromkeys(("max_new_tokens", "top_k", "seed"), arguments.whole)
    checks: dict[str, Callable[[str, Any], Any]] = dict.fromkeys(Options.__annotations__, arguments.real)
    checks |= whole | {"stop": _texts}
    if unknown := options.keys() - checks.keys():
        raise BadInput(f"{min(unknown)!r:.60} is not an option; the options are {', '.join(checks)}")
    return {name: checks[name](name, value) for name, value in options.items() if value is not None}


def _texts(name: str, value: object) -> list[str]:
    return [arguments.text(name, text) for text in (value if isinstance(value, list | tuple) else [value])]


def _with_defaults(given: dict[str, Any], defaults: Defaults) -> dict[str, Any]:
    usual = {name: value for name, value in asdict(defaults).items() if name in Options.__annotations__}
    del usual["max_new_tokens"]
    if not defaults.temperature and given.keys() & {"top_k", "top_p", "min_p"}:
        usual["temperature"] = 1.0  # the caller asks to sample
    return usual | given
