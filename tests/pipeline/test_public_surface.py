"""All that a program may rely on. Add to this file; never change or remove.

The comparisons are exact, so that nothing becomes public by accident. What is added must be optional.
"""

import json
import re
from dataclasses import fields
from inspect import Parameter, signature
from pathlib import Path

import pytest
from support.live_harness import INPUT
from typer.main import get_command
from typer.testing import CliRunner

from gkr_hnd import pipeline
from gkr_hnd.pipeline.cli.common import app
from gkr_hnd.pipeline.server.metrics import Metrics
from gkr_hnd.pipeline.server.openapi import document
from gkr_hnd.workers.home.settings import Settings


class Client:
    def __init__(self, home=None, broker=None): ...
    def register(
        self, checkpoint, name=None, *, fraction_bits=20, relation="fixed", tile=None, commitment=None,
        progress=None,
    ): ...  # fmt: skip
    def import_model(self, bundle, name=None, *, check=(), expect=(), fraction_bits=20): ...
    def submit(self, model, x, *, corrections=None, expires_in=86_400): ...
    def submit_prompt(
        self, model, prompt, *, max_new_tokens=None, temperature=None, top_k=None, top_p=None, seed=None,
        min_p=None, repetition_penalty=None, presence_penalty=None, frequency_penalty=None, stop=None,
        expires_in=86_400,
    ): ...  # fmt: skip
    def result(self, job, *, timeout=600, serve=False, progress=None): ...
    def run(self, model, x, *, corrections=None, timeout=600): ...
    def generate(
        self, model, prompt, *, max_new_tokens=None, temperature=None, top_k=None, top_p=None, seed=None,
        min_p=None, repetition_penalty=None, presence_penalty=None, frequency_penalty=None, stop=None,
        timeout=600,
    ): ...  # fmt: skip
    def submit_chat(self, model, messages, *, expires_in=86_400, **options): ...
    def chat(self, model, messages, *, timeout=600, **options): ...
    def stream(
        self, model, *, prompt=None, messages=None, timeout=600, expires_in=86_400, progress=None, **options
    ): ...
    def status(self, job): ...
    def cancel(self, job): ...
    def cancel_all(self): ...
    def jobs(self, *, ended=20): ...
    def models(self, *, removed=False): ...
    def remove(self, model): ...
    def prune(self, *, older_than=None, dry_run=False): ...
    def down(self, *, timeout=60): ...
    def audit(
        self, receipt, *, expect=(), trust=(), replay=None, fraction_bits=20, input=None, corrections=None,
        output=None,
    ): ...  # fmt: skip
    def cluster(self, *, timeout=60): ...
    def provide(self, models=(), *, listen, name=None, address=None, timeout=60, progress=None): ...
    def invite(self, party, *, role="customer", expires_in=86_400): ...
    def dismiss(self, party): ...
    def join(invitation, home=None, *, check=(), expect=(), fraction_bits=20): ...
    def pull(self, models=(), *, check=(), expect=(), fraction_bits=20): ...


def audit(
    receipt, model, *, expect=(), trust=(), replay=None, fraction_bits=20, input=None, corrections=None,
    output=None,
): ...  # fmt: skip


FIELDS = {
    "JobStatus": "job model status blocks block step reason detail sender blamed",
    "JobSummary": "job model model_id status submitted ended expires waits_for",
    "ModelSummary": "name names model_id family size basis provers evaluators removed problem",
    "Freed": "kind what size",
    "Result": "job model_id output receipt shared_home generated reused_tokens witness_bytes",
    "Generated": "tokens text prompt_tokens prompt max_new_tokens temperature top_k top_p seed min_p "
    "repetition_penalty presence_penalty frequency_penalty stop finish_reason ended_by",
    "Attestation": "job model model_id relation rows input_digest output_digest corrections history "
    "registrar client verifier provers evaluators shared_home generated basis offered_as offered_by known_as "
    "segments replayed whole_text own_encoding named_by family fraction_bits rests_on untrusted compared "
    "prover_is_registrar notes",
}
ERRORS = ["BadInput", "Rejected", "Unavailable"]
REASONS = (
    "malformed version signature wrong-key binding untrusted registration sumcheck opening witness range "
    "input output corrections evaluation chain stopping"
)
SETTINGS = "broker jobs_in_flight megabytes_in_flight evaluator_deadline step_deadline "
SETTINGS += "segment_megabytes cache_megabytes customer_jobs customer_tokens customer_megabytes"
VARIABLES = "HOME BROKER API_KEY ACL_PASSWORD FLOWER_LOGIN FLOWER_BROKER"  # after GKR_HND_

