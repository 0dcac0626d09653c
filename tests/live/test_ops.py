"""What can be checked of `ops/` with no Docker engine and no systemd. Other tests run its commands."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml
from support.deployed import OPS, require, unit_command

from gkr_hnd.protocol.wire.limits import MAX_MESSAGE_BYTES
from gkr_hnd.tasks.broker.store import CHUNK

BIN = Path(sys.executable).parent
SERVICES = yaml.safe_load((OPS / "compose.yaml").read_text())["services"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def compose_command(service):
    """With no variable set."""
    return ["gkr-hnd", *shlex.split(re.sub(r"\$\{\w+:-(.*?)\}", r"\1", SERVICES[service]["command"]))]


def test_compose_and_systemd_run_the_same_commands():
    assert 'ENTRYPOINT ["gkr-hnd"]' in (OPS / "Dockerfile").read_text()
    assert {service: compose_command(service) for service in SERVICES} == {
        "provider": unit_command("provider", options=["--address", "provider:7379", "hnd-tiny"]),
        "customer": unit_command("customer"),
    }


def test_compose_accepts_the_file():
    plugin = ["docker", "compose"]
    if not shutil.which("docker") or subprocess.run([*plugin, "version"], capture_output=True).returncode:
        require("docker-compose")
        plugin = ["docker-compose"]
    run(*plugin, "config", "--quiet", cwd=OPS)


def test_systemd_accepts_the_units(tmp_path):
    require("systemd-analyze", "redis-server")
    for unit in (OPS / "systemd").iterdir():  # it wants the programs to exist
        text = unit.read_text().replace("/opt/gkr-hnd/bin", str(BIN))
        (tmp_path / unit.name).write_text(text.replace("/usr/bin/redis-server", shutil.which("redis-server")))
    units = [str(tmp_path / unit.name.replace("@", "@prover")) for unit in tmp_path.iterdir()]
    assert "gkr-hnd" not in run("systemd-analyze", "verify", *units).stderr  # an unknown setting only warns


def test_the_image_gets_every_package_and_no_state():
    project = tomllib.loads((OPS.parent / "pyproject.toml").read_text())
    lines = (OPS.parent / ".dockerignore").read_text().splitlines()
    needed = {
        "LICENSE",
        "README.md",
        "pyproject.toml",
        *project["tool"]["setuptools"]["package-dir"].values(),
    }
    assert "*" in lines
    assert {line[1:] for line in lines if line.startswith("!")} == needed


def test_redis_takes_the_largest_item_and_evicts_nothing():
    lines = (OPS / "redis.conf").read_text().splitlines()
    settings = dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))
    assert int(settings["proto-max-bulk-len"].removesuffix("mb")) << 20 >= max(CHUNK, 2 * MAX_MESSAGE_BYTES)
    assert settings["maxmemory-policy"] == "noeviction"
