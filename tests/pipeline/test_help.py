"""The entry point itself: each command's help, a refused command line, and Windows."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from gkr_hnd import pipeline
from gkr_hnd.pipeline.cli.common import app

# As near to Windows as we can come: its name, and none of what it lacks.
WINDOWS = """if 1:
    import os, signal, sys, typer
    sys.modules["fcntl"] = None
    del signal.SIGHUP, signal.SIGKILL, signal.SIGUSR2
    from gkr_hnd.pipeline.cli import main
    del os.register_at_fork
    sys.platform = "win32"
"""


def python(program, *words):
    return subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)


@pytest.mark.parametrize("name", get_command(app).commands)
def test_a_commands_help_and_its_refusal_of_an_unknown_flag(name):
    helped, refused = (CliRunner().invoke(app, [name, flag]) for flag in ("--help", "--no-such-flag"))
    assert (helped.exit_code, refused.exit_code) == (0, 2)
    assert "Usage" in helped.output


def test_a_refused_command_line_is_reported_in_json():
    done = python("from gkr_hnd.pipeline.cli import main; main()", "cancel", "--json")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (2, "error")


def test_windows_gets_a_sentence():
    done = python(WINDOWS + "    main()", "status", "--json")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "WSL" in done.stderr
    assert "WSL" in json.loads(done.stdout)["error"]


def test_a_program_on_windows_gets_the_same_sentence():
    last = python(WINDOWS + "    from gkr_hnd.pipeline import Client").stderr.splitlines()[-1]
    assert "BadInput: gkr-hnd does not run on Windows" in last


def test_help_begins_with_an_example_and_the_everyday_commands_and_omits_none():
    text = CliRunner().invoke(app, ["-h"]).output
    assert text.index("gkr-hnd chat ") < text.index("\n  chat ") < text.index("\n  acl ")
    assert [text.count(f"\n  {name} ") for name in get_command(app).commands] == [1] * len(
        get_command(app).commands
    )
    assert "IDENTITY" in CliRunner().invoke(app, ["trust", "add", "-h"]).output


def test_the_version():
    stated = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["version"]
    assert (pipeline.__version__, CliRunner().invoke(app, ["--version"]).output) == (
        stated,
        f"gkr-hnd {stated}\n",
    )


@pytest.mark.parametrize(("typed", "meant"), [("modles", "models"), ("ps", "jobs"), ("trust lsit", "list")])
def test_a_mistyped_command_gets_the_nearest(typed, meant):
    refused = CliRunner().invoke(app, typed.split())
    assert refused.exit_code == 2
    assert f"Did you mean '{meant}'" in refused.output
