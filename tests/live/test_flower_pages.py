"""`up --flower` in a real browser, with a second party whose evaluator lies and crashes."""

import json
import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from support.flower_tools import CHANNEL, fetch, metric, packed, task_events
from support.live_harness import INPUT, PATIENCE, free_port, wait_for
from support.live_tools import child_of, ended, rig, rigged_worker

from gkr_hnd.pipeline import Client
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.workers.home.home import Home

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = "<img src=x onerror=\"document.title='owned'\" class=injected>"
HIDE_HOSTS = """document.querySelectorAll(".worker-name-link").forEach(
    link => link.textContent = link.title.replace(/@.*/, "@host"))"""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")


@pytest.fixture(scope="module")
def site(shared_lab):
    home, port = shared_lab.home(), free_port()
    broker = Broker.of(Home(home))
    acme = shared_lab.home("acme", broker=f"unix://{broker.socket}")
    (home / "keys" / "evaluator.key").unlink()
    for role in ("client", "verifier", "prover", "registrar"):
        (acme / "keys" / f"{role}.key").unlink()
    Home(home).trust("acme", Home(acme).identity)
    Home(acme).trust("us", Home(home).identity)
    up = shared_lab.up(home, "--flower", "--flower-port", port)
    assert fetch(port, "/healthcheck") == (200, "OK")
    evaluator, client, jobs = rigged_worker(shared_lab, acme), Client(home), {}
    for status, action in (("accepted", None), ("rejected", "lie")):
        rig(acme, evaluate_1=action)
        jobs[status] = client.submit("hnd-tiny", np.load(INPUT))
        assert ended(client, jobs[status]).status == status
    rig(acme, evaluate_0="raise")
    jobs["crashed"] = client.submit("hnd-tiny", np.load(INPUT))
    wait_for(lambda: metric(port, "flower_events_total", type="task-failed"), "a crash")
    client.cancel(jobs["crashed"])
    return SimpleNamespace(port=port, up=up, evaluator=evaluator, redis=broker.connect(), **jobs)


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def page(browser, site):
    """Fails the test on an error in a script, and on anything that the security policy had to block."""
    errors = []
    page = browser.new_page(base_url=f"http://127.0.0.1:{site.port}", viewport={"width": 1600, "height": 660})
    page.set_default_timeout(PATIENCE * 1000)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    yield page
    page.close()
    assert not errors


def search(page, text):
    page.goto("/tasks")
    with page.expect_response(lambda response: quote(text[:12]) in (response.request.post_data or "")):
        page.get_by_role("searchbox").fill(text)
    rows = page.locator("#tasks-table tbody tr")
    expect(rows.filter(has_not_text=text[:12])).to_have_count(0)
    return rows


def picture(page, name):
    if folder := os.environ.get("GKR_HND_SCREENSHOTS"):
        page.evaluate(HIDE_HOSTS)
        page.screenshot(path=Path(folder, f"{name}.png"))


def test_every_party_has_its_workers_and_queues_shown(page):
    page.goto("/")
    expect(page.locator("#workers-online")).to_have_text("3")
    expect(page.locator("#workers-rejected")).to_have_text(re.compile("[1-9]"))
    picture(page, "workers")
    page.get_by_role("link", name="Worker prover.self-").click()
    expect(page.locator(".detail-row", has_text="Processes")).to_contain_text("1")
    expect(page.locator("#queue-table")).to_contain_text("hnd-tiny")
    picture(page, "worker")
    page.get_by_role("link", name="Broker").click()
    expect(page.locator("#queue-table tr", has_text="acme").first).to_contain_text("evaluator")
    expect(page.get_by_text("nobody serves")).to_have_count(0)
    picture(page, "queues")


def test_a_job_is_found_by_its_id_with_model_and_block(page, site):
    rows = search(page, f"{site.accepted} accepted")
    expect(rows.filter(has_text="accepted the job")).to_contain_text("model=hnd-tiny block=")
    rows.first.get_by_role("link", name=site.accepted[:8]).click()
    expect(page.locator("#task-page")).to_contain_text(site.accepted)


def test_a_rejection_is_not_a_crash(page, site):
    rows = search(page, f"{site.rejected} block=1")
    expect(rows.filter(has=page.locator("[data-state=REJECTED]")).first).to_be_visible()
    picture(page, "tasks")
    page.get_by_role("button", name="Crashed").click()
    expect(rows.filter(has_not_text=site.crashed[:12])).to_have_count(0)
    expect(rows.first).to_contain_text("ZeroDivisionError")
    page.get_by_role("button", name="Rejected").click()
    expect(rows.filter(has_not_text=site.rejected[:12])).to_have_count(0)
    expect(rows.filter(has_text="rejected: block 1").first).to_be_visible()
    assert metric(site.port, "flower_events_total", type="task-rejected", task="gkr_hnd.settle") >= 1
    assert metric(site.port, "flower_events_total", type="task-failed", task="gkr_hnd.settle") == 0


def test_text_in_events_stays_text(page, site):
    uuid, hostile = "f" * 24, dict.fromkeys(["active", "processed", "status", "task-failed", "pid"], MARKUP)
    events = [
        *task_events(uuid, MARKUP, MARKUP, MARKUP),
        {"type": "worker-pool", "hostname": MARKUP, "queues": [MARKUP], "processes": MARKUP},
        {"type": "worker-heartbeat", "hostname": MARKUP, "loadavg": [MARKUP] * 3, **hostile},
        {"type": "worker-offline", "hostname": MARKUP, **hostile},
    ]
    site.redis.publish(CHANNEL, packed(events))
    wait_for(lambda: fetch(site.port, f"/task/{uuid}")[0] == 200, "the task")
    for path in ("/", "/tasks", f"/task/{uuid}", f"/worker/{quote(MARKUP)}"):
        page.goto(path, wait_until="networkidle" if path == "/tasks" else "load")
        expect(page.locator("main")).to_contain_text("<img src=x")
        assert page.locator(".injected").count() == 0


def test_up_restarts_flower_which_then_points_at_a_queue_that_nobody_serves(site):
    site.evaluator.kill()
    (first := child_of(site.up, " flower ")).kill()
    wait_for(lambda: child_of(site.up, " flower ") not in (None, first), "another Flower")

    def served():
        try:
            rows = json.loads(fetch(site.port, "/broker?json=1")[1])["queues"]
        except ConnectionError:
            return None
        return {(row["party"], row["processes"]) for row in rows}

    wait_for(lambda: served() == {("self", 1), ("acme", 0)}, "the pools to be announced again")
    assert "nobody serves this queue" in fetch(site.port, "/broker")[1]
    assert site.up.stop().code == 0
    assert "Traceback" not in site.up.err
