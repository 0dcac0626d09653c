"""Penalties, cuts and stopping as their definitions read: in floats, and a token at a time."""

import math


def penalised(logits, decoding, prompt, new):
    result = []
    for token, z in enumerate(logits):
        if token in (*prompt, *new):
            z = z / decoding.repetition_penalty if z > 0 else z * decoding.repetition_penalty
        result.append(
            z - decoding.presence_penalty * (token in new) - decoding.frequency_penalty * new.count(token)
        )
    return result


def distribution(logits, decoding):
    """Probabilities by token. The order is transformers': temperature, top-k, top-p, min-p."""
    order = sorted(range(len(logits)), key=lambda token: -logits[token])[: decoding.top_k or None]
    weights = {token: math.exp((logits[token] - max(logits)) / decoding.temperature) for token in order}
    kept = {}
    for token, weight in weights.items():
        if sum(kept.values()) < decoding.top_p * sum(weights.values()):
            kept[token] = weight
    kept = {token: weight for token, weight in kept.items() if weight >= decoding.min_p}
    return {token: weight / sum(kept.values()) for token, weight in kept.items()}


def ending(new, pieces, ends, stops, limit):
    """(how many tokens, why, the text), or None if the text goes on."""
    text = b""
    for count, token in enumerate(new, 1):
        if token in ends:
            return count, "end token", text
        text += pieces[token]
        if found := [text.index(stop) for stop in stops if stop in text]:
            return count, "stop string", text[: min(found)]
        if count == limit:
            return count, "length", text
    return None
