"""The paper's registered block relation, run forwards in F_p with no rescaling."""

from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np

from gkr_hnd.crypto import field
from gkr_hnd.crypto.exact.folds import fold_matrix
from gkr_hnd.crypto.exact.limbs import to_limbs
from gkr_hnd.crypto.exact.matrix import Integers, Matrix
from gkr_hnd.crypto.field import P, Vector
from gkr_hnd.crypto.grid import Causal, LowRank, Table

from ..families.hnd import Hnd
from ..model import corrections
from ..registration import Stage, Weights
from ..wire.tensors import Reader

Kept = TypeVar("Kept", bound=Table)


class Public:
    """What the verifier knows of a block, in the field. Each correction is a (T, 1) column."""

    def __init__(self, stage: Stage, supplied: Integers):
        self.stage, self.rows = stage, len(supplied)
        self.family = family = cast(Hnd, stage.model.family)
        self.a, self.b = (int(stage.parts.vectors[name].item()) % P for name in "ab")
        named = {name: field.from_integers(c) for name, c in corrections.by_name(family, supplied).items()}
        self.c1, self.c2 = named["c1"], named["c2"]
        self.cq, self.ck = (named[name].swapaxes(0, 1) for name in ("cq", "ck"))
        self.size = family.width // family.heads  # d_h

    def head(self, h: int) -> slice:
        return slice(h * self.size, (h + 1) * self.size)


class Trace:
    """Every tensor of one block, by the paper's name. Given `known`, the matrix products are read from it.

    A head's T×T tables come from Q_h·K_hᵀ, of rank d_h, and are never written out.
    """

    def __init__(self, public: Public, weights: Weights, x: Vector, known: Reader | None = None):
        self.weights, self._known = weights, known
        self.products: list[Vector] = []
        self.tensors: dict[str, Any] = {"X": x}
        w, keep = weights.matrices, self.keep
        h1 = keep("H1", x * public.c1 * self.gain("gamma1") % P)
        q, k, v = (keep(name, self._product(h1, w[f"w{name.lower()}"])) for name in "QKV")
        z = keep("Z", np.concatenate(list(self._heads(public, q, k, v)), axis=1))
        u = keep("U", (x + keep("Y", self._product(z, w["wo"]))) % P)
        h2 = keep("H2", u * public.c2 * self.gain("gamma2") % P)
        g = keep("G", self._product(h2, w["w1"]))
        p = keep("P", (public.a * g + public.b) * g % P)
        keep("X+", (u + keep("F", self._product(p, w["w2"]))) % P)

    def __getitem__(self, name: str) -> Any:
        return self.tensors[name]

    def keep(self, name: str, tensor: Kept) -> Kept:
        self.tensors[name] = tensor
        return tensor

    def gain(self, name: str) -> Vector:
        return field.from_integers(self.weights.matrices[name].values)

    def _heads(self, public: Public, q: Vector, k: Vector, v: Vector) -> Iterator[Vector]:
        for h in range(public.family.heads):
            head, cq, ck = public.head(h), public.cq[h], public.ck[h]
            d = self.keep(f"D{h}", LowRank(q[:, head], k[:, head].T))
            e = self.keep(f"E{h}", LowRank(cq * d.left % P, d.right * ck.T % P))  # corrected, not yet masked
            s = self.keep(f"S{h}", Causal(e.left, e.right))
            yield self.keep(f"Z{h}", self._product(s, v[:, head]))

    def _product(self, left: Any, right: Vector | Matrix) -> Vector:
        if self._known:
            result = self._known.scalars(left.shape[0], right.shape[1])
        elif isinstance(right, Matrix):
            result = np.stack([fold_matrix(right.T, to_limbs(row)) for row in left])
        else:
            result = left @ right % P
        self.products.append(result)
        return result
