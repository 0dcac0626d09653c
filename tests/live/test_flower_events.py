"""Whatever is published, Flower's state takes it and stays bounded."""

import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.flower_tools import packed, task_events

from gkr_hnd.pipeline.dashboard import state as states
from gkr_hnd.pipeline.dashboard.events import decode

FIELDS = "timestamp clock args result runtime exception traceback active loadavg freq queues processes event"
TYPES = "worker-online worker-heartbeat worker-pool task-received task-started task-succeeded task-failed"
LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text("a<\0é")
    | st.sampled_from(["\ud800", 9**400])
)
VALUES = LEAVES | st.lists(LEAVES, max_size=3) | st.dictionaries(st.text("a<\0é"), LEAVES, max_size=2)


def feed(state, events):
    for event in filter(None, decode(packed(events), time.time())):
        state.event(event)
    return state


@pytest.mark.parametrize(
    ("result", "shown"),
    [
        ("accepted", "SUCCESS"),
        ("rejected: the prover's sum is wrong", "REJECTED"),
        ("failed: overflow", "GAVE-UP"),
        ("dropped: unsigned", "DROPPED"),
        ("postponed: no blob", "POSTPONED"),
        ("skipped: the job has ended", "SKIPPED"),
    ],
)
def test_a_result_names_its_state(result, shown):
    task = feed(states.State(), task_events("a" * 24, result)).tasks["a" * 24]
    assert (task.state, task.result) == (shown, result)


@given(
    st.lists(
        st.tuples(st.sampled_from(TYPES.split()), st.dictionaries(st.sampled_from(FIELDS.split()), VALUES))
    )
)
def test_fields_of_any_type_leave_pages_that_can_be_sent(events):
    base = {"hostname": "w@h", "uuid": "a" * 24, "name": "gkr_hnd.prove"}
    state = feed(states.State(), [base | {"type": kind} | fields for kind, fields in events])
    shown = [task.as_dict() | {"worker": task.worker.alive} for task in state.tasks.values()]
    shown += [[getattr(worker, name) for name in worker._fields] for worker in state.workers.values()]
    json.dumps(shown, allow_nan=False, ensure_ascii=False).encode()


def test_a_flood_of_names_is_forgotten(monkeypatch):
    monkeypatch.setattr(states, "MAX_WORKERS", 5)
    monkeypatch.setattr(states, "MAX_TASKS", 8)
    state = states.State()
    for n in range(100):
        pool = {"type": "worker-pool", "hostname": f"flood-{n}"}
        unknown = [pool | {"type": f"worker-{n}"}, task_events("b" * 24, "")[0] | {"name": f"task-{n}"}]
        feed(state, [pool, *unknown, *task_events(f"{n:024x}", "x" * 10_000, f"flood-{n}")])
    for table in (state.workers, state.counter, state.pools, state.tasks_by_worker):
        assert len(table) == 5
    assert len(state.tasks) == len(state.search_engine.documents) == 8
    assert state.task_types() == ["gkr_hnd.verify"]
    assert all(len(task.result) <= 512 for task in state.tasks.values())
    workers = {sample.labels["worker"] for sample in state.metrics.events.collect()[0].samples}
    assert sum(name.startswith("flood") for name in workers) == 5
