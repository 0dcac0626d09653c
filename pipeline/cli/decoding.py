"""The options that `generate` and `chat` share."""

from pathlib import Path
from typing import Annotated

import typer

PromptFile = Annotated[Path | None, typer.Option(metavar="FILE", help="The prompt, in UTF-8 or UTF-16.")]
Temperature = Annotated[float | None, typer.Option(metavar="T", help="0 is greedy.")]
TopK = Annotated[int | None, typer.Option(metavar="K", help="Sample from the K likeliest tokens.")]
TopP = Annotated[float | None, typer.Option(metavar="P", help="Sample from the likeliest that sum to P.")]
MinP = Annotated[
    float | None, typer.Option(metavar="P", help="Sample from those at least P times as likely as the first.")
]
Seed = Annotated[int | None, typer.Option(metavar="N", help="For sampling. Random by default.")]
Repetition = Annotated[
    float | None, typer.Option(metavar="R", help="Above 1, against tokens of the prompt or the answer.")
]
Presence = Annotated[float | None, typer.Option(metavar="X", help="Against tokens of the answer; -2 to 2.")]
Frequency = Annotated[float | None, typer.Option(metavar="X", help="The same, for each time that one came.")]
Stop = Annotated[list[str] | None, typer.Option(metavar="TEXT", help="End before this text. Repeatable.")]
