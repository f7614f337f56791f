"""A Ray cluster of child processes that talks to this machine alone."""

from __future__ import annotations

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Self

START_SECONDS = 180.0
# Ray's processes wait a fixed time for each other, which a busy machine can exceed.
START_ATTEMPTS = 3
# Ray's sockets lie 70 characters below the folder, and a socket's path may have 103.
LONGEST_FOLDER = 20


class LocalCluster:
    """Its nodes listen on loopback, accept only its own token, and report nothing.

    They get their settings through their own environment, so that of this process is untouched.
    """

    def __init__(self, cpus: int, object_store_bytes: int = 0) -> None:
        """Start the head. An object store of 0 bytes stands for Ray's default."""
        root = tempfile.gettempdir()
        too_long = len(root) > LONGEST_FOLDER and os.path.isdir("/tmp")
        self.folder = Path(tempfile.mkdtemp(prefix="sgm", dir="/tmp" if too_long else root))
        # Without this file in its home a head asks the cloud metadata addresses where it runs,
        # even with usage statistics off.
        (self.folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        self.token = secrets.token_hex(32)
        self.nodes: list[subprocess.Popen[bytes]] = []
        self.address = ""
        self._owner = os.getpid()
        try:
            self.add_nodes(1, cpus, object_store_bytes)
        except BaseException:
            self.close()
            raise

    def driver_environment(self) -> dict[str, str]:
        """What a process needs in its environment, before it imports Ray, to use the cluster."""
        return {
            "RAY_ADDRESS": self.address,
            "RAY_AUTH_MODE": "token",  # whatever this process has chosen for other clusters
            "RAY_AUTH_TOKEN": self.token,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on every system: bind to loopback only
        }

    def node_environment(self) -> dict[str, str]:
        environment = os.environ | self.driver_environment()
        del environment["RAY_ADDRESS"]
        for name in ("HOME", "USERPROFILE", "RAY_TMPDIR"):
            environment[name] = str(self.folder)
        # Workers import what this process can, which includes packages under its real home.
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        return environment

    def add_nodes(self, count: int, cpus: int, object_store_bytes: int = 0) -> None:
        for _ in range(count):
            for attempt in range(1, START_ATTEMPTS + 1):
                name = self._spawn(cpus, object_store_bytes)
                if address := self._address_from(name):
                    self.address = address
                    break
                self.kill_node(-1)
                self.nodes.pop()
                if attempt == START_ATTEMPTS:
                    log = (self.folder / f"{name}.log").read_text(errors="replace")
                    raise RuntimeError(f"Ray did not start on this machine:\n{log[-3000:]}")

    def _command(self, name: str, cpus: int, object_store_bytes: int) -> list[str]:
        script = Path(__file__).with_name("_node.py")
        arguments = script, self.folder, name, cpus, object_store_bytes, self.address
        return [sys.executable, "-P", *map(str, arguments)]

    def _spawn(self, cpus: int, object_store_bytes: int) -> str:
        name = f"node{len(self.nodes)}"
        with (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                self._command(name, cpus, object_store_bytes),
                env=self.node_environment(),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C ends the fit, not the cluster
            )
        self.nodes.append(process)
        return name

    def _address_from(self, name: str) -> str | None:
        deadline, file = time.monotonic() + START_SECONDS, self.folder / f"{name}.address"
        while not file.exists():
            if self.nodes[-1].poll() is not None or time.monotonic() > deadline:
                return None
            time.sleep(0.02)
        return file.read_text()

    def is_alive(self) -> bool:
        return os.getpid() == self._owner and self.nodes[0].poll() is None

    def kill_node(self, index: int) -> None:
        """End all processes of a node without notice, as a power cut would."""
        node = self.nodes[index]
        if node.poll() is None:
            try:
                node.communicate(b"\n", START_SECONDS)
            except subprocess.TimeoutExpired:
                node.kill()
                node.wait()
        elif node.stdin:
            node.stdin.close()

    def close(self) -> None:
        if os.getpid() == self._owner:
            for index in reversed(range(len(self.nodes))):
                self.kill_node(index)
            shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
