"""Putting a job in the ledger."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Unpack

from numpy.typing import ArrayLike

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.protocol.registration import Model
from gkr_hnd.workers import requester
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import Role
from gkr_hnd.workers.home.ledger import Order

from .. import arguments, asking
from ..asking import Messages, Options
from .base import EXPIRES_IN, Base


class Submitting(Base):
    def submit(
        self,
        model: str,
        x: ArrayLike,
        *,
        corrections: Mapping[str, ArrayLike] | None = None,
        expires_in: float = EXPIRES_IN,
    ) -> str:
        """The job id, once the request is on disk. From then on no fault loses the job."""
        x = arguments.array("the input", x)
        corrections = arguments.optional(arguments.arrays, "corrections", corrections)
        known, terms = self._terms(model, expires_in)
        return self._add(
            requester.order_inference(self._home.key(Role.CLIENT), known, terms, x, corrections), model
        )

    def submit_prompt(
        self,
        model: str,
        prompt: str,
        *,
        max_new_tokens: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
        min_p: float | None = None,
        repetition_penalty: float | None = None,
        presence_penalty: float | None = None,
        frequency_penalty: float | None = None,
        stop: str | Sequence[str] | None = None,
        expires_in: float = EXPIRES_IN,
    ) -> str:
        """Like `submit`, for a generation. Greedy by default; a seed is drawn here if sampling needs one."""
        options = Options(
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            min_p=min_p,
            repetition_penalty=repetition_penalty,
            presence_penalty=presence_penalty,
            frequency_penalty=frequency_penalty,
            stop=stop,
        )
        return self._ask(model, partial(asking.of_prompt, prompt=prompt), options, expires_in)

    def submit_chat(
        self, model: str, messages: Messages, *, expires_in: float = EXPIRES_IN, **options: Unpack[Options]
    ) -> str:
        """Like `submit_prompt`, for the next answer of a conversation, with the checkpoint's defaults.

        `messages` is a list of `role` and `content`, or one message of the user's.
        """
        return self._ask(model, partial(asking.of_conversation, messages=messages), options, expires_in)

    def _check_chat(self, name: str, said: list[dict[str, str]]) -> None:
        """Raises what any answer to these first messages would."""
        model, _ = self._terms(name, EXPIRES_IN)
        asking.of_conversation(self._home, model, [*said, {"role": "user", "content": "?"}])

    def _terms(self, name: str, expires_in: float) -> tuple[Model, requester.Terms]:
        if not 1 <= (expires_in := arguments.real("expires_in", expires_in)) <= 365 * 86_400:
            raise BadInput("a job must expire in between one second and a year")
        model = self._home.models.find(arguments.text("model", name))
        if not self._home.basis(model):
            raise BadInput(f"this home does not trust the registrar of {name}; see `gkr-hnd trust add`")
        assignments, verifier = Assignments(self._home, model), self._home.key(Role.VERIFIER).public
        expires = int(time.time() + expires_in) + 1
        return model, requester.Terms(verifier, expires, assignments.__getitem__, assignments.same_party)

    def _ask(
        self,
        name: str,
        question: Callable[[Home, Model], asking.Question],
        options: Options,
        expires_in: float,
        stream: bool = False,
    ) -> str:
        (model, terms), home = self._terms(name, expires_in), self._home
        broker = self._broker()  # a malformed URL is refused before there is a job
        asked = question(home, model)
        limit = self._allowed.tokens(broker) if options.get("max_new_tokens") is None else None
        return asking.ask(home, self._ledger, model, name, terms, asked, options, stream, limit)

    def _add(self, order: Order, name: str) -> str:
        self._broker()  # a malformed URL is refused before there is a job
        self._ledger.add(order, name)
        return order.job.root.hex()
