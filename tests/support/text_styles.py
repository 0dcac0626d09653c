"""Tiny tokenizers and chat templates, written for these tests in the styles of four published families."""

import json
from types import SimpleNamespace

from gkr_hnd.pipeline.formats.language import read_language
from gkr_hnd.protocol.language import unpack_pieces
from gkr_hnd.workers.language.conversation import ChatFormat
from gkr_hnd.workers.language.messages import read_messages
from gkr_hnd.workers.language.pieces import BYTE_OF
from gkr_hnd.workers.language.tokenizer import Tokenizer

WORDS = r"[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
FROM_PIECES = [
    {"type": "Replace", "pattern": {"String": "▁"}, "content": " "},
    {"type": "ByteFallback"},
    {"type": "Fuse"},
]

LLAMA3 = """{{- bos_token }}
{%- set today = strftime_now("%Y") if strftime_now is defined else "2024" %}
{%- set system = messages[0].content | trim if messages[0].role == "system" else "" %}
<|start_header_id|>system<|end_header_id|>

Year: {{ today }}
{% if tools is not none %}
    Tools: {{ tools | tojson(indent=4) }}
{% endif %}
{{ system }}<|eot_id|>
{%- for message in messages %}
    {%- if message.role == "system" %}{% continue %}{% endif %}
    {{- "<|start_header_id|>" + message.role + "<|end_header_id|>\\n\\n" }}
    {{- message.content | trim + eos_token }}
{%- endfor %}
{%- if add_generation_prompt %}{{ "<|start_header_id|>assistant<|end_header_id|>\\n\\n" }}{% endif %}
"""
MISTRAL = """{{ bos_token }}{% for message in messages %}
{% if (message['role'] == 'user') != (loop.index0 is even) %}
{{ raise_exception('Roles must alternate, starting with the user') }}
{% elif message['role'] == 'user' %}{{ '[INST] ' + message['content'] + '[/INST]' }}
{%- else %}{% generation %}{{ ' ' + message['content'] | trim + eos_token }}{% endgeneration %}{% endif %}
{% endfor %}"""
QWEN = """{%- set seen = namespace(last=0) %}
{%- for message in messages[::-1] %}
    {%- if message.role == "user" %}{% set seen.last = messages | length - loop.index %}{% break %}{% endif %}
{%- endfor %}
{%- for message in messages %}
    {%- set said = message.content %}
    {%- if message.role == "assistant" and loop.index0 < seen.last %}
        {%- set said = said.split("</think>")[-1].lstrip("\\n") %}
    {%- elif message.role == "system" %}
        {%- set said = {"rules": said, "about": "<é>"} | tojson %}
    {%- endif %}
    {{- "<|im_start|>" ~ message.role ~ "\\n" ~ said ~ "<|im_end|>\\n" }}
{%- endfor %}
{{- "<|im_start|>assistant\\n" if add_generation_prompt }}"""
GEMMA = """{{ bos_token }}
{%- set first = messages[0].content + "\\n\\n" if messages[0].role == "system" else "" -%}
{%- for message in messages | rejectattr("role", "eq", "system") -%}
<start_of_turn>{{ "model" if message.role == "assistant" else "user" }}
{{ first if loop.first }}{{ message.content | trim }}<end_of_turn>
{% endfor -%}
<start_of_turn>model
{{ "" }}"""


def bpe(alphabet, space, **options):
    merges = [
        [space, "t"],
        ["h", "e"],
        [f"{space}t", "he"],
        [space, space],
        ["e", "r"],
        ["u", "s"],
        ["1", "2"],
    ]
    tokens = dict.fromkeys([*alphabet, *map("".join, merges)])
    return {"type": "BPE", "vocab": {t: i for i, t in enumerate(tokens)}, "merges": merges, **options}


def added(model, special, plain=()):
    ids, flags = dict(model["vocab"]), dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False)
    return [
        {"id": ids.setdefault(text, len(ids)), "content": text, **flags, "special": text in special}
        for text in (*special, *plain)
    ]


def starting_with(tokens, text):
    number = next(token["id"] for token in tokens if token["content"] == text)
    single = [{"SpecialToken": {"id": text, "type_id": 0}}, {"Sequence": {"id": "A", "type_id": 0}}]
    return {
        "type": "TemplateProcessing",
        "single": single,
        "pair": [*single, {"Sequence": {"id": "B", "type_id": 1}}],
        "special_tokens": {text: {"id": text, "ids": [number], "tokens": [text]}},
    }


def byte_level(special, plain=(), **options):
    model = bpe(sorted(BYTE_OF, key=BYTE_OF.get), "Ġ", **options)
    step = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": False, "use_regex": False}
    words = {"type": "Split", "pattern": {"Regex": WORDS}, "behavior": "Isolated", "invert": False}
    return {
        "added_tokens": added(model, special, plain),
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": [words, step]},
        "decoder": step,
        "model": model,
    }


