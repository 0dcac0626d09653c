"""The Python client: submit a job, wait, and receive a verified result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from numpy.typing import ArrayLike

from gkr_hnd.workers.home.home import PathLike, locate

from . import arguments
from .auditing import audit_at_home, read_options
from .methods.base import home_files
from .methods.jobs import Jobs
from .methods.pools import Pools
from .results import Attestation


class Client(Jobs, Pools):
    """A home, and the broker that it uses. Makes no Celery app, and may be shared between threads.

    `home` and `broker` default as on the command line. Methods raise `BadInput`, `Rejected` or `Unavailable`.
    """

    @classmethod
    def join(
        cls,
        invitation: str,
        home: PathLike | None = None,
        *,
        check: PathLike | Sequence[PathLike] = (),
        expect: str | Sequence[str] = (),
        fraction_bits: int = 20,
    ) -> Self:
        """Make a home that uses a provider, with the provider's models, or those that pass the check."""
        from ..provider.joining import join

        path = locate(arguments.optional(arguments.path, "home", home))
        with home_files():
            join(
                path,
                arguments.text("invitation", invitation),
                arguments.demands(check, expect, fraction_bits),
            )
        return cls(path)

    def audit(
        self,
        receipt: bytes | PathLike,
        *,
        expect: str | Iterable[str] = (),
        trust: str | Iterable[str] = (),
        replay: PathLike | None = None,
        fraction_bits: int = 20,
        input: ArrayLike | PathLike | None = None,
        corrections: Mapping[str, ArrayLike] | None = None,
        output: ArrayLike | PathLike | None = None,
    ) -> Attestation:
        """Like the function `audit`, with this home's models, and trusting whom this home trusts too."""
        data = arguments.receipt("receipt", receipt)
        options = read_options(expect, trust, replay, fraction_bits, input, corrections, output)
        return audit_at_home(self._home, data, options)
