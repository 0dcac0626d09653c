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
from gkr_hnd.protocol.audit import read_receipt
from gkr_hnd.protocol.wire.messages import Receipt, Segment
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
    home, port = shared_lab.home(segment_megabytes=1), free_port()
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
    rig(acme)
    jobs["generated"] = client.submit_prompt("hnd-tiny", "ROMEO:\n" * 3, max_new_tokens=8)
    assert ended(client, jobs["generated"]).status == "accepted"
    rig(acme, evaluate_0="raise")
    jobs["crashed"] = client.submit("hnd-tiny", np.load(INPUT))
    wait_for(lambda: metric(port, "flower_events_total", type="task-failed"), "a crash")
    client.cancel(jobs["crashed"])
    rig(acme)
    return SimpleNamespace(
        port=port, up=up, evaluator=evaluator, redis=broker.connect(), client=client, acme=acme, **jobs
    )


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


def cell(page, block, step):
    return page.locator(f'[data-block="{block}"] [data-step={step}]')


def test_the_list_of_jobs_leads_to_a_rejection_and_those_who_are_blamed(page, site):
    page.goto("/")
    page.get_by_role("link", name="Jobs").click()
    for job, status in (
        (site.accepted, "accepted"),
        (site.rejected, "rejected"),
        (site.crashed, "cancelled"),
    ):
        expect(page.locator("#job-table tr", has_text=job[:12])).to_contain_text(status)
    picture(page, "jobs")
    page.get_by_role("link", name=site.rejected[:12]).click()
    expect(page.locator("#job-blamed")).to_contain_text("prover self or evaluator acme")
    expect(page.locator("#job-why")).to_contain_text("block 1, step settle, reason evaluation")
    for step in ("execute", "prove", "verify", "evaluate"):
        expect(cell(page, 1, step)).to_contain_text(re.compile(r"SUCCESS\s+[0-9.]+ m?s"))
    picture(page, "job")
    cell(page, 1, "settle").get_by_role("link", name="REJECTED").click()
    expect(page.locator("#task-page")).to_contain_text("rejected: block 1")
    page.goto(f"/job/{site.crashed[:8]}")
    expect(cell(page, 0, "evaluate")).to_contain_text("FAILURE")


def test_a_generation_is_found_by_its_id_with_its_segments(page, site):
    page.goto("/jobs")
    page.get_by_role("searchbox").fill(f" {site.generated[:8].upper()}")
    page.keyboard.press("Enter")
    receipt = read_receipt(site.client.result(site.generated).receipt)
    starts = [Segment.decode(part.segment.body).start for part in Receipt.decode(receipt.body).parts]
    assert len(starts) > 1
    expect(page.locator(".segment h2")).to_contain_text([f"from row {start} " for start in starts])
    expect(cell(page, "head", "settle").last).to_contain_text("SUCCESS")
    picture(page, "generation")
    expect(search(page, f"{site.generated} block=head").first).to_contain_text("row=")


def test_a_jobs_page_follows_it(page, site):
    rig(site.acme, evaluate_2="hang")
    page.goto(f"/job/{site.client.submit('hnd-tiny', np.load(INPUT))}")
    expect(cell(page, 2, "evaluate")).to_contain_text("STARTED")
    expect(page.locator("#job-status")).to_contain_text("running")
    rig(site.acme)
    expect(page.locator("#job-status")).to_contain_text("accepted")


def test_events_speak_for_another_homes_job_and_never_against_the_ledger(page, site):
    foreign, events = "e" * 64, []
    verdict = f"rejected: block 3, step verify, reason sumcheck: {MARKUP}"
    for job in (foreign, site.accepted):
        for step, result, worker in (("prove", "proved", "far@host"), ("compose", verdict, "near@host")):
            told = task_events(os.urandom(12).hex(), result, worker, f"job={job} model=<i>m block=3")
            events += [told[0] | {"name": f"gkr_hnd.{step}"}, *told[1:]]
    events += task_events("e" * 24, "the proof holds", args=f"job={foreign} model=m block=embed")
    site.redis.publish(CHANNEL, packed(events))
    wait_for(lambda: fetch(site.port, f"/job/{foreign}")[0] == 200, "the job")
    page.goto(f"/job/{foreign}")
    expect(page.locator("#job-status")).to_contain_text("rejected by unsigned events")
    expect(page.locator("#job-blamed")).to_have_text("prover far@host")
    expect(page.locator("#job-why")).to_contain_text("<img src=x")
    expect(cell(page, 3, "execute")).to_have_text("with embed")
    page.goto("/jobs?search=rejected")
    expect(page.locator("#job-table tbody tr")).to_contain_text(["<i>m", site.rejected[:12]])
    page.goto(f"/job/{site.accepted}")
    expect(page.locator("#job-status")).to_contain_text("accepted by this home's ledger")
    assert json.loads(fetch(site.port, f"/job/{site.rejected}?json=1")[1])["verdicts"]["1"] == "rejected"
    assert fetch(site.port, f"/job/{'d' * 64}")[0] == 404
    assert "No job matches" in fetch(site.port, "/jobs?search=dddddd")[1]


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
