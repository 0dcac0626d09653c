"""From prompt to verified text, on real workers."""

import json

import pytest
from support.generating import END_OF_TEXT, drafted, gpt2_checkpoint, gpt2_parties, order_text
from support.live_harness import COMMAND, PATIENCE
from support.parties import VECTORS

from gkr_hnd.pipeline import Client, Unavailable
from gkr_hnd.pipeline.formats.bundle import export_model, import_model
from gkr_hnd.pipeline.formats.terminal import printable
from gkr_hnd.protocol.wire.messages import Decoding
from gkr_hnd.workers.home.assignments import Assignments
from gkr_hnd.workers.home.home import Home
from gkr_hnd.workers.home.identity import parse_identity

FOREIGN = "Grüße, 世界\r\n"


def expected(prompt, count, *decoding):
    """Of the tiny GPT-2, computed with no broker."""
    parties = gpt2_parties()
    return drafted(parties, order_text(parties, list(prompt.encode()) or [END_OF_TEXT], count, *decoding).job)


@pytest.fixture(scope="module")
def home(shared_lab):
    home = shared_lab.home()
    shared_lab.cli("register", gpt2_checkpoint(shared_lab.folder / "gpt2"), "--name", "gpt2")
    shared_lab.up(home)
    return home


@pytest.fixture
def cli(shared_lab, home):
    return shared_lab.cli


def test_generate_prints_the_text_and_audit_what_its_receipt_attests(cli):
    case = json.loads((VECTORS / "greedy.json").read_text())[0]
    outcome = cli("generate", "hnd-tiny", case["prompt"], "--max-new-tokens", 48, "--receipt", "r")
    assert outcome.out == case["text"] + "\n"
    attested = cli("audit", "r").out
    for line in (
        repr(case["prompt"]),
        "greedy, up to 48 tokens",
        f"{case['text']!r} (48 tokens)",
        "embed, 0",
    ):
        assert line in attested


def test_a_sampled_text_its_options_and_its_control_codes(cli):
    tokens = expected("a", 60, Decoding(9.0, 200, 0.95, 4))
    text = bytes(token for token in tokens if token != END_OF_TEXT).decode(errors="replace")
    assert printable(text) != text
    options = ["--temperature", 9, "--top-k", 200, "--top-p", 0.95, "--seed", 4, "--max-new-tokens", 60]
    report = cli("generate", "gpt2", "a", *options, "--receipt", "sampled", "--json").json
    bound = {"status": "accepted", "tokens": tokens, "text": text, "prompt": "a", "prompt_tokens": [97]}
    bound |= {"temperature": 9, "top_k": 200, "top_p": 0.95, "seed": 4, "max_new_tokens": 60}
    assert report.items() >= bound.items()
    assert cli("audit", "sampled", "--json").json.items() >= bound.items()
    assert cli("result", report["job"]).out == printable(text) + "\n"


def test_a_prompt_from_a_file_and_from_standard_input(shared_lab, home):
    (shared_lab.folder / "prompt").write_bytes(FOREIGN.encode("utf-16"))
    command = [*COMMAND, "generate", "gpt2", "--max-new-tokens", 3, "--json", "--home", home]
    started = [
        shared_lab.spawn(*command, "--prompt-file", "prompt"),
        shared_lab.spawn("sh", "-c", 'printf %s "$0" | "$@"', FOREIGN, *command),
    ]
    for report in [process.finish().json for process in started]:
        assert (report["prompt"], report["tokens"]) == (FOREIGN, expected(FOREIGN, 3))


@pytest.mark.parametrize(("prompt", "count"), [("", 2), ("x" * 160, 1)], ids=["empty", "full"])
def test_the_shortest_and_the_longest_prompt(home, prompt, count):
    result = Client(home).generate("gpt2", prompt, max_new_tokens=count, timeout=PATIENCE)
    assert result.generated.tokens == result.output.tolist() == expected(prompt, count)


def test_a_seed_that_the_client_drew_is_in_the_receipt(home):
    client = Client(home)
    result = client.generate("gpt2", "a", temperature=2, max_new_tokens=4, timeout=PATIENCE)
    attested = client.audit(result.receipt, output=result.output).generated
    assert attested.tokens == expected("a", 4, Decoding(2.0, seed=attested.seed))


def test_a_prompt_that_is_too_long_is_refused_with_both_numbers(cli):
    assert "has 161 tokens, and the model's context is 160" in cli("generate", "gpt2", "x" * 161, code=2).err


def test_blocks_spread_over_two_prover_homes(lab):
    """`first` has embed and block 0; `second` has block 1 and the head."""
    url, provers = lab.server().url, {"first": ["embed", "0"], "second": ["1", "head"]}
    roles = {"owner": "client,registrar,evaluator", **dict.fromkeys(provers, "prover")}
    started = {
        name: lab.start("init", "--role", roles[name], "--broker", url, "--home", name) for name in roles
    }
    identities = {name: parse_identity(process.finish().out.strip()) for name, process in started.items()}
    homes, client = {name: Home(lab.folder / name) for name in roles}, Client(lab.folder / "owner")
    client.register(gpt2_checkpoint(lab.folder / "gpt2"), "gpt2")
    model = homes["owner"].models.find("gpt2")

    def hand_over(name, stages):
        export_model(homes["owner"], model, stages, lab.folder / "bundle")
        import_model(homes[name], lab.folder / "bundle", None)

    for name, stages in provers.items():
        homes["owner"].trust(name, identities[name])
        homes[name].trust("owner", identities["owner"])
        hand_over(name, stages)
        Assignments(homes["owner"], model).choose(stages, name, [])
    workers = [lab.worker(homes["owner"].path, role) for role in ("verifier", "evaluator")]
    workers += [
        lab.worker(homes[name].path, "prover", "--model", "gpt2", "--blocks", i)
        for i, name in enumerate(provers)
    ]
    for worker in workers:
        worker.ready()

    with pytest.raises(Unavailable, match=r"`embed` drafts the text.* no weights for block 1"):
        client.result(client.submit_prompt("gpt2", FOREIGN), timeout=PATIENCE)
    hand_over("first", list(model.stages))
    result = client.result(client.submit_prompt("gpt2", FOREIGN, max_new_tokens=8), timeout=PATIENCE)
    assert result.generated.tokens == expected(FOREIGN, 8)
    provers = client.audit(result.receipt).provers
    assert provers == {"embed": "first", "0": "first", "1": "second", "head": "second"}
    assert not result.shared_home
