"""The page of `serve`, in a real browser. The server has a key."""

import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright
from support.live_harness import PATIENCE, wait_for
from support.serving import add_model, other_prover, other_weights, serve

from gkr_hnd.pipeline import Client
from gkr_hnd.workers.home.ledger import Ledger

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = "<img src=x class=injected>"
KEY = "sesame"
DROP = """bytes => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], "<img src=x class=injected>"));
    document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
}"""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")


@pytest.fixture(scope="module")
def site(shared_lab):
    """Nobody runs the prover of `stalled`."""
    home = shared_lab.home()
    add_model(shared_lab, home, "llama")
    add_model(shared_lab, home, "stalled", "qwen3")
    other_prover(shared_lab, home, "stalled", f"unix://{shared_lab.folder}/unused")
    site = serve(shared_lab, home, key=KEY)
    site.home = home
    return site


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def page(browser, site):
    """At a phone's width. Fails the test on a script's error, markup let in, or a request to elsewhere."""
    errors, urls = [], []
    page = browser.new_page(viewport={"width": 340, "height": 640})
    page.set_default_timeout(PATIENCE * 1000)
    page.on("pageerror", lambda error: errors.append(error))
    page.on(
        "console", lambda message: "Content Security Policy" in message.text and errors.append(message.text)
    )
    page.on("request", lambda request: urls.append(request.url))
    page.goto(site.url)
    expect(page.get_by_label("API key")).to_be_focused()
    page.keyboard.type(f"{KEY}\n")
    expect(page.get_by_label("Message")).to_be_focused()
    page.get_by_label("Most tokens").fill("20")
    page.get_by_label("Message").focus()
    yield page
    assert page.locator(".injected").count() == 0
    assert page.evaluate("[...document.querySelectorAll('html, main')].every(e => e.scrollWidth <= 340)")
    page.close()
    assert not errors
    assert all(url.removeprefix("blob:").startswith(site.url) for url in urls)


def test_a_conversation_and_its_receipt_by_keyboard(page, site):
    for turn, text in enumerate(("Hello", MARKUP), 1):
        page.keyboard.type(f"{text}\n")
        expect(page.get_by_text("✓ Verified")).to_have_count(turn)
    first, second = page.locator(".answer").all()
    expect(second.locator(".blocks .accepted")).to_have_text(["embed", "0", "1", "head"])
    expect(second).to_contain_text("the word of evaluator self")
    expect(second).to_contain_text("shows no independence")

    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Shift+Tab")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    generated = Client(site.home).audit(download.value.path()).generated
    assert second.locator("p.text").text_content() == generated.text
    assert (
        f"{first.locator('p.text').text_content()}<|im_end|>\n<|im_start|>user\n{MARKUP}" in generated.prompt
    )

    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Audit a receipt").press("Enter")
    chooser.value.set_files(download.value.path())
    expect(page.locator(".audit")).to_contain_text("✓ Accepted")
    expect(page.locator(".audit")).to_contain_text(MARKUP)


def test_dropped_receipts_and_a_model_with_no_template(page, site):
    page.get_by_role("combobox").select_option("hnd-tiny")
    page.keyboard.type("ROMEO\n")
    expect(page.get_by_text("✓ Verified")).to_be_visible()
    receipt = bytearray(Client(site.home).result(Ledger(site.home).recent(1)[0].id).receipt)
    page.evaluate(DROP, list(receipt))
    expect(page.locator(".audit")).to_contain_text("✓ Accepted")
    receipt[len(receipt) // 2] ^= 1
    page.evaluate(DROP, list(receipt))
    expect(page.locator(".audit").nth(1)).to_contain_text("✗ Rejected")


def test_a_rejected_answer_shows_no_text(page, site):
    with other_weights(site.home, "llama"):
        page.keyboard.type("Hello\n")
        expect(page.locator(".answer")).to_contain_text("✗ Rejected")
    expect(page.locator(".blocks .rejected")).to_have_text("1")
    expect(page.locator(".answer .error")).to_contain_text("prover self")
    assert page.locator(".answer .text").text_content() == ""


def test_escape_cancels_the_job(page, site):
    page.get_by_role("combobox").select_option("stalled")
    page.keyboard.type("Hello\n")
    expect(page.locator(".blocks .pending")).to_have_count(4)
    page.keyboard.press("Escape")
    expect(page.locator(".answer")).to_contain_text("Stopped")
    wait_for(lambda: Ledger(site.home).recent(1)[0].status == "cancelled")


def test_a_models_markup_stays_text_and_a_cut_stream_is_not_verified(page):
    chunk = {"choices": [{"delta": {"content": MARKUP}}]}
    page.route("**/v1/chat/completions", lambda route: route.fulfill(body=f"data: {json.dumps(chunk)}\n\n"))
    page.keyboard.type("Hello\n")
    expect(page.locator(".answer .text")).to_have_text(MARKUP)
    expect(page.locator(".answer")).to_contain_text("✗ No result")
