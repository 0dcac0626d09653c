"""The command that generates text."""

from pathlib import Path
from typing import Annotated

import typer

from ..formats.terminal import tell
from .common import BrokerOption, HomeOption, JsonOption, ModelArgument, app, open_client, reporting
from .outcome import ExpiresIn, ReceiptFile, Timeout, deliver, wait


@app.command()
def generate(
    name: ModelArgument,
    prompt: Annotated[
        str | None, typer.Argument(metavar="[PROMPT]", help="Standard input if left out, or `-`.")
    ] = None,
    prompt_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The prompt, in UTF-8 or UTF-16.")
    ] = None,
    max_new_tokens: Annotated[
        int | None, typer.Option(metavar="N", help="32 by default, or what fits.")
    ] = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="T", help="Greedy by default, or at 0.")
    ] = None,
    top_k: Annotated[
        int | None, typer.Option(metavar="K", help="Sample from the K likeliest tokens.")
    ] = None,
    top_p: Annotated[
        float | None, typer.Option(metavar="P", help="Sample from the likeliest that sum to P.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="For sampling. Random by default.")] = None,
    receipt: ReceiptFile = None,
    timeout: Timeout = 600,
    expires_in: ExpiresIn = 86_400,
    home: HomeOption = None,
    broker: BrokerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Like `run`, from text to text. Prints the new text."""
    from ..formats.prompts import read_prompt

    with reporting(as_json) as report:
        report.will_write(receipt)
        client = open_client(home, broker)
        job = client.submit_prompt(
            name,
            read_prompt(prompt, prompt_file),
            max_new_tokens=max_new_tokens,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            seed=seed,
            expires_in=expires_in,
        )
        tell(f"job {job}")
        deliver(report, wait(report, client, job, timeout, serve=True), None, receipt)
