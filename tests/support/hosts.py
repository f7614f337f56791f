"""A Ray cluster on hosts in network namespaces, each with its own address and scratch folder.

This process is the head's host, so it must be in a namespace of its own, as under
``make test-hosts``. No host has a route beyond the others. Run as a script, it is one node.
"""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from stratgm.distributed import _node
from stratgm.distributed._local_cluster import LocalCluster

DELAY_SECONDS = 1e-3  # each way
STORE_BYTES = 100 * 2**20


def address_of(number):
    return f"192.0.2.{number + 1}"  # reserved for examples


def is_isolated():
    """Whether this is root, in a namespace whose only device is loopback."""
    is_root = sys.platform == "linux" and os.geteuid() == 0
    return is_root and [name for _, name in socket.if_nameindex()] == ["lo"]


class Hosts(LocalCluster):
    """A head without CPUs, and ``count`` hosts with one each."""

    def __init__(self, count):
        assert is_isolated()
        self.processes = ExitStack()
        script = Path(__file__).with_name("switch.py")
        self.switch = self._start(sys.executable, script, count + 1, DELAY_SECONDS)
        self._plug_in(0, [])
        super().__init__(0, STORE_BYTES)
        try:
            self.add_nodes(count, 1, STORE_BYTES)
        except BaseException:
            self.close()
            raise

    def _start(self, *command):
        """A process that says when it is ready, and lives until its input closes."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        process = self.processes.enter_context(subprocess.Popen(list(map(str, command)), **pipes))
        assert process.stdout.readline() == b"ready\n"
        return process

    def _plug_in(self, number, enter):
        port = f"port{number}"
        for words in (
            "link set lo up",
            f"address add {address_of(number)}/24 dev {port}",
            f"link set {port} mtu 9000 up",
        ):
            subprocess.run([*enter, "ip", *words.split()], check=True)

    def _command(self, name, *arguments):
        number, enter = len(self.nodes), []
        if number:
            (scratch := self.folder / f"host{number}").mkdir()
            shutil.copy(self.folder / "ray_bootstrap_config.yaml", scratch)
            (self.folder / f"{name}.address").symlink_to(scratch / f"{name}.address")
            script = f"mount --bind {scratch} {self.folder} && echo ready && exec cat"
            pid = str(self._start("unshare", "--net", "--mount", "sh", "-c", script).pid)
            subprocess.run(["ip", "link", "set", f"port{number}", "netns", pid], check=True)
            self._plug_in(number, enter := ["nsenter", "--target", pid, "--net", "--mount"])
        node = super()._command(name, *arguments)[3:]
        return [*enter, sys.executable, "-P", __file__, address_of(number), *node]

    def cut_off(self, address):
        """Its processes live on, and hear nothing."""
        self.switch.stdin.write(b"%d\n" % (int(address.rpartition(".")[2]) - 1))

    def close(self):
        super().close()
        self.switch.stdin.close()  # before its ports go with their hosts
        self.switch.wait()
        self.processes.close()


if __name__ == "__main__":
    import ray
    from ray._private import parameter

    if sys.argv[-1]:
        parameter.RayParams = partial(parameter.RayParams, node_ip_address=sys.argv[1])
    else:
        ray.init = partial(ray.init, _node_ip_address=sys.argv[1])
    _node.main(*sys.argv[2:])
