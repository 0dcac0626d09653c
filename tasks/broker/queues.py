"""Queue names. Each starts with its owner's key id, which is what a Redis ACL matches."""

from gkr_hnd.crypto.keys import key_id
from gkr_hnd.workers.home.identity import Role

POOL_ROLES = (Role.PROVER, Role.VERIFIER, Role.EVALUATOR)


def stage_queue(owner: bytes, role: Role, model: bytes, stage: str) -> str:
    return f"{key_id(owner)}.queue.{role}.{model.hex()[:12]}.block-{stage}"


def compose_queue(verifier: bytes, client: bytes) -> str:
    """Served only in the client's home, where the ledger is."""
    return f"{key_id(verifier)}.queue.{Role.VERIFIER}.compose.{key_id(client)}"


def outbox(verifier: bytes) -> str:
    """Where a customer leaves its messages for other parties. The provider passes them on, in turn."""
    return f"{key_id(verifier)}.outbox"


def workers_table(owner: bytes) -> str:
    return f"{key_id(owner)}.public.workers"


def offered_table(provider: bytes) -> str:
    """What customers read in place of the provider's `workers_table`, which names every model's queues."""
    return f"{key_id(provider)}.public.offered"


def event_exchange(customer: bytes | None) -> str:
    """A customer, given by its verifier's key, has one of its own."""
    return f"{key_id(customer)}.celeryev" if customer else "celeryev"
