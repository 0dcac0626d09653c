"""The program that renders chat templates, in a process of its own.

A template is a stranger's code. Jinja's sandbox keeps it from files and objects, but not from a loop
that never ends or a string that fills memory. So the kernel bounds this process's time and memory.
It reads one JSON request a line, answers each with one line, and ends with its input.
"""

import json
import resource
import signal
import sys
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any, NoReturn

from jinja2 import Template, nodes
from jinja2.ext import Extension, loopcontrols
from jinja2.parser import Parser
from jinja2.sandbox import ImmutableSandboxedEnvironment


class _Raised(Exception):
    """By the template itself."""


class _Generation(Extension):
    """`{% generation %}` marks the assistant's words for training, and changes no text."""

    tags = {"generation"}  # noqa: RUF012

    def parse(self, parser: Parser) -> nodes.Node:
        line = next(parser.stream).lineno
        return nodes.Scope(parser.parse_statements(("name:endgeneration",), drop_needle=True), lineno=line)


def _raise_exception(message: object) -> NoReturn:
    raise _Raised(message)


def _tojson(
    value: Any,
    ensure_ascii: bool = False,
    indent: Any = None,
    separators: Any = None,
    sort_keys: bool = False,
) -> str:
    """Jinja's own escapes HTML, and sorts keys."""
    return json.dumps(
        value, ensure_ascii=ensure_ascii, indent=indent, separators=separators, sort_keys=sort_keys
    )


@lru_cache(maxsize=8)
def _compile(source: str) -> Template:
    environment = ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=[_Generation, loopcontrols]
    )
    environment.filters["tojson"] = _tojson
    environment.globals["raise_exception"] = _raise_exception
    return environment.from_string(source)


def _answer(template: str, variables: dict[str, Any], now: str, characters: int) -> dict[str, str]:
    moment, parts = datetime.fromisoformat(now), []
    try:
        for part in _compile(template).generate(variables, strftime_now=lambda form: moment.strftime(form)):
            parts.append(part)
            if (characters := characters - len(part)) < 0:
                return {"exceeded": "output"}
        return {"text": "".join(parts)}
    except _Raised as error:
        return {"raised": str(error)[:1000]}
    except MemoryError:
        return {"exceeded": "memory"}
    except Exception as error:  # whatever Python raises for the template's own mistakes
        return {"failed": f"{type(error).__name__}: {error}"[:1000]}


def _serve(seconds: float, memory: int) -> None:
    with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    # With no handler, the signal ends the process even in the middle of one long multiplication.
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    for line in sys.stdin.buffer:
        signal.setitimer(signal.ITIMER_PROF, seconds)
        print(json.dumps(_answer(**json.loads(line))), flush=True)


if __name__ == "__main__":
    _serve(float(sys.argv[1]), int(sys.argv[2]))
