"""What went wrong with Redis, in words that name the cause and the remedy, and that are logged once."""

import logging
import ssl
import threading
import time

from .pinned import WrongPin

log = logging.getLogger("gkr_hnd")

QUERY_BUFFER = 1 << 20  # the least that a server can be set to take of one command

_CLUSTER_CODES = ("ASK", "CLUSTERDOWN", "CROSSSLOT", "MOVED", "TRYAGAIN")
_REPLICA = "{} is a replica and refuses writes; name the primary, or wait for the failover to end"
_REFUSALS = {
    "OOM": "Redis is full at {}; raise its maxmemory or free some",
    "NOREPLICAS": "{} refuses writes until it has more replicas; start them, or lower min-replicas-to-write",
    "READONLY": _REPLICA,
    "MASTERDOWN": _REPLICA,
    "MISCONF": "{} refuses writes since it cannot save to its disk; repair that, or turn saving off",
    "LOADING": "{} is still loading its data, and refuses commands until it has",
    "NOPERM": "{} refuses this user a command; `gkr-hnd acl` prints the line that it needs",
}
_FORGET = 30  # seconds without a complaint, after which it is news again


def explain(
    error: BaseException, label: str, embedded: bool = False, sent: int = 0, joined: bool = False
) -> str:
    """`sent` is the size of the command that failed, if it may have been too large."""
    import redis

    # A pipeline's error starts by quoting its command, with part of a blob.
    said = str(error).rpartition("of pipeline caused error: ")[2]
    if joined and (refusal := _providers_refusal(error, label)):
        return refusal
    if isinstance(error, redis.AuthenticationError):
        return (
            f"{label} refuses the user name or password in the broker URL; "
            "check them, and percent-encode special characters (% as %25)"
        )
    code = getattr(error, "status_code", None) or ""
    if code in _CLUSTER_CODES or "in cluster mode" in said:
        return f"{label} runs in cluster mode, which Celery's queues cannot use; set cluster-enabled no"
    if code or not isinstance(error, redis.ConnectionError | redis.TimeoutError | OSError):
        words = said if said.startswith(code) else f"{code} {said}"
        return f"{_REFUSALS.get(code, '{} refuses a command').format(label)} (it says {words[:160]!r})"
    if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
        return (
            f"the certificate of {label} is refused: {cause.verify_message.rstrip('.')}. "
            "The URL must use a name that it lists, and give a private CA as ?ssl_ca_certs=FILE"
        )
    if embedded:
        return "no server is running for this home; start one with `gkr-hnd up`"
    if sent >= QUERY_BUFFER:
        return (
            f"{label} hung up on a message of {sent / 1e6:.1f} MB; "
            "if it is running, raise its client-query-buffer-limit and proto-max-bulk-len"
        )
    return f"no Redis server answers at {label}: {said}"


def _providers_refusal(error: BaseException, label: str) -> str | None:
    import redis

    if isinstance(error, redis.AuthenticationError):
        return f"the provider at {label} no longer serves this home; ask it for a new invitation"
    if isinstance(error.__context__, WrongPin):
        return f"the server at {label} is not the provider that this home joined: its certificate is another"
    if isinstance(error, redis.exceptions.NoPermissionError):
        return (
            f"the provider at {label} refuses this home's writes, as it does while a home is over its limit "
            "of bytes in Redis; `gkr-hnd cancel` frees what a job holds"
        )
    return None


class Complaints:
    """Logs each text once, for as long as it keeps coming."""

    def __init__(self) -> None:
        self._last: dict[str, float] = {}
        self._lock = threading.Lock()

    def warn(self, text: str) -> None:
        with self._lock:
            now = time.monotonic()
            recent = {said: when for said, when in self._last.items() if now - when < _FORGET}
            self._last = recent | {text: now}
        if text not in recent:
            log.warning("%s", text)