# `_` is an argument and `[_]` an optional one. `--a` is a switch; `--a=` takes a value, `--a=1` has a
# default, `--a=!` is required and `--a=*` may be repeated.
EVERYWHERE = "--home= --broker= --json"
GENERATING = (
    "_ [_] --prompt-file= --max-new-tokens= --temperature= --top-k= --top-p= --seed= --receipt= "
    "--timeout=600 --expires-in=86400 --min-p= --stop=* "
    "--repetition-penalty= --presence-penalty= --frequency-penalty="
)
COMMANDS = {
    "demo": "",
    "bench": "[_] --full --output= --plot= --keep=",
    "register": "_ --name= --fraction-bits=20 --relation=fixed --tile= --commitment=",
    "export": "_ --role=! --output=! --blocks=",
    "import": "_ --name= --check=* --expect=* --fraction-bits=20",
    "assign": "_ --blocks= --prover= --evaluator=*",
    "submit": "_ --input=! --corrections= --expires-in=86400",
    "result": "_ --output= --receipt= --timeout=600",
    "run": "_ --input=! --corrections= --output= --receipt= --timeout=600 --expires-in=86400",
    "generate": GENERATING,
    "chat": f"{GENERATING} --system= --messages=",
    "status": "[_]",
    "cancel": "[_] --all",
    "jobs": "--all",
    "models": "--all",
    "remove": "_",
    "prune": "--dry-run --older-than=",
    "down": "--timeout=60",
    "logs": "--lines=100 -n=100 --follow -f",
    "audit": "_ --output= --model= --expect=* --trust=* --replay= --fraction-bits=20 --input= --corrections=",
    "up": "--concurrency= --flower --flower-port=5555 --flower-address=127.0.0.1 --flower-login-file=",
    "serve": "[_] --host=127.0.0.1 --port=8000 --max-requests=32 --timeout=3600",
    "worker": "_ --model= --blocks= --concurrency=",
    "scale": "_ --role=! --block=! --to=!",
    "queues": "_ --model= --blocks=",
    "dispatch": "",
    "provide": "[_] --listen=! --name= --address= --concurrency=",
    "invite": "_ --role=customer --expires-in=86400",
    "join": "_ --check=* --expect=* --fraction-bits=20",
    "pull": "[_] --check=* --expect=* --fraction-bits=20",
    "flower": "--port=5555 --address=127.0.0.1 --login-file=",
    "init": "--role=* --key=",
    "identity": "",
    "trust add": "_ _ --role=*",
    "trust remove": "_",
    "trust list": "",
    "acl": "[_] --flower --user=",
}

ROUTES = {
    "post": "/v1/chat/completions /v1/completions /v1/audit",
    "get": "/v1/models /v1/models/{name} /v1/receipts/{id} /metrics /health",
}
ASKED = (
    "model max_tokens max_completion_tokens temperature top_p top_k min_p seed stop presence_penalty "
    "frequency_penalty repetition_penalty stream stream_options"
)
# The keys of the endpoint's JSON, by the names that its OpenAPI document gives the objects.
REQUESTS = {
    "ChatQuestion": f"{ASKED} messages",
    "TextQuestion": f"{ASKED} prompt",
    "StreamOptions": "include_usage include_progress",
}
ANSWERS = {
    "Completion": "id object created model choices usage verification",
    "Choice": "index message delta text logprobs finish_reason",
    "Said": "role content refusal",
    "Usage": "prompt_tokens completion_tokens total_tokens prompt_tokens_details",
    "Cached": "cached_tokens",
    "Verification": "job model_id basis shared_home provers evaluators receipt",
    "Listing": "object data",
    "Listed": "id object created owned_by model_id basis max_model_len chat",
    "Audited": "status attestation",
    "Health": "status",
    "Failure": "error",
    "Problem": "message type param code job block step reason parties",
    **{kind: FIELDS[kind] for kind in ("Attestation", "Generated")},
}
METRICS = "requests_total jobs_total tokens_total open_requests answer_seconds"  # after gkr_hnd_serve_


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")}


def test_the_python_names():
    assert set(pipeline.__all__) == {"Client", "Stream", "Error", "Reason", "audit", *ERRORS, *FIELDS}
    assert all(getattr(pipeline, name).__name__ == name for name in pipeline.__all__)
    assert public(pipeline.Client) == public(Client)
    assert public(pipeline.Stream) == {"result", "close"}  # and `job`, which each has for itself


@pytest.mark.parametrize("method", [name for name, value in vars(Client).items() if callable(value)])
def test_a_clients_method(method):
    check_signature(getattr(Client, method), getattr(pipeline.Client, method))


def test_the_audit_that_needs_no_home():
    check_signature(audit, pipeline.audit)


def check_signature(*functions):
    promised, actual = (signature(function).parameters for function in functions)
    for index, (name, old) in enumerate(promised.items()):
        assert old.default in (Parameter.empty, actual[name].default)
        assert actual[name].kind in (old.kind, Parameter.POSITIONAL_OR_KEYWORD)
        assert old.kind == Parameter.KEYWORD_ONLY or list(actual)[index] == name
    assert actual.keys() == promised.keys()


