"""The command that asks a chat model: once, or turn by turn on a terminal."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gkr_hnd.crypto.errors import BadInput

from . import decoding, progress
from .common import BrokerOption, HomeOption, JsonOption, app, open_client, reporting
from .live import is_live, show
from .outcome import ExpiresIn, ReceiptFile, Timeout, deliver, keep_receipt, wait

if TYPE_CHECKING:
    from ..client.asking import Options


@app.command()
def chat(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A model, or a Hub name or folder to register first.")
    ],
    message: Annotated[
        str | None,
        typer.Argument(metavar="[MESSAGE]", help="Left out: a conversation, or else standard input."),
    ] = None,
    system: Annotated[str | None, typer.Option(metavar="TEXT", help="The system prompt.")] = None,
    messages: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Earlier turns: a JSON list of `role` and `content`.")
    ] = None,
    prompt_file: decoding.PromptFile = None,
    max_new_tokens: Annotated[
        int | None, typer.Option(metavar="N", help="The checkpoint's by default, or 1,024, or what fits.")
    ] = None,
    temperature: decoding.Temperature = None,
    top_k: decoding.TopK = None,
    top_p: decoding.TopP = None,
    min_p: decoding.MinP = None,
    seed: decoding.Seed = None,
    repetition_penalty: decoding.Repetition = None,
    presence_penalty: decoding.Presence = None,
    frequency_penalty: decoding.Frequency = None,
    stop: decoding.Stop = None,
    receipt: ReceiptFile = None,
    timeout: Timeout = 600,
    expires_in: ExpiresIn = 86_400,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Ask a chat model, with its checkpoint's defaults. Prints the answer, once it is verified."""
    from ..client.first_use import find_or_register
    from ..formats.prompts import read_conversation, read_prompt

    options: Options = {
        "max_new_tokens": max_new_tokens,
        "temperature": temperature,
        "top_k": top_k,
        "top_p": top_p,
        "min_p": min_p,
        "seed": seed,
        "repetition_penalty": repetition_penalty,
        "presence_penalty": presence_penalty,
        "frequency_penalty": frequency_penalty,
        "stop": stop,
    }
    with reporting(as_json) as report:
        report.will_write(receipt)
        said = read_conversation(system, messages)
        # A file of messages that ends with the user's turn is the question.
        asked = message is not None or prompt_file or not (said and said[-1]["role"] == "user")
        converses = asked and message is None and not prompt_file and bool(sys.stdin) and sys.stdin.isatty()
        if converses and not is_live(report):
            raise BadInput("give a message; a conversation needs a terminal, and has no --json")
        if asked and not converses:
            said.append({"role": "user", "content": read_prompt(message, prompt_file)})
        client = open_client(home, broker)
        with progress.committing() as bar:
            name = find_or_register(client, name, bar)
        start = partial(client.stream, name, timeout=timeout, expires_in=expires_in, **options)
        if converses:
            from .conversation import converse

            converse(report, client, name, start, said, receipt)
        elif is_live(report):
            keep_receipt(show(report, partial(start, messages=said)), receipt)
        else:
            job = client.submit_chat(name, said, expires_in=expires_in, **options)
            deliver(report, wait(report, client, job, timeout, serve=True, quiet=True), None, receipt)
