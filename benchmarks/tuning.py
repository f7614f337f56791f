"""Tune a covariance model on the sector returns, with no range or grid given.

Usage: python benchmarks/tuning.py PATH/sectors_data.csv

The file is in the examples/data folder of github.com/cvxgrp/strat_models. Of the rows before
2018, numbered from 0, those that are 3 mod 5 are left out and those that are 4 mod 5 are for the
test. The test loss is the mean of y' theta y - log det theta.
"""

import argparse
import time

import numpy as np
import pandas
from _measure import pass_seconds

from stratgm import StratifiedCovariance, Tuned, graphs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="sectors_data.csv")
    parser.add_argument("--table", action="store_true", help="print every candidate")
    arguments = parser.parse_args()

    frame = pandas.read_csv(arguments.path, index_col=0, parse_dates=True)
    values = frame[frame.index < "2018"].to_numpy()
    X, strata = values[:, :-2], values[:, -2:].astype(int)
    part = np.arange(len(X)) % 5
    train, test = part < 3, part == 4

    def test_loss(model, labels) -> float:
        return -2 * model.score(X[test], strata=labels) - X.shape[1] * np.log(2 * np.pi)

    graph = graphs.product(vix=graphs.path(50), volume=graphs.path(50))
    estimator = StratifiedCovariance(graph, center="none")
    for alpha in (0.0, 0.01):  # compile the kernels
        warm_up = StratifiedCovariance(graph, center="none", alpha=alpha, tol=1e-2)
        warm_up.fit(X[train], strata=strata[train])

    before = pass_seconds(len(graph), X.shape[1])
    wall, cpu = time.perf_counter(), time.process_time()
    tuned = Tuned(estimator).fit(X[train], strata=strata[train])
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    one_pass = min(before, pass_seconds(len(graph), X.shape[1]))

    results = tuned.results_
    if arguments.table:
        print(results.drop(columns="message").to_string())
    pooled = StratifiedCovariance(center="none").fit(X[train])
    print(f"best parameters: {tuned.best_params_}")
    print(f"test loss: {test_loss(tuned, strata[test]):.3f} (pooled {test_loss(pooled, None):.3f})")
    print(
        f"{len(results)} candidates, {results['n_fits'].sum() + 1} fits, "
        f"{results['n_iter'].sum() + tuned.n_iter_} iterations"
    )
    print(f"wall time: {wall:.1f} s, {wall / one_pass:.0f} passes of {one_pass * 1e3:.1f} ms")
    print(f"CPU time: {cpu:.1f} s")


if __name__ == "__main__":
    main()