@pytest.mark.parametrize("kind", FIELDS)
def test_the_fields_of_a_result(kind):
    assert {field.name for field in fields(getattr(pipeline, kind))} == set(FIELDS[kind].split())


def test_errors_and_reasons():
    kinds = [getattr(pipeline, name) for name in ERRORS]
    assert all(issubclass(kind, pipeline.Error) for kind in kinds)
    assert not [(a, b) for a in kinds for b in kinds if a is not b and issubclass(a, b)]
    assert vars(pipeline.Rejected(pipeline.Reason.CHAIN, "")).keys() >= {"reason", "detail", "block", "step"}
    assert len(pipeline.Reason) == len(REASONS.split())
    for value in REASONS.split():
        assert pipeline.Reason[value.upper().replace("-", "_")] == value


def test_the_settings():
    assert {field.name for field in fields(Settings)} == set(SETTINGS.split())


def test_the_environment_variables():
    folders = (Path(__file__).parents[2] / name for name in ("workers", "tasks", "pipeline"))
    source = "".join(path.read_text() for folder in folders for path in folder.rglob("*.py"))
    assert set(re.findall(r'"GKR_HND_(\w+)"', source)) == set(VARIABLES.split())


def test_the_endpoints_routes_keys_and_metrics():
    described = document()
    routes = {(method, path) for path, methods in described["paths"].items() for method in methods}
    assert routes == {(method, path) for method, paths in ROUTES.items() for path in paths.split()}
    keys = {name: set(schema["properties"]) for name, schema in described["components"]["schemas"].items()}
    for name, promised in REQUESTS.items():  # the others are those that change no answer
        assert keys.pop(name) >= set(promised.split())
    assert keys == {name: set(promised.split()) for name, promised in ANSWERS.items()}
    shown = re.findall(r"# TYPE gkr_hnd_serve_(\w+)", Metrics().response().body.decode())
    assert {name for name in shown if not name.endswith("_created")} == set(METRICS.split())


def spellings(parameter):
    if parameter.param_type_name == "argument":
        return ["_" if parameter.required else "[_]"]
    default = "" if parameter.default is None else parameter.default
    value = "!" if parameter.required else "*" if parameter.multiple else default
    return [flag if parameter.is_flag else f"{flag}={value}" for flag in parameter.opts]


def test_the_commands():
    commands = get_command(app).commands
    groups = {name: getattr(command, "commands", [""]) for name, command in commands.items()}
    assert {f"{name} {word}".strip() for name, words in groups.items() for word in words} == set(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_flags(name):
    command = get_command(app)
    for word in name.split():
        command = command.commands[word]
    promised = f"{COMMANDS[name]} {EVERYWHERE}".split()
    assert sorted(word for parameter in command.params for word in spellings(parameter)) == sorted(promised)


def test_json_keys_and_exit_codes_without_a_server(tmp_path, monkeypatch):
    """tests/live/test_main_job.py has those that need one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GKR_HND_HOME", "home")
    monkeypatch.setenv("GKR_HND_ACL_PASSWORD", "password")

    def check(line, keys, *more, code=0):
        outcome = CliRunner().invoke(app, [*line.split(), *map(str, more), "--json"])
        assert outcome.exit_code == code, outcome.output
        printed = json.loads(outcome.stdout)
        assert printed.keys() >= set(keys.split())
        return printed

    other = check("init --role evaluator --home other", "identity home")["identity"]
    check("identity", "identity")
    check(f"trust add other {other}", "party roles")
    check("trust list", "parties")
    check("acl other", "user acl")
    check("register hnd-tiny --name m", "model model_id")
    check("export m --role verifier --output bundle", "model_id output blocks")
    check("import bundle --name n", "model model_id blocks basis")
    check("assign m --evaluator other", "blocks prover evaluators")
    check("scale m --role prover --block 0 --to 2", "model role block least most")
    check("queues prover", "queues")
    job = check("submit m --input", "job status", INPUT)["job"]
    (listed,) = check("status", "broker problem models counts jobs queues")["jobs"]
    assert listed.items() >= {"job": job, "model": "m", "status": "queued"}.items()
    check(f"status {job}", FIELDS["JobStatus"])
    assert check(f"result {job} --timeout 0", "job status error", code=4)["status"] == "unavailable"
    check(f"cancel {job}", "job status")
    assert check(f"result {job}", "job error model block step reason detail", code=4)["status"] == "cancelled"
    assert check("result 000000", "status error", code=2)["status"] == "error"
    check("status", "home supervisors log")
    check("cancel --all", "jobs")
    assert check("jobs", "jobs")["jobs"][0].keys() >= set(FIELDS["JobSummary"].split())
    assert check("models", "models")["models"][0].keys() >= set(FIELDS["ModelSummary"].split())
    check("remove n", FIELDS["Freed"])
    check("prune --dry-run", "freed size dry_run")
    check("down", "stopped")
    check("logs", "log lines")
    check("trust remove other", "removed")
