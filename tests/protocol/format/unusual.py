"""Changes to records, for `reissue`, and the verdicts of both verifiers."""

from types import SimpleNamespace as Record

import golden_files as golden
import pytest
import second_verifier as second
from second_encoding import Refused

from gkr_hnd.crypto.errors import Error
from gkr_hnd.protocol.audit import Trust, audit, read_receipt
from gkr_hnd.workers.home.models import read_registration

ZEROS, OTHER = bytes(32), b"\7" * 32
OFF_CURVE, OUTSIDE = (b"\x80" + x.to_bytes(47) for x in (1, 4))  # the second is outside the subgroup only
FINITE = golden.model("derived").stages[0].tensors[0].tiles[:48]
FAULT = Record(reason="witness", detail="")
HUGE = 2**62 - 1
TRUST = golden.trusting("registrar", "client")


def put(**values):
    """Sets fields. A function is given the old value."""

    def change(record):
        for name, value in values.items():
            setattr(record, name, value(getattr(record, name)) if callable(value) else value)

    return change


def tensor(stage, name, **values):
    def change(registration):
        (held,) = (s for s in registration.stages if s.name == stage)
        put(**values)(next(t for t in held.tensors if t.name == name))

    return change


def both(*changes):
    return lambda record: [change(record) for change in changes]


def first(new):
    return lambda old: new + old[len(new) :]


def flip(data):
    return bytes([data[0] ^ 1]) + data[1:]


def assign(**values):
    return lambda request: put(**values)(request.assignments[0])


def generate(**values):
    return lambda request: put(**values)(request.generation)


def blocks_only(stage, name, **values):
    """A job that runs the block of the `hnd` model, and neither `embed` nor `head`."""
    return {
        "registration": tensor(stage, name, **values),
        "request": put(generation=None, assignments=lambda old: old[1:2], rows=2, input=OTHER),
        "statement": put(rows=2, input=OTHER),
        "receipt": put(tokens=[]),
    }


def product(receipt, registrations, trust):
    return audit(read_receipt(receipt), lambda i: read_registration(registrations[i]), Trust(**vars(trust)))


def both_accept(*given):
    assert second.verify(*given).output == product(*given).chain.output


def both_refuse(check, complaint, *given):
    with pytest.raises(Refused, match=f"^{check}$"):
        second.verify(*given)
    with pytest.raises(Error, match=complaint):
        product(*given)
