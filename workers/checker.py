"""Whether a registration is that of a checkpoint, with one pass over its weights and one MSM."""

from collections.abc import Callable
from dataclasses import fields

from gkr_hnd.crypto.errors import BadInput, Reason, Rejected
from gkr_hnd.protocol.registration import Committed, Model, Registration, Stage, Weights

from .home.weights import as_matrix
from .registrar import Item, Plan, Source

_PARTS = {"stages": "vectors or shapes", "language": "text settings", "end_of_text": "text settings"}


def require_no_setup(model: Model) -> None:
    if not model.deferred:
        raise Rejected(
            Reason.UNTRUSTED,
            "the model has KZG commitments, and whoever made them may have kept the secret that forges "
            "proofs. No checkpoint or id can show otherwise, so it needs a home that trusts its registrar",
        )


def check_registration(model: Model, source: Source, fraction_bits: int = 20) -> None:
    """The record is built anew, with the checker's own options, or a coarser copy of the model would pass.

    Only the tile size and the commitments are borrowed.
    """
    require_no_setup(model)
    offered = model.registration
    borrowed = {(s.name, t.name): t.tiles for s in offered.stages for t in s.tensors}
    plan = Plan(source, None, fraction_bits, "fixed", offered.stages[0].tile)

    def entry(item: Item) -> Committed:
        if len(item.tensor.shape) < 2:
            return plan.entry(item, plan.read(item), b"")
        return Committed(item.name, borrowed.get((item.stage, item.name), b""), b"")

    if (own := plan.record([entry(item) for item in plan.items])).digest() != model.id:
        raise Rejected(Reason.REGISTRATION, _difference(offered, own))
    try:
        model.commitments.points  # noqa: B018  decoding them checks the subgroup
    except BadInput as error:
        raise Rejected(Reason.REGISTRATION, str(error)) from None
    matrices = (plan.read(item) for item in plan.items if item.place.committed)
    if not plan.tilings[plan.items[0].stage].matches(model.generators, matrices, model.commitments):
        raise Rejected(Reason.REGISTRATION, "the registration commits to other weights than the checkpoint's")


def checkpoint_weights(model: Model, source: Source) -> Callable[[Stage], Weights]:
    """Reads a stage's weights when they are asked for. The model must have passed `check_registration`."""
    record = model.registration
    plan = Plan(source, None, record.fraction_bits, record.relation, record.stages[0].tile)

    def read(stage: Stage) -> Weights:
        items = (item for item in plan.items if item.stage == stage.name and item.place.held)
        return Weights({item.name: as_matrix(stage, item.name, plan.read(item).stored) for item in items})

    return read


def _difference(offered: Registration, own: Registration) -> str:
    name = next(f.name for f in fields(own) if getattr(own, f.name) != getattr(offered, f.name))
    if name == "fraction_bits":
        return (
            f"the registration has {offered.fraction_bits} fraction bits, not {own.fraction_bits}; "
            "if you want the model at that precision, say so with --fraction-bits"
        )
    return f"the registration and the checkpoint differ in their {_PARTS.get(name, name)}"
