"""Start a Ray cluster of several nodes on this machine, listening on loopback only.

    python distributed/local_cluster.py --nodes 3 -- python my_fit.py
    python distributed/local_cluster.py --nodes 3

The first form runs a command on the cluster, where ``backend="ray"`` finds it, and then stops it.
The second prints how to use the cluster from another shell, and runs until Ctrl-C.
"""

import argparse
import contextlib
import os
import shlex
import subprocess
import sys

from stratgm.distributed._local_cluster import LocalCluster


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nodes", type=int, default=2, help="worker nodes, besides the head")
    parser.add_argument("--cpus", type=int, default=1, help="CPUs of each worker node")
    parser.add_argument("--object-store-mb", type=int, default=1000, help="of each node")
    parser.add_argument("command", nargs="*")
    args = parser.parse_args()
    if args.nodes < 1 or args.cpus < 1 or args.object_store_mb < 80:
        parser.error("--nodes and --cpus must be at least 1, and --object-store-mb at least 80")

    store = args.object_store_mb * 2**20
    with LocalCluster(0, store) as cluster, contextlib.suppress(KeyboardInterrupt):
        cluster.add_nodes(args.nodes, args.cpus, store)
        settings = cluster.driver_environment()
        if args.command:
            return subprocess.run(args.command, env=os.environ | settings).returncode
        # The token stays out of the terminal, in a folder that only this user can read.
        script = cluster.folder / "connect.sh"
        script.write_text("".join(f"export {k}={shlex.quote(v)}\n" for k, v in settings.items()))
        print(f"{args.nodes} worker nodes are up at {cluster.address}. In another shell, run")
        print(f"    . {script}\nPress Ctrl-C to stop them.", flush=True)
        cluster.nodes[0].wait()
        print("The head node has stopped.", file=sys.stderr)
        return 1
    return 130


if __name__ == "__main__":
    sys.exit(main())
