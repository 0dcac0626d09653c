"""The three ways in which something goes wrong. Any other exception is a bug, and never a verdict."""

from enum import StrEnum


class Error(Exception):
    """Base of every error that gkr-hnd raises on purpose."""

    job: str | None = None  # the id of the job that the client was waiting for


class BadInput(Error):
    """The caller's file, argument or configuration cannot be used. Trying again will not help."""


class Overflow(BadInput):
    """An exact result lies outside ±(2^62 − 1)."""


class NoRoom(BadInput):
    """The prompt and the new tokens do not fit in the model's context."""


class Crowded(BadInput):
    """The client has as many unfinished jobs as it may."""


class Unavailable(Error):
    """A server, a worker or a resource is missing. Nothing was decided."""

    status: str | None = None  # of that job


class Reason(StrEnum):
    """Why something was rejected. The values appear in decisions and in JSON output."""

    MALFORMED = "malformed"
    VERSION = "version"
    SIGNATURE = "signature"
    WRONG_KEY = "wrong-key"
    BINDING = "binding"
    UNTRUSTED = "untrusted"
    REGISTRATION = "registration"
    SUMCHECK = "sumcheck"
    OPENING = "opening"
    WITNESS = "witness"
    RANGE = "range"
    INPUT = "input"
    OUTPUT = "output"
    CORRECTIONS = "corrections"
    EVALUATION = "evaluation"
    CHAIN = "chain"
    STOPPING = "stopping"


class Rejected(Error):
    """A check failed. `block` and `step` say where, when the check belongs to one."""

    def __init__(self, reason: Reason, detail: str, block: str | None = None, step: str | None = None):
        super().__init__(reason, detail, block, step)
        self.reason, self.detail, self.block, self.step = reason, detail, block, step

    def __str__(self) -> str:
        where = [f"{name} {value}" for name, value in (("block", self.block), ("step", self.step)) if value]
        return ", ".join([*where, f"reason {self.reason}: {self.detail}"])


class Foreign(Rejected):
    """The message is not provably the named party's, for this job and block.

    The broker could have made it, so a worker drops it and blames nobody. In a receipt it is a rejection.
    """


def malformed(detail: str) -> Rejected:
    return Rejected(Reason.MALFORMED, detail)
