"""From the rotary options of config.json to frequencies: transformers' formulas, in MPFR."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gmpy2
from gmpy2 import mpfr

from gkr_hnd.crypto.errors import BadInput

from ..model.rotary import EXACT, MAX_GAIN, Rotary
from .base import MAX_POSITIONS, Config

Real = Any  # an mpfr
_HUGE = 1e15
# Every type may have these. transformers reads `finetuned`, of early YaRN checkpoints, nowhere.
_COMMON = "rope_type type rope_theta partial_rotary_factor original_max_position_embeddings finetuned"


class _Plain(NamedTuple):
    """What a scaling formula starts from."""

    base: Real
    frequencies: list[Real]  # θ_j = base^(−2j/d_h)
    positions: int  # `max_position_embeddings`


def read_rotary(options: Config, config: Config, key: str, base: float, size: int, positions: int) -> Rotary:
    """`options` is an object such as `rope_parameters`. Its `rope_theta` defaults to `key` of the whole
    `config`, and that to `base`."""
    named = {options.choice(key, *_TYPES) for key in ("rope_type", "type") if options.has(key)}
    if len(named) > 1:
        raise BadInput(f"config.json: `{options.path}type` and `rope_type` disagree; set both to one value")
    scale, own = _TYPES[named.pop() if named else "default"]
    options.only(*_COMMON.split(), *own.split())
    options.choice("partial_rotary_factor", 1.0, 1)
    with gmpy2.context(precision=128):
        theta = mpfr(options.number("rope_theta", 2, _HUGE, config.number(key, 2, _HUGE, base)))
        plain = [theta ** (mpfr(-j) / size) for j in range(0, size, 2)]
        frequencies, gain = scale(options, _Plain(theta, plain, positions))
        return Rotary(tuple(map(_integer, frequencies)), _integer(gain))


def _default(options: Config, plain: _Plain) -> tuple[list[Real], Real]:
    return plain.frequencies, 1


def _linear(options: Config, plain: _Plain) -> tuple[list[Real], Real]:
    factor = options.number("factor", 1, _HUGE)
    return [theta / factor for theta in plain.frequencies], 1


def _llama3(options: Config, plain: _Plain) -> tuple[list[Real], Real]:
    """A pair that turns seldom in the original context is slowed, and one that turns often is not."""
    factor, original = options.number("factor", 1, _HUGE), _original(options, plain)
    low, high = (mpfr(options.number(f"{end}_freq_factor", 1e-9, _HUGE)) for end in ("low", "high"))
    if high < low:
        raise BadInput(f"config.json: `{options.path}high_freq_factor` is below `low_freq_factor`")
    turns = [original * theta / (2 * gmpy2.const_pi()) for theta in plain.frequencies]
    # Where high = low this is a step, for MPFR divides by zero to ±∞.
    return _slowed(plain, factor, [(high - n) / (high - low) for n in turns]), 1


def _yarn(options: Config, plain: _Plain) -> tuple[list[Real], Real]:
    """Likewise, but the ramp is linear in j, and cos and sin are enlarged."""
    original, size = _original(options, plain), 2 * len(plain.frequencies)
    factor = mpfr(options.number("factor", 1, _HUGE, plain.positions / original))

    def pair(name: str, default: float) -> Real:
        """The j that turns that many times in the original context."""
        turns = options.number(name, 0, _HUGE, default) or default
        return size * gmpy2.log(original / (2 * gmpy2.const_pi() * turns)) / (2 * gmpy2.log(plain.base))

    low, high = pair("beta_fast", 32), pair("beta_slow", 1)
    if options.values.get("truncate", True) is not None and options.choice("truncate", True, False):
        low, high = gmpy2.floor(low), gmpy2.ceil(high)
    low, high = max(low, mpfr(0)), min(high, mpfr(size - 1))
    ramp = [(j - low) / (high - low or mpfr("0.001")) for j in range(size // 2)]
    return _slowed(plain, factor, ramp), _yarn_gain(options, factor)


def _yarn_gain(options: Config, factor: Real) -> Real:
    if options.has("attention_factor"):
        return options.number("attention_factor", 0, MAX_GAIN)
    above, below = (options.number(name, 0, _HUGE, 0) for name in ("mscale", "mscale_all_dim"))
    if not (above and below):
        above, below = 1, 0
    gain = (1 + above * gmpy2.log(factor) / 10) / (1 + below * gmpy2.log(factor) / 10)
    if gain > MAX_GAIN:
        raise BadInput(
            f"config.json: `{options.path}factor` and `mscale` give an attention factor above {MAX_GAIN}"
        )
    return gain


def _original(options: Config, plain: _Plain) -> int:
    return options.integer("original_max_position_embeddings", MAX_POSITIONS, plain.positions)


def _slowed(plain: _Plain, factor: Real, ramp: list[Real]) -> list[Real]:
    """θ where the ramp is at most 0, θ/factor where it is at least 1, and linear between."""
    shares = (min(max(share, mpfr(0)), mpfr(1)) for share in ramp)
    return [theta * (1 - w + w / factor) for theta, w in zip(plain.frequencies, shares, strict=True)]


def _integer(x: Real) -> int:
    return int(gmpy2.rint_round(mpfr(x) * 2**EXACT))


# Each type's formula, and its own options.
_TYPES: dict[str, tuple[Callable[[Config, _Plain], tuple[list[Real], Real]], str]] = {
    "default": (_default, ""),
    "linear": (_linear, "factor"),
    "llama3": (_llama3, "factor low_freq_factor high_freq_factor"),
    "yarn": (_yarn, "factor attention_factor beta_fast beta_slow mscale mscale_all_dim truncate"),
}
