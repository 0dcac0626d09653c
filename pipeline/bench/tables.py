"""The benchmark's figures as Markdown tables, for the terminal and for the docs."""

from collections.abc import Iterator, Sequence

from .timing import Figures

_ROLES = ("execute", "prove", "verifier", "evaluator", "checking")
_PEERS = {"llamacpp": "llama.cpp", "pytorch": "transformers"}


def render(figures: Figures) -> str:
    machine, setup = figures["machine"], figures["setup"]
    blas = ", ".join(" ".join(map(str, library.values())) for library in machine["blas"])
    parts = [
        f"{machine['cores']} cores, {machine['processor']}, Python {machine['python']}, "
        f"NumPy {machine['numpy']}, BLAS {blas}. "
        f"Parameter setup: {setup['seconds']} s, {_size(setup['bytes'])}."
    ]
    for name, section in figures.items():
        if name not in ("version", "machine", "setup"):
            tables = _published if "generation" in section else _OTHERS.get(name, _model)
            parts += [f"### {name}", *tables(section)]
    return "\n\n".join(parts)


def _model(section: Figures) -> Iterator[str]:
    registered = section["register"]
    yield (
        f"Registered {section['layers']} block(s) in {registered['seconds']} s, "
        f"{registered['core_seconds_a_block']} core-seconds a block, in {_size(registered['peak_bytes'])}; "
        f"tiles of {'×'.join(map(str, registered['tile']))}. "
        "Per block, in ms, then as a multiple of the replay:"
    )
    yield _blocks(section)
    if "jobs" in section:
        replays = {
            b["tokens"]: section["layers"] * b["seconds"]["replay"]["median"] for b in section["blocks"]
        }
        yield _table(
            [
                "whole job, T",
                "client, s",
                "command, s",
                "command ÷ replay",
                "receipt",
                "largest process",
                "cluster",
            ],
            [
                [
                    job["tokens"],
                    *(_time(job["seconds"][kind]) for kind in ("client", "command")),
                    f"{job['seconds']['command']['median'] / replays[job['tokens']]:.3g}×",
                    *map(_size, (job["receipt_bytes"], *job["peak_bytes"].values())),
                ]
                for job in section["jobs"]
            ],
        )
        yield "`--help` takes {} s, and `submit` {} s.".format(*map(_time, section["startup"].values()))


def _blocks(section: Figures) -> str:
    return _table(
        ["T", "replay", *_ROLES, "proof", "witness", "peak memory"],
        [
            [
                block["tokens"],
                _time(block["seconds"]["replay"], 1e3),
                *(
                    f"{_time(block['seconds'][role], 1e3)}, **{block['ratio'][role]:.3g}×**"
                    for role in _ROLES
                ),
                *(_size(block["bytes"][name]) for name in ("proof", "witness")),
                _size(max(block["peak_bytes"].values())),
            ]
            for block in section["blocks"]
        ],
    )


def _published(section: Figures) -> Iterator[str]:
    yield from (_answer(section, text) for text in section["generation"])
    if "blocks" in section:
        yield "Per block, in ms, then as a multiple of the replay:"
        yield _blocks(section)


def _answer(section: Figures, text: Figures) -> str:
    registered = section.get("register")
    peers = {name: text["peers"].get(peer) for peer, name in _PEERS.items() if peer in text["peers"]}
    ours = text["seconds"]["client"]["median"]
    rows = [
        ["register", f"{registered['seconds']} s" if registered else "registered earlier"],
        ["check against the checkpoint", f"{section['check_seconds']} s"],
        ["weights ÷ checkpoint", section["weights_to_checkpoint"]],
        *([f"{kind}, s", _time(laps)] for kind, laps in text["seconds"].items()),
        *([f"of one run, {phase}, s", seconds] for phase, seconds in text["phase_seconds"].items()),
        *([f"{part}, s of processor", _time(laps)] for part, laps in text["processor_seconds"].items()),
        *([name, _peer(peer, ours) if peer else "not installed"] for name, peer in peers.items()),
        *([name, _size(text[f"{name}_bytes"])] for name in ("receipt", "witness")),
        ["cluster", _size(text["peak_bytes"]["cluster"])],
    ]
    return _table([f"{text['prompt_tokens']} + {text['new_tokens']} tokens", ""], rows)


def _peer(peer: Figures, ours: float) -> str:
    ratio = ours / peer["seconds"]["median"]
    return (
        f"{_time(peer['seconds'])} s, {_time(peer['processor_seconds'])} s of processor; we take {ratio:.2f}×"
    )


