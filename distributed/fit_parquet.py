"""A job for a cluster: fit a covariance per cell of a grid to Parquet files, in a store.

The files have the columns ``u`` and ``v``, which number the cells from 0, and the variables.
`scale.py rows` writes such files. Run the job again after a crash, and it resumes.
"""

import argparse
from pathlib import Path

from stratgm import StratifiedCovariance, graphs
from stratgm.distributed import RayBackend


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", help="a folder of Parquet files that every node can read")
    parser.add_argument("output", type=Path, help="a folder for the store, which every node mounts")
    parser.add_argument("--side", type=int, default=1000, help="cells along each axis")
    parser.add_argument("--workers", type=int, help="wait for this many; by default use all")
    args = parser.parse_args()

    args.output.mkdir(parents=True, exist_ok=True)
    model = StratifiedCovariance(
        graphs.product(u=graphs.path(args.side), v=graphs.path(args.side)),
        by=["u", "v"],
        backend=RayBackend(n_workers=args.workers, timeout=600, store=args.output),
        checkpoint=args.output / "checkpoint.zip",
    ).fit(args.rows)
    print(f"{model.n_iter_} iterations, mean log-likelihood {model.score(args.rows):.4f}")


if __name__ == "__main__":
    main()
