"""How well, and at what cost, `Tuned` searches when it is given no range or grid.

Usage: python benchmarks/tuning.py sweep [--seeds N] [--criterion ebic] [--cache FILE]
       python benchmarks/tuning.py sectors PATH/sectors_data.csv [--baseline FOLDER]
       python benchmarks/tuning.py paper

"sweep" simulates each kind of model at three sample sizes, and compares the search with a fine grid
on the same folds. The grid is placed without the search's own ranges. The shortfall is in
log-likelihood per row, or for a criterion in half its value per row.

"sectors" tunes a covariance of nine sector returns. The file is in the examples/data folder of
github.com/cvxgrp/strat_models. Of the rows before 2018, numbered from 0, those that are 3 mod 5 are
left out and those that are 4 mod 5 are for the test. The test loss is the mean of
y' theta y - log det theta. FOLDER holds another version's package, which is timed in the same run.

"paper" gives the F1 of the tuned links in the setting of Songsiri (2015): three fused Granger
models of 10 variables and 2 lags, with 50 rows each.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas
from _measure import pass_seconds

import stratgm
from stratgm import StratifiedCovariance, Tuned, datasets, graphs

SIZES = 1, 3, 10  # times each model's least number of rows
ALPHAS = [0.0, *np.geomspace(10**-2.5, 1, 16)]  # six to a decade
ALPHAS_ALONE = [0.0, *np.geomspace(1e-3, 10, 49)]  # twelve
STRENGTHS = {
    "laplacian": [0.0, *np.geomspace(1e-2, 1e3, 16)],
    "fused": [0.0, *np.geomspace(1e-3, 1, 13)],
    "group": [0.0, *np.geomspace(10**-2.5, 10**0.5, 16)],
}


def chain(rng, size):
    X = rng.normal(size=(40 * size, 30))
    X[:, 1:] += 0.4 * X[:, :-1].copy()
    return StratifiedCovariance(), X, None, None


def classes(coupling):
    def simulate(rng, size):
        strata = np.repeat(np.arange(4), 25 * size)
        X = rng.normal(size=(len(strata), 10))
        slopes = 0.5 * (rng.random((4, 9)) < 0.8) * rng.choice([-1, 1], 9)
        X[:, 1:] += slopes[strata] * X[:, :-1].copy()
        return StratifiedCovariance(graphs.path(4), coupling=coupling), X, None, strata

    return simulate


def granger(coupling, n_variables, n_vertices):
    def simulate(rng, size):
        shape = {"n_vertices": n_vertices, "density": 0.1, "n_changes": 2}
        truth = datasets.make_granger(n_variables, lags=2, **shape, random_state=rng)
        X, strata = truth.sample(60 * size, random_state=rng)
        model = stratgm.StratifiedGranger(graphs.path(n_vertices), lags=2, coupling=coupling)
        return model, X, None, strata

    return simulate


def series(model):
    def simulate(rng, size):
        X, _ = datasets.make_ar(6, lags=1, random_state=rng).sample(80 * size, random_state=rng)
        return model, X, None, None

    return simulate


def paths(rng, size):
    X = rng.normal(size=(30 * size, 8))
    X[:, 1::2] += 0.6 * X[:, ::2]
    return stratgm.StratifiedSEM(), X, None, None


def linear(estimator):
    def simulate(rng, size):
        strata = rng.integers(6, size=120 * size)
        X = rng.normal(size=(len(strata), 20))
        y = X[:, 0] * strata / 5 + 0.7 * X[:, 1] - 0.5 * X[:, 2] + rng.normal(size=len(X))
        y = y if estimator is stratgm.StratifiedRegressor else y > 0
        return estimator(graphs.path(6)), X, y, strata

    return simulate


MODELS = {
    "covariance": chain,
    "covariance, Laplacian": classes("laplacian"),
    "covariance, fused": classes("fused"),
    "covariance, group": classes("group"),
    "Granger": granger(None, 20, 1),
    "Granger, fused": granger("fused", 12, 3),
    "Granger, group": granger("group", 12, 3),
    "AR": series(stratgm.StratifiedAR()),
    "spectral": series(stratgm.StratifiedSpectral()),
    "SEM": paths,
    "regression": linear(stratgm.StratifiedRegressor),
    "logistic": linear(stratgm.StratifiedClassifier),
}


def sweep(arguments) -> None:
    warnings.simplefilter("ignore")
    cache, criterion = arguments.cache, arguments.criterion
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    rows = []
    for name in arguments.models or MODELS:
        for size, seed in ((size, seed) for size in SIZES for seed in range(arguments.seeds)):
            model, X, y, strata = MODELS[name](np.random.default_rng([seed, size]), size)
            grid = {"alpha": ALPHAS_ALONE}
            if strata is not None and strata.any():
                grid = {"strength": STRENGTHS[model.coupling], "alpha": ALPHAS}
            factor = 1.0 if criterion == "likelihood" else -0.5 / len(X)

            def fitted(params, model=model, X=X, y=y, strata=strata):
                tuned = Tuned(model.set_params(n_jobs=1), params, cv=3, criterion=criterion)
                return tuned.fit(X, y, strata=strata)

            if (key := f"{name} {size} {seed} {criterion}") not in known:
                best = fitted(grid)
                known[key] = best.best_score_, len(best.results_), best.best_params_
                if cache:
                    cache.write_text(json.dumps(known))
            found, (score, n_points, at) = fitted(list(grid)), known[key]
            shortfall = factor * (score - found.best_score_)
            rows.append((name, shortfall, len(found.results_), n_points))
            if arguments.table:
                places = (" ".join(f"{p[n]:.3g}" for n in grid) for p in (found.best_params_, at))
                print(key, f"{shortfall:.4f}", len(found.results_), *places, sep=" | ", flush=True)
    table = pandas.DataFrame(rows, columns=["model", "shortfall", "candidates", "grid"])
    columns = {"shortfall": ["mean", "max"], "candidates": "mean", "grid": "mean"}
    print(table.groupby("model", sort=False).agg(columns).round(4).to_string())
    print(f"{len(table)} problems; shortfall {table.shortfall.mean():.4f} on average, ", end="")
    print(f"and {table.shortfall.max():.4f} at most")


def paper(arguments) -> None:
    warnings.simplefilter("ignore")
    scores, between = [], ~np.eye(10, dtype=bool)
    for seed in range(20):
        shape = {"n_vertices": 3, "density": 0.2, "n_changes": 2}
        truth = datasets.make_granger(10, lags=2, **shape, random_state=seed)
        X, strata = truth.sample(50, random_state=seed)
        model = stratgm.StratifiedGranger(graphs.path(3), lags=2, n_jobs=1)
        tuned = Tuned(model).fit(X, strata=strata)
        found, true = tuned.topology() & between, truth.topology & between
        scores.append(2 * (found & true).sum() / (found.sum() + true.sum()))
        if arguments.table:
            print(seed, f"{scores[-1]:.2f}", f"{tuned.best_score_:.3f}", tuned.best_params_)
    print(f"mean F1 {np.mean(scores):.2f}; {np.less(scores, 0.2).sum()} of 20 are below 0.2")


def sectors(arguments) -> None:
    if arguments.baseline:
        print("baseline", flush=True)
        command = [sys.executable, __file__, "sectors", arguments.path]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": arguments.baseline}, check=True)
        print("this version")
    frame = pandas.read_csv(arguments.path, index_col=0, parse_dates=True)
    values = frame[frame.index < "2018"].to_numpy()
    X, strata = values[:, :-2], values[:, -2:].astype(int)
    part = np.arange(len(X)) % 5
    train, test = part < 3, part == 4

    def test_loss(model, labels) -> float:
        return -2 * model.score(X[test], strata=labels) - X.shape[1] * np.log(2 * np.pi)

    graph = graphs.product(vix=graphs.path(50), volume=graphs.path(50))
    estimator = StratifiedCovariance(graph, center="none", n_jobs=1)
    for alpha in (0.0, 0.01):  # compile the kernels
        warm_up = StratifiedCovariance(graph, center="none", alpha=alpha, tol=1e-2, n_jobs=1)
        warm_up.fit(X[train], strata=strata[train])

    before, cpu = pass_seconds(len(graph), X.shape[1]), time.process_time()
    tuned = Tuned(estimator).fit(X[train], strata=strata[train])
    cpu = time.process_time() - cpu
    one_pass = min(before, pass_seconds(len(graph), X.shape[1]))

    results = tuned.results_
    if arguments.table:
        print(results.drop(columns="message").to_string())
    pooled = StratifiedCovariance(center="none").fit(X[train])
    print(f"best parameters: {tuned.best_params_}, with the score {tuned.best_score_:.4f}")
    print(f"test loss: {test_loss(tuned, strata[test]):.3f} (pooled {test_loss(pooled, None):.3f})")
    print(
        f"{len(results)} candidates, {results['n_fits'].sum() + 1} fits, "
        f"{results['n_iter'].sum() + tuned.n_iter_} iterations"
    )
    print(f"CPU time on one thread: {cpu:.1f} s, {cpu / one_pass:.0f} passes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    first, second = commands.add_parser("sweep"), commands.add_parser("sectors")
    first.add_argument("--seeds", type=int, default=2)
    first.add_argument("--criterion", default="likelihood")
    first.add_argument("--models", nargs="+", choices=list(MODELS))
    first.add_argument("--cache", type=Path, help="a file that keeps the grids' scores")
    second.add_argument("path", help="sectors_data.csv")
    second.add_argument("--baseline", help="the folder that holds another version of stratgm/")
    for command, run in ((first, sweep), (second, sectors), (commands.add_parser("paper"), paper)):
        command.add_argument(
            "--table", action="store_true", help="print every problem or candidate"
        )
        command.set_defaults(run=run)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
