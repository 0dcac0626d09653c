"""What can be checked of `ops/` with no Docker engine and no systemd. `test_hosts.py` runs its commands."""

import base64
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import urllib.request
from pathlib import Path

import pytest
import yaml
from support.deployed import OPS, require, start_redis, unit_command
from support.live_harness import Lab, free_port, wait_for

from gkr_hnd.protocol.wire.limits import MAX_MESSAGE_BYTES
from gkr_hnd.tasks.broker.connection import Broker
from gkr_hnd.tasks.broker.store import CHUNK

BIN = Path(sys.executable).parent
SERVICES = yaml.safe_load((OPS / "compose.yaml").read_text())["services"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def compose_command(service):
    """With no options set."""
    words = shlex.split(re.sub(r"\$\{\w+:-\}", "", SERVICES[service]["command"]))
    return words if service == "redis" else ["gkr-hnd", *words]


@pytest.fixture
def prepared(tmp_path):
    """A copy of the folder, after its setup script."""
    require("openssl")
    ops = tmp_path / "ops"
    shutil.copytree(OPS, ops, ignore=shutil.ignore_patterns("state", ".env"))
    run(ops / "compose-setup.sh", env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}"})
    return ops


def test_compose_and_systemd_run_the_same_commands():
    assert 'ENTRYPOINT ["gkr-hnd"]' in (OPS / "Dockerfile").read_text()
    assert {service: compose_command(service) for service in SERVICES} == {
        "redis": unit_command("redis"),
        "flower": unit_command("flower", options=["--address", "0.0.0.0", "--port", "5555"]),
        **{role: unit_command("worker@", role) for role in ("prover", "verifier", "evaluator")},
    }


def test_compose_accepts_the_file(tmp_path):
    plugin = ["docker", "compose"]
    if not shutil.which("docker") or subprocess.run([*plugin, "version"], capture_output=True).returncode:
        require("docker-compose")
        plugin = ["docker-compose"]
    ops = shutil.copytree(OPS, tmp_path / "ops", ignore=shutil.ignore_patterns("state", ".env"))
    (ops / "state").mkdir()
    for service in SERVICES.keys() - {"redis"}:
        (ops / SERVICES[service]["env_file"]).touch()
    run(*plugin, "config", "--quiet", cwd=ops, env={**os.environ, "OWNER": "1000:1000"})


def test_the_setup_gives_each_service_its_files_and_a_user_and_flower_starts(prepared, tmp_path):
    for service in SERVICES.values():
        assert all((prepared / volume.partition(":")[0]).exists() for volume in service["volumes"])
    assert not [path for path in prepared.glob("state/**/*") if path.stat().st_mode & 0o077]
    folder, port = prepared / "state" / "redis", free_port()

    def environment(service):
        lines = (prepared / SERVICES[service]["env_file"]).read_text().splitlines()
        values = dict(line.split("=", 1) for line in lines)
        # No name `redis` resolves here, so the same users go through loopback, without TLS.
        login = re.fullmatch(
            r"rediss://(.*)@redis:6379/0\?ssl_ca_certs=/etc/gkr-hnd/ca.crt", values["GKR_HND_BROKER"]
        )
        return values | {"GKR_HND_BROKER": f"redis://{login[1]}@127.0.0.1:{port}/0"}

    with Lab(tmp_path) as lab:
        lines = [*(folder / "users.acl").read_text().splitlines(), "user admin on >admin +acl +pubsub"]
        start_redis(lab, folder, lines, "--bind", "127.0.0.1", "--tls-port", 0, "--port", port)
        for service in SERVICES.keys() - {"redis"}:
            assert Broker.parse(environment(service)["GKR_HND_BROKER"]).connect().ping()
        _, *words = unit_command("flower", options=["--port", str(page := free_port())])
        flower = lab.start(*words, home=prepared / "state" / "flower", env=environment("flower"))
        wait_for(lambda: flower.out or not flower.alive, "Flower")
        login = base64.b64encode(environment("flower")["GKR_HND_FLOWER_LOGIN"].encode()).decode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{page}/", headers={"Authorization": f"Basic {login}"}
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            request, timeout=60
        ) as response:
            assert response.status == 200
        admin = Broker.parse(f"redis://admin:admin@127.0.0.1:{port}/0").connect()
        wait_for(admin.pubsub_numpat, "Flower to subscribe")
        assert admin.acl_log() == []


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
