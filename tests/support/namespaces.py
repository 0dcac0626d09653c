"""Hosts for a test: network namespaces on a bridge, with no route to anywhere else.

A namespace here has no name to collide with or leave behind. It lasts while its holder does, and the
holder ends when its pipe from the test closes, even if the test is killed.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest


def require_namespaces():
    if os.geteuid() != 0:
        pytest.skip("only root can make network namespaces")
    if missing := [tool for tool in ("ip", "nft", "nsenter", "unshare") if not shutil.which(tool)]:
        pytest.skip(f"not installed: {', '.join(missing)}")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        pytest.skip("this root may not make network namespaces")


class Namespace:
    def __init__(self, stack, address=None):
        holder = ["unshare", "--net", "sh", "-c", "echo made; exec cat"]
        holder = stack.enter_context(subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert holder.stdout.readline() == b"made\n"
        self.pid, self.address = holder.pid, address
        self.enter = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]

    def script(self, tool, *lines):
        command = {"ip": ["ip", "-batch", "-"], "nft": ["nft", "-f", "-"]}[tool]
        subprocess.run([*self.enter, *command], input="\n".join([*lines, ""]), text=True, check=True)


class Network(ExitStack):
    def __init__(self):
        super().__init__()
        self._hosts = []

    def __enter__(self):
        self._switch = Namespace(self)
        self._switch.script("ip", "link add name switch type bridge", "link set dev switch up")
        return self

    def host(self):
        number = len(self._hosts) + 1
        self._hosts.append(host := Namespace(self, f"10.77.0.{number}"))
        self._switch.script(
            "ip",
            f"link add name port{number} type veth peer name eth0 netns {host.pid}",
            f"link set dev port{number} master switch up",
        )
        host.script("ip", f"address add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up")
        return host

    def cut(self, host):
        """Packets vanish where they arrive, so that no sender is told."""
        for other in self._hosts:
            rule = "iifname eth0 drop" if other is host else f"ip saddr {host.address} drop"
            chain = "add chain inet cut input { type filter hook input priority 0; }"
            other.script("nft", "add table inet cut", chain, f"add rule inet cut input {rule}")

    def heal(self):
        for host in self._hosts:
            host.script("nft", "delete table inet cut")
