"""The sparse plus low-rank model beside GGLasso's, at the same gap.

    python benchmarks/latent.py [--returns sp200.csv.gz]

Both solve the same problem on correlation matrices, from cold, on one thread. stratgm stops by its
own rule. GGLasso is stopped at the first iteration whose objective is as near the optimum, which no
stopping rule could better. Times are the least CPU time of five.
"""

import argparse
import contextlib
import io
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from gglasso.solver import admm_solver, single_admm_solver
from threadpoolctl import threadpool_limits

from stratgm import StratifiedCovariance, graphs

TOL, MOST_ITERATIONS = 1e-6, 1000
NEVER = {"tol": 1e-30, "rtol": 1e-30}


def simulated(n: int, n_classes: int) -> np.ndarray:
    """Five factors over a chain, with 5 n rows a class."""
    rng = np.random.default_rng(0)
    loadings, matrices = rng.normal(size=(5, n)) / 2, []
    for _ in range(n_classes):
        X = rng.normal(size=(5 * n, n))
        for j in range(1, n):
            X[:, j] += rng.uniform(0.3, 0.6) * X[:, j - 1]
        matrices.append(np.corrcoef((X + rng.normal(size=(len(X), 5)) @ loadings).T))
    return np.array(matrices)


def objective(
    model: StratifiedCovariance, S: np.ndarray, theta: np.ndarray, L: np.ndarray
) -> float:
    values = np.linalg.eigvalsh(theta - L)
    if values.min() <= 0:
        return np.inf
    links = theta * (1 - np.eye(S.shape[1]))
    total = (S * (theta - L)).sum() - np.log(values).sum() + model.alpha * np.abs(links).sum()
    if model.coupling == "group":
        total += model.strength * np.linalg.norm(links, axis=0).sum()
    elif model.coupling == "fused":
        total += model.strength * np.abs(np.diff(links, axis=0)).sum()
    return float(total + model.latent * np.einsum("kii->", L))


def gglasso(model: StratifiedCovariance, S: np.ndarray, iterations: int) -> None:
    options = {"latent": True, "mu1": model.latent, "max_iter": iterations, **NEVER}
    start = np.tile(np.eye(S.shape[1]), (len(S), 1, 1))
    with contextlib.redirect_stdout(io.StringIO()):
        if len(S) == 1:
            single_admm_solver.ADMM_SGL(S[0], model.alpha, start[0], **options)
        else:
            kind = "GGL" if model.coupling == "group" else "FGL"
            admm_solver.ADMM_MGL(S, model.alpha, model.strength, kind, start, **options)


def seconds(*functions: Callable[[], object]) -> np.ndarray:
    """They take turns, so that a change in the machine's load affects all."""
    times = np.empty((5, len(functions)))
    for turn, number in np.ndindex(times.shape):
        started = time.process_time()
        functions[number]()
        times[turn, number] = time.process_time() - started
    return np.asarray(times.min(axis=0))


def iterations_to(target: float, model: StratifiedCovariance, S: np.ndarray) -> int:
    """GGLasso's, found by watching the iterates that its stopping rule is shown."""
    module = single_admm_solver if len(S) == 1 else admm_solver
    rule = module.ADMM_stopping_criterion

    def watch(*state: Any) -> Any:
        if objective(model, S, state[2].reshape(S.shape), state[3].reshape(S.shape)) <= target:
            raise StopIteration
        return rule(*state)

    with mock.patch.object(module, "ADMM_stopping_criterion", side_effect=watch) as watched:
        try:
            gglasso(model, S, MOST_ITERATIONS)
        except StopIteration:
            return watched.call_count
    raise RuntimeError(f"GGLasso did not reach {target} in {MOST_ITERATIONS} iterations")


def compare(name: str, S: np.ndarray, coupling: str | None, alpha: float, latent: float) -> None:
    options = {"alpha": alpha, "latent": latent, "strength": alpha / 2, "fuse_diagonal": False}
    model = StratifiedCovariance(graphs.path(len(S)), coupling=coupling, n_jobs=1, **options)

    def ours(tol: float) -> StratifiedCovariance:
        return model.set_params(tol=tol, verbose=False).fit_covariances(S, 1000)

    best = objective(ours(1e-9), S, model.sparse_precision_, model.low_rank_)
    ours(TOL)
    gap = (objective(model, S, model.sparse_precision_, model.low_rank_) - best) / abs(best)
    count = iterations_to(best + gap * abs(best), model, S)
    mine, theirs = seconds(lambda: ours(TOL), lambda: gglasso(model, S, count))
    print(
        f"{name:30}{model.rank_.max():5}{gap:9.0e}{mine:8.2f} s{model.n_iter_:5}"
        f"{theirs:8.2f} s{count:5}{theirs / mine:7.1f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--returns", help="a table of daily returns, with dates first")
    path = parser.parse_args().returns
    print(f"{'':30}{'rank':>5}{'gap':>9}{'stratgm':>15}{'GGLasso':>15}{'ratio':>7}")
    for n in (200, 400):
        compare(f"{n} variables", simulated(n, 1), None, 0.05, 0.5)
    for coupling in ("group", "fused"):
        compare(f"5 x 100 variables, {coupling}", simulated(100, 5), coupling, 0.05, 0.5)
    if path:
        returns = pd.read_csv(path, index_col=0).to_numpy()
        compare(f"{returns.shape[1]} stocks", np.corrcoef(returns.T)[None], None, 0.05, 0.5)
        periods = np.array([np.corrcoef(own.T) for own in np.array_split(returns[:, :100], 5)])
        for coupling in ("group", "fused"):
            compare(f"5 x 100 stocks, {coupling}", periods, coupling, 0.05, 0.5)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
