"""The command that continues a text."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from ..formats.terminal import tell
from . import decoding
from .common import BrokerOption, HomeOption, JsonOption, ModelArgument, app, open_client, reporting
from .live import is_live, show
from .outcome import ExpiresIn, ReceiptFile, Timeout, deliver, keep_receipt, wait

if TYPE_CHECKING:
    from ..client.asking import Options


@app.command()
def generate(
    name: ModelArgument,
    prompt: Annotated[
        str | None, typer.Argument(metavar="[PROMPT]", help="Standard input if left out, or `-`.")
    ] = None,
    prompt_file: decoding.PromptFile = None,
    max_new_tokens: Annotated[
        int | None, typer.Option(metavar="N", help="32 by default, or what fits.")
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
    """Continue a text, greedily by default. Prints the new text, once it is verified."""
    from ..formats.prompts import read_prompt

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
        client, text = open_client(home, broker), read_prompt(prompt, prompt_file)
        if is_live(report):
            start = partial(
                client.stream, name, prompt=text, timeout=timeout, expires_in=expires_in, **options
            )
            keep_receipt(show(report, start), receipt)
            return
        job = client.submit_prompt(name, text, expires_in=expires_in, **options)
        tell(f"job {job}")
        deliver(report, wait(report, client, job, timeout, serve=True), None, receipt)
