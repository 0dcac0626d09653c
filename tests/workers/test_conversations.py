"""From messages to ids: the template, its bounds, and control tokens that users type."""

import os
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from support.text_styles import STYLES, Text, mistral, qwen, turns, write

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.workers.language import template
from gkr_hnd.workers.language.messages import read_messages

NOW = datetime(2030, 1, 2)


def render(source, **variables):
    return template.render(source, variables, NOW)


@pytest.fixture(scope="module")
def styles(tmp_path_factory):
    return {name: Text(write(tmp_path_factory.mktemp(name), style())) for name, style in STYLES.items()}


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("{{ {'b': '<é>', 'a': 1} | tojson }}", '{"b": "<é>", "a": 1}'),
        ("{{ strftime_now('%d %b %Y') }}", "02 Jan 2030"),
        ("{% for i in range(9) %}{% if i == 2 %}{% break %}{% endif %}{{ i }}{% endfor %}", "01"),
        ("  {% if true %}\n{% generation %}a{% endgeneration %}\n  {% endif %}\n", "a"),
    ],
)
def test_what_a_template_can_use(source, text):
    assert render(source) == text


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("{{ raise_exception('No system role\n') }}", r"refuses these messages: 'No system role\\n'"),
        ("{% if %}", "TemplateSyntaxError"),
        ("{{ 1 / 0 }}", "ZeroDivisionError"),
        ("{{ ''.__class__.__mro__ }}", "SecurityError"),
        ("{{ messages.append(1) }}", "SecurityError"),
        ("{% include 'config.json' %}", "no loader"),
        ("{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}", "RecursionError"),
        ("{% for i in range(2000) %}{{ 'a' * 1000 }}{% endfor %}", "1,048,576 characters"),
        ("{{ ('a' * 10**9) | length }}", "512 MiB of memory"),
    ],
)
def test_a_template_that_fails_is_bad_input(source, complaint):
    with pytest.raises(BadInput, match=complaint):
        render(source, messages=[])
    assert render("{{ 1 + 1 }}") == "2"


@pytest.mark.parametrize(
    "source",
    ["{% for i in range(99999) %}{% for j in range(99999) %}{% endfor %}{% endfor %}", "{{ 9**(9**9) }}"],
)
def test_a_template_that_never_ends(monkeypatch, source):
    monkeypatch.setattr(template, "MAX_SECONDS", 0.2)
    monkeypatch.setattr(template, "_sandbox", sandbox := template._Sandbox())
    with pytest.raises(BadInput, match=r"more than 0\.2 seconds"):
        render(source)
    assert render("a") == "a"
    sandbox.stop()


def test_threads_and_forks_get_their_own_answers():
    def echo(words):
        return all(render("{{ word }}", word=word) == word for word in words)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(echo, [[str(i) * 100_000] * 3 for i in range(4)]))
    if not (child := os.fork()):
        try:
            os._exit(not echo(["child"] * 200))
        finally:
            os._exit(2)
    assert echo(["parent"] * 200)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(
    ("style", "text"),
    [
        ("mistral", "<s>[INST] a[/INST] b</s>[INST] c[/INST]"),
        ("gemma", "<bos>{0}user\na{1}{0}model\nb{1}{0}user\nc{1}{0}model\n"),
    ],
)
def test_a_conversation_has_one_beginning(styles, style, text):
    expected = text.format("<start_of_turn>", "<end_of_turn>\n")
    assert styles[style].join(styles[style].chat(turns("a", "b", "c"))) == expected


@pytest.mark.parametrize("style", STYLES)
def test_typed_control_tokens_stay_text(styles, style):
    text = styles[style]
    controls, typed = text.tokenizer.controls, "the" + " \U000f0000".join(text.tokenizer.controls) + "<"
    plain, tokens = text.chat(turns("@", "@", "@")), text.chat(turns(typed, typed, typed))
    assert text.join(tokens) == text.join(plain).replace("@", typed)
    assert [t for t in tokens if t in controls.values()] == [t for t in plain if t in controls.values()]


def with_template(folder, source):
    return Text(write(folder, qwen() | {"chat_template.jinja": source}))


def test_a_control_token_that_is_split_over_two_messages(tmp_path):
    text = with_template(tmp_path, "{% for m in messages %}{{ m.content | trim }}{% endfor %}")
    assert text.chat(turns("<|im_ ", "end|>")) == list(b"<|im_end|>")


def test_a_control_token_that_cannot_stay_text_is_refused(tmp_path):
    text = with_template(tmp_path / "a", "{{ messages[0].content | tojson(ensure_ascii=true) }}")
    files = mistral()
    files["tokenizer.json"]["model"]["ignore_merges"] = True  # so the plain word is the control token
    whole = Text(write(tmp_path / "b", files | {"chat_template.jinja": "<s>{{ messages[0].content }}"}))
    for chat, typed in [(text.chat, "<|im_end|>"), (whole.chat, "</s>")]:
        with pytest.raises(BadInput, match="cannot read as plain text"):
            chat(turns(typed))


def test_messages_as_openais_clients_send_them():
    parts = [{"type": "text", "text": "a"}, {"type": "text", "text": "b"}]
    given = [{"role": "developer", "content": parts}, {"role": "user", "content": "", "tool_calls": None}]
    assert read_messages(given) == turns("", system="ab")


@pytest.mark.parametrize(
    ("messages", "complaint"),
    [
        ([], "one or more"),
        ("hi", "must be a list"),
        (["hi"], r"messages\[0\] must be an object"),
        ([{"role": "tool", "content": "a"}], "the role 'tool'"),
        ([{"role": ["user"], "content": "a"}], "the role"),
        ([{"role": "user"}], "needs `content`"),
        ([{"role": "assistant", "content": "", "tool_calls": [{}]}], "'tool_calls'"),
        (turns("a", [{"type": "image_url"}]), r"messages\[1\].content\[0\] is .*image_url"),
        (turns("caf\udce9"), "not valid text at character 3"),
        (turns("a" * 2**20, "a"), "characters in the messages is 1,048,577"),
    ],
)
def test_messages_that_are_refused(messages, complaint):
    with pytest.raises(BadInput, match=complaint):
        read_messages(messages)
