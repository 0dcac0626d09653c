"""What a family provides. Its fields are its configuration, and the model id binds them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.crypto.exact.matrix import Integers

from ..model.ops import Ops
from ..wire.encoding import Between, Record
from ..wire.limits import MAX_BLOCKS, MAX_HEADS, MAX_TOKENS, MAX_VOCABULARY, MAX_WIDTH

Width = Annotated[int, Between(1, MAX_WIDTH)]
Heads = Annotated[int, Between(1, MAX_HEADS)]
Epsilon = Annotated[float, Between(0, 1)]

MAX_POSITIONS = 1 << 31  # that a config.json may claim; a job has at most `MAX_TOKENS`


class Tensor(NamedTuple):
    """A registered tensor: a matrix (in, out), as the paper's W, or a vector that also stands in clear."""

    key: str  # in the checkpoint
    shape: tuple[int, ...]
    transposed: bool = False  # the checkpoint stores it as (out, in)


class Memory(NamedTuple):
    """What a block keeps of each earlier row: a key and a value of `size` entries for each of `heads`."""

    heads: int
    size: int
    window: int = 0  # a row sees this many keys, its own among them; 0 for all


@dataclass(frozen=True)
class Family(Record, ABC):
    """`tag` is the checkpoint's `model_type`."""

    direct: ClassVar[bool] = False  # its attention is `Ops.softmax_attention`, which needs no proof
    prefixes: ClassVar[tuple[str, ...]] = ()  # that a checkpoint's keys may or may not have
    usual_end_of_text: ClassVar[int | None] = None  # where config.json has no `eos_token_id`

    width: Width
    blocks: Annotated[int, Between(1, MAX_BLOCKS)]
    vocabulary: Annotated[int, Between(0, MAX_VOCABULARY)]  # 0 for a backbone
    context: Annotated[int, Between(0, MAX_TOKENS)]  # 0 for a backbone

    @classmethod
    @abstractmethod
    def from_config(cls, config: "Config") -> Self:
        """Honour every option that changes the mathematics, or refuse it by name."""

    @abstractmethod
    def block_tensors(self, index: int) -> dict[str, Tensor]: ...

    @abstractmethod
    def block(self, ops: Ops, x: Integers, index: int) -> Integers:
        """X_l ↦ X_{l+1}, both (T, d)."""

    @abstractmethod
    def memory(self, index: int) -> Memory: ...

    @abstractmethod
    def final_norm(self, ops: Ops, x: Integers) -> Integers:
        """What the matrix `head` is applied to."""

    @abstractmethod
    def embed_tensors(self) -> dict[str, Tensor]:
        """`tokens`, and `positions` if positions are learned."""

    @abstractmethod
    def head_tensors(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def consistent(self) -> bool:
        """Whether the fields fit together. Each is already within its own bounds."""

    def embed(self, ops: Ops, rows: Integers) -> Integers:
        """What becomes of the rows of `tokens`, before any `positions` are added."""
        return rows

    def corrections(self) -> dict[str, tuple[int, ...]]:
        """The correction tables that a client may supply, with their shape for one token."""
        return {}

    def ignores(self, key: str) -> bool:
        """Whether a checkpoint may hold this tensor although the model does not read it."""
        return False

    def copies(self) -> dict[str, str]:
        """Keys that a checkpoint may hold as well, if they equal the tensor that they map to."""
        return {}


class Config:
    """A checkpoint's config.json, read with errors that name the option."""

    def __init__(self, values: Mapping[str, Any], path: str = ""):
        self.values, self.path = values, path  # the path of an inner object ends in a dot

    def integer(self, name: str, limit: int, default: int | None = None, low: int = 1) -> int:
        value = self._get(name, default)
        if type(value) is not int or not low <= value <= limit:
            raise self._must_be(name, value, f"an integer from {low} to {limit:,}")
        return value

    def number(self, name: str, low: float, high: float, default: float | None = None) -> float:
        value = self._get(name, default)
        if type(value) not in (int, float) or not low <= value <= high:
            raise self._must_be(name, value, f"a number from {low:g} to {high:g}")
        return float(value)

    def epsilon(self, name: str, default: float | None = None) -> float:
        return math.fabs(self.number(name, 0, 1, default))

    def flag(self, name: str) -> bool:
        return bool(self.choice(name, False, True))

    def choice(self, name: str, default: Any, *others: Any) -> Any:
        value = self._get(name, default)
        if not any(type(value) is type(allowed) and value == allowed for allowed in (default, *others)):
            supported = " or ".join(map(repr, (default, *others)))
            raise BadInput(
                f"config.json: `{self.path}{name}` = {value!r:.60} is not supported; it must be {supported}"
            )
        return value

    def heads(self, name: str, width: int, default: int | None = None) -> int:
        heads = self.integer(name, MAX_HEADS, default)
        if width % heads:
            raise BadInput(
                f"config.json: `{self.path}{name}` = {heads} does not divide the hidden size, {width}"
            )
        return heads

    def section(self, name: str) -> "Config":
        """An inner object, empty if it is absent."""
        if type(values := self._get(name, {})) is not dict:
            self.refuse(name, "it must be an object")
        return Config(values, f"{self.path}{name}.")

    def refuse(self, name: str, why: str) -> None:
        """Unless it is absent or null."""
        if self.has(name):
            shown = f"{self.path}{name if name.isprintable() else ascii(name):.60}"
            raise BadInput(f"config.json: `{shown}` = {self.values[name]!r:.60} is not supported; {why}")

    def only(self, *names: str) -> None:
        for name in self.values:
            if name not in names:
                self.refuse(name, f"the options here are {', '.join(names)}")

    def has(self, name: str) -> bool:
        return self.values.get(name) is not None

    def _must_be(self, name: str, value: Any, what: str) -> BadInput:
        return BadInput(f"config.json: `{self.path}{name}` must be {what}, not {value!r:.40}")

    def _get(self, name: str, default: Any) -> Any:
        if not self.has(name) and default is None:
            raise BadInput(f"config.json lacks `{self.path}{name}`")
        return self.values[name] if self.has(name) else default
