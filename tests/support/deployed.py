"""What `ops/` says to run, for the tests that run it."""

import shutil
import subprocess
from pathlib import Path

import pytest

from support.live_harness import wait_for

OPS = Path(__file__).parents[2] / "ops"


def require(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"not installed: {', '.join(missing)}")


def unit_command(name, instance="", options=()):
    """The words of a unit's ExecStart, the program without its folder."""
    lines = (OPS / "systemd" / f"gkr-hnd-{name}.service").read_text().splitlines()
    (line,) = (line.removeprefix("ExecStart=") for line in lines if line.startswith("ExecStart="))
    program, *words = line.replace("%i", instance).replace("$OPTIONS", " ".join(options)).split()
    return [Path(program).name, *words]


def certificates(host, folder):
    """The CA's certificate."""
    require("openssl")
    subprocess.run([OPS / "certificates.sh", host, folder], check=True)
    return folder / "ca.crt"


def start_redis(lab, folder, acl_lines, *overrides, enter=()):
    """Debian's server, as its unit starts it, in a folder that holds a certificate."""
    require("redis-server")
    shutil.copy(OPS / "redis.conf", folder)
    (folder / "users.acl").write_text("".join(f"{line.strip()}\n" for line in acl_lines))
    server = lab.spawn(*enter, "env", f"--chdir={folder}", *unit_command("redis"), *overrides)
    wait_for(lambda: "Ready to accept" in server.out or not server.alive, "redis-server")
    assert server.alive, server.out + server.err
    return server