def sentence_piece(special, plain=()):
    alphabet = [*special, *(f"<0x{byte:02X}>" for byte in range(256)), "▁", *map(chr, range(33, 127))]
    model = bpe(alphabet, "▁", unk_token="<unk>", fuse_unk=True, byte_fallback=True)
    tokens = added(model, special, plain)
    return {"added_tokens": tokens, "post_processor": starting_with(tokens, special[1]), "model": model}


def llama3():
    special = ["<|begin_of_text|>", "<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>"]
    values = byte_level(special, ignore_merges=True)
    processors = [values["decoder"], starting_with(values["added_tokens"], special[0])]
    settings = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "bos_token": special[0],
        "eos_token": special[3],
    }
    return {
        "config.json": {"model_type": "llama"},
        "tokenizer.json": values | {"post_processor": {"type": "Sequence", "processors": processors}},
        "tokenizer_config.json": settings,
        "chat_template.jinja": LLAMA3,
    }


def mistral():
    space = {"type": "Metaspace", "replacement": "▁", "prepend_scheme": "first", "split": False}
    strip = {"type": "Strip", "content": " ", "start": 1, "stop": 0}
    parts = {"pre_tokenizer": space, "decoder": {"type": "Sequence", "decoders": [*FROM_PIECES, strip]}}
    named = [{"name": "tool_use", "template": "tools"}, {"name": "default", "template": MISTRAL}]
    return {
        "config.json": {"model_type": "mistral"},
        "tokenizer.json": sentence_piece(["<unk>", "<s>", "</s>", "[INST]", "[/INST]"]) | parts,
        "tokenizer_config.json": {"tokenizer_class": "LlamaTokenizer", "chat_template": named},
        "special_tokens_map.json": {
            "bos_token": {"content": "<s>", "normalized": False},
            "eos_token": "</s>",
        },
    }


def qwen():
    values = byte_level(["<|endoftext|>", "<|im_start|>", "<|im_end|>"], ["<think>", "</think>"])
    listed = {str(t["id"]): {k: v for k, v in t.items() if k != "id"} for t in values["added_tokens"]}
    settings = {"tokenizer_class": "Qwen2Tokenizer", "bos_token": None, "eos_token": "<|im_end|>"}
    return {
        "config.json": {"model_type": "qwen2"},
        "vocab.json": values["model"]["vocab"],
        "merges.txt": "#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in values["model"]["merges"]),
        "tokenizer_config.json": settings | {"added_tokens_decoder": listed, "chat_template": QWEN},
    }


def gemma():
    special = ["<pad>", "<bos>", "<eos>", "<unk>", "<mask>", "<start_of_turn>", "<end_of_turn>"]
    parts = {
        "normalizer": {"type": "Replace", "pattern": {"String": " "}, "content": "▁"},
        "decoder": {"type": "Sequence", "decoders": FROM_PIECES},
    }
    return {
        "config.json": {"model_type": "gemma3_text"},
        "tokenizer.json": sentence_piece(special, ["▁▁", "\n\n"]) | parts,
        "tokenizer_config.json": {"tokenizer_class": "GemmaTokenizer", "chat_template": GEMMA},
    }


STYLES = {"llama3": llama3, "mistral": mistral, "qwen": qwen, "gemma": gemma}


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        if name == "tokenizer.json":
            content = {"version": "1.0", "added_tokens": []} | content
        (folder / name).write_bytes((content if isinstance(content, str) else json.dumps(content)).encode())
    return folder


class Text:
    """Our reading of a folder's text files, for a model with so many rows of embeddings."""

    def __init__(self, folder, rows=1 << 19):
        family = SimpleNamespace(vocabulary=rows, usual_end_of_text=None)
        self.bound = read_language(folder, family, json.loads((folder / "config.json").read_bytes()))
        data, self.end_of_text, self.language = self.bound
        self.tokenizer, self.pieces = Tokenizer(data), unpack_pieces(self.language.pieces)
        variables = {variable.name: variable.value for variable in self.language.variables}
        self.format = ChatFormat(self.tokenizer, self.language.template, variables)

    def chat(self, messages):
        return self.format.encode(read_messages(messages))

    def join(self, tokens):
        return b"".join(self.pieces[token] for token in tokens).decode(errors="replace")


def turns(*contents, system=None):
    roles = ["user", "assistant"] * len(contents)
    first = [] if system is None else [{"role": "system", "content": system}]
    return first + [
        {"role": role, "content": content} for role, content in zip(roles, contents, strict=False)
    ]
