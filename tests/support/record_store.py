"""Record stores that every later release must open: ``python tests/support/record_store.py``.

It starts Ray, writes tests/storage/data/store-<version>, and never replaces that. A store is from
a fit in two pieces that was stopped early, and has its checkpoint, its rows and its arrays.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from stratgm import StratifiedCovariance, graphs
from stratgm.distributed import RayBackend
from stratgm.storage._store import VERSION

FOLDER = Path(__file__).parents[1] / "storage" / "data"
ARRAYS = "precision_", "covariance_", "partial_correlation_", "mean_", "counts_", "scale_"


def model_of(name, folder):
    """A product graph, or an edge list, whose graph the store holds."""
    options = {"alpha": 0.05, "coupling": "fused", "strength": 0.1, "tol": 1e-9}
    if name == "edges":
        return StratifiedCovariance(folder / "edges.parquet", by="site", **options)
    grid = graphs.product(row=graphs.path(4), column=graphs.path(3))
    return StratifiedCovariance(grid, by=["row", "column"], **options)


def in_store(model, store):
    backend = RayBackend(n_workers=2, consensus="pieces", store=store)
    return model.set_params(backend=backend, checkpoint=store / "fit.checkpoint")


if __name__ == "__main__":
    (root := FOLDER / f"store-{VERSION}").mkdir()
    os.chdir(root)  # so that the files name no folder of this machine
    rng, here = np.random.default_rng(0), Path()
    site = np.arange(240) % 12
    X = rng.normal(size=(240, 3))
    X[:, 1] += X[:, 0] * site / 12
    rows = pd.DataFrame(X, columns=list("pqr"))
    rows.assign(site=site).to_parquet("edges-rows.parquet")
    rows.assign(row=site // 3, column=site % 3).to_parquet("grid-rows.parquet")
    pairs = [(k, (k + step) % 12) for step in (1, 2) for k in range(12)]
    pd.DataFrame(pairs, columns=["source", "target"]).to_parquet("edges.parquet")
    warnings.simplefilter("ignore")
    for name in ("grid", "edges"):
        (here / name).mkdir()
        model = in_store(model_of(name, here), here / name).set_params(max_iter=25)
        model.fit(f"{name}-rows.parquet")
        np.savez(f"{name}.npz", **{array: getattr(model, array) for array in ARRAYS})
