"""Ising networks of risk factors by age and sex, beside one lasso per item.

    python benchmarks/ising.py cardio_train.csv

The table is that of github.com/cvxgrp/strat_models, examples/data. Each model is tuned on 3,000
rows, by five folds, and scored on the other 67,000. The rival is scikit-learn's logistic lasso of
each item on the others, with one penalty for all. Times are CPU times of one fit on one thread.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import special
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from stratgm import StratifiedIsing, Tuned, graphs

N_TRAINING = 3000


def read(path: str) -> tuple[np.ndarray, np.ndarray]:
    table = pd.read_csv(path, sep=";")
    items = [table.smoke, table.alco, table.active, table.cardio, table.ap_hi >= 140]
    items += [table.ap_lo >= 90, table.cholesterol > 1, table.gluc > 1]
    items += [table.weight / (table.height / 100) ** 2 >= 30]
    age = np.digitize(table.age / 365.25, [45, 50, 55, 60])
    order = np.random.default_rng(0).permutation(len(table))
    return np.column_stack(items)[order] * 1.0, np.column_stack([age, table.gender - 1])[order]


def by_item(X: np.ndarray, X_new: np.ndarray, C: float) -> float:
    """The summed log pseudo-likelihood of the new rows."""
    total = 0.0
    for i in range(X.shape[1]):
        lasso = LogisticRegression(C=C, l1_ratio=1, solver="liblinear", intercept_scaling=100)
        odds = lasso.fit(np.delete(X, i, 1), X[:, i]).decision_function(np.delete(X_new, i, 1))
        total += special.log_expit((2 * X_new[:, i] - 1) * odds).sum()
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table")
    X, strata = read(parser.parse_args().table)
    train, test = slice(N_TRAINING), slice(N_TRAINING, None)
    graph = graphs.product(age=graphs.path(5), sex=graphs.path(2))
    for name, model, params in (
        ("pooled", StratifiedIsing(), ["alpha"]),
        ("separate", StratifiedIsing(graph, coupling=None, ridge=1e-4), ["alpha"]),
        ("laplacian", StratifiedIsing(graph), ["alpha", "strength"]),
        ("fused", StratifiedIsing(graph, coupling="fused"), ["alpha", "strength"]),
    ):
        own, new = (None, None) if name == "pooled" else (strata[train], strata[test])
        tuned = Tuned(model.set_params(n_jobs=1), params, random_state=0)
        best = tuned.fit(X[train], strata=own).best_estimator_
        started = time.process_time()
        best.fit(X[train], strata=own)
        seconds = time.process_time() - started
        print(f"{name:24}{best.score(X[test], strata=new):8.3f}{seconds:8.2f} s", flush=True)

    # The rival's penalty is chosen on the test rows, which favours it.
    vertex = graph.indices(strata)
    for name, group in (("lasso by item, pooled", 0 * vertex), ("lasso by item, separate", vertex)):
        parts = [(X[train][group[train] == k], X[test][group[test] == k]) for k in np.unique(group)]
        scores = [sum(by_item(*part, C) for part in parts) for C in (0.1, 0.3, 1, 3)]
        print(f"{name:24}{max(scores) / len(X[test]):8.3f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
