"""Lists of blocks in messages, written as `--blocks` takes them."""

from collections.abc import Iterable


def ranges(stages: Iterable[str]) -> str:
    """`embed, 0-29, head`. Two neighbours stay a list, which is no longer than their range."""
    runs: list[list[str]] = []
    for stage in stages:
        if runs and stage.isdecimal() and runs[-1][-1] == str(int(stage) - 1):
            runs[-1].append(stage)
        else:
            runs.append([stage])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)
