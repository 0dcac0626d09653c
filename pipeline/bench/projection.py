"""A projection, not a measurement: one job on many hosts, from the step times and bytes of this one.

Half the hosts prove and half evaluate, with two cores each. The client's two cores verify. All traffic
crosses the one Redis host's link, once in and once out. Round trips and Redis's own time are left out.
"""

from collections.abc import Mapping
from itertools import product

from .timing import Figures

_CORES = 2


def project(models: Mapping[str, Figures], overhead: float) -> Figures:
    rows = []
    for (name, model), hosts, gigabits in product(models.items(), (8, 64), (1, 10)):
        for block in (block for block in model["blocks"] if block["tokens"] in (8, 512)):
            case = {"model": name, "tokens": block["tokens"], "hosts": hosts, "gigabits": gigabits}
            rows.append(case | _job(block, model["layers"], hosts, gigabits * 125e6, overhead))
    return {"rows": rows}


def _job(block: Figures, layers: int, hosts: int, rate: float, overhead: float) -> Figures:
    step, size = block["steps"], block["bytes"]
    stored = size["witness"] + size["boundary"] + size["notes"]
    # The seconds for which one job occupies each resource.
    busy = {
        "the Redis link": layers * stored / rate,
        "provers": layers
        * (step["execute"] + step["publish"] + step["prove"] + 2 * overhead)
        / (_CORES * hosts / 2),
        "evaluators": layers * (step["evaluate"] + overhead) / (_CORES * hosts / 2),
        "the verifier": layers * (step["verify"] + step["settle"] + 3 * overhead) / _CORES,
    }
    sequential = layers * (step["execute"] + overhead + 2 * size["boundary"] / rate)
    # After the slowest of those, the last block has still to be proved and checked.
    tail = sum(step[name] + overhead for name in ("publish", "prove", "verify", "evaluate", "settle"))
    tail += 2 * (size["witness"] + size["notes"]) / rate
    limits = busy | {"executing in order": sequential}
    return {
        "seconds": round(max(limits.values()) + tail, 3),
        "redis_bytes": 2 * layers * stored,
        "latency_limit": max(limits, key=limits.__getitem__),
        "jobs_a_second": round(1 / max(busy.values()), 2),
        "throughput_limit": max(busy, key=busy.__getitem__),
    }