def _conversations(section: Figures) -> Iterator[str]:
    turn = section["turn"]
    rows = [
        *([f"200 tokens: {kind}, s", _time(laps)] for kind, laps in section["streaming"].items()),
        *(
            [f"a turn of 20 + 20, {kind.replace('_', ' ')}, s", _time(t)]
            for kind, t in turn["seconds"].items()
        ),
        *([f"witness, {kind}", _size(size)] for kind, size in turn["witness_bytes"].items()),
        ["the turn's receipt", _size(turn["receipt_bytes"])],
        *(
            [f"witness a token, at {at}", _size(size)]
            for at, size in section["witness_bytes_a_token"].items()
        ),
        *([f"a prompt of {at}, s", seconds] for at, seconds in section["prompt_seconds"].items()),
        ["Redis meanwhile, at most", _size(section["redis_peak_bytes"])],
        ["tokens a second after 2,000", section["tokens_a_second_after_2000"]],
        ["`chat` by command, beyond `Client`, s", _time(section["command_overhead_seconds"])],
        ["four answers at once, s", section["four_at_once_seconds"]],
        *(
            [f"cold command, {state} kernels, s", seconds]
            for state, seconds in section["cold_seconds"].items()
        ),
    ]
    yield _table(["SmolLM2-135M", ""], rows)


def _endpoint(section: Figures) -> Iterator[str]:
    overhead, crowd, memory = section["overhead"], section["crowd"], section["memory"]
    rows = [
        ["through `Client`, ms", _time(overhead["client"], 1e3)],
        ["added by the endpoint, ms", f"{overhead['added_seconds'] * 1e3:.1f}"],
        [f"{crowd['requests']} requests at once, s", crowd["seconds"]],
        ["right texts, and 429s", f"{crowd['right']}, {crowd['refused']}"],
        ["`/health` meanwhile: slowest, ms", f"{crowd['health_seconds']['most'] * 1e3:.0f}"],
        ["and failures", crowd["health_failures"]],
        [f"memory over {memory['requests']} requests", ", ".join(map(_size, memory["resident_bytes"]))],
    ]
    yield _table(["hnd-tiny", ""], rows)


def _queue(section: Figures) -> Iterator[str]:
    one, two = section["jobs_a_second"]
    yield (
        f"Overhead: {section['overhead_seconds_a_task'] * 1e3:.2g} ms a task. hnd-tiny at T=128: "
        f"{one:.3g} jobs a second on one worker process and {two:.3g} on two, "
        f"or {section['scaling']} times as many."
    )


def _parallel(section: Figures) -> Iterator[str]:
    one, two = map(_time, section["seconds"])
    yield (
        f"One hnd-tiny job at T=128: {one} s on one worker process and {two} s on two, "
        f"or {section['speed_up']} times as fast."
    )


def _field(section: Figures) -> Iterator[str]:
    yield _table(
        ["T, d, H, d_ff, L", "trace, s", "prove, s", "verify, s", "proof, KiB"],
        [
            [
                str(row["shape"])[1:-1],
                *map(_time, row["seconds"].values()),
                f"{row['proof_bytes'] / 1024:.1f}",
            ]
            for row in section["rows"]
        ],
    )


def _rows(section: Figures) -> Iterator[str]:
    def cell(value: object) -> object:
        return (
            f"{value:.3g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else value
        )

    header = [name.replace("_", " ") for name in section["rows"][0]]
    yield _table(header, [list(map(cell, row.values())) for row in section["rows"]])


_OTHERS = {
    "conversations": _conversations,
    "endpoint": _endpoint,
    "queue": _queue,
    "parallel": _parallel,
    "field": _field,
} | dict.fromkeys(("precision", "chain", "sizes", "profile", "projection", "link"), _rows)


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def _time(laps: Figures, unit: float = 1) -> str:
    """The median, and half the range from least to most."""
    median, spread = laps["median"] * unit, (laps["most"] - laps["least"]) / 2 / (laps["median"] or 1)
    return f"{median:,.0f} ±{spread:.0%}" if median >= 100 else f"{median:.3g} ±{spread:.0%}"


def _size(count: int) -> str:
    unit, name = next(
        pair for pair in ((1e9, "GB"), (1e6, "MB"), (1e3, "KB"), (1, "B")) if count >= pair[0] or pair[0] == 1
    )
    return f"{count / unit:.3g} {name}"
