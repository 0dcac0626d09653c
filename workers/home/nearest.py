"""What a mistyped name may have meant."""

from collections.abc import Iterable
from difflib import get_close_matches


def did_you_mean(typed: str, known: Iterable[str]) -> str:
    """Words to follow the mistyped name in a message. Empty if nothing is near."""
    names, typed = {name.lower(): name for name in known}, typed[:80].lower()
    longer = [name for name in names if len(typed) > 2 and name.startswith(typed)]
    near = list(dict.fromkeys([*get_close_matches(typed, names, cutoff=0.7), *longer]))[:3]
    return f" (did you mean {' or '.join(names[name] for name in near)}?)" if near else ""
