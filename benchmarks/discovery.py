"""What `NetworkDiscovery` finds in known networks, beside statsmodels and GGLasso.

``--data`` names a folder with netsim_sim3.npz (``X`` of shape (50, 200, 15), and ``truth``) and
sachs.npz (``X``, ``condition`` and ``truth``), and scores those instead of the simulations.
"""

import argparse
import contextlib
import io
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import stratgm

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import known_networks as known  # noqa: E402

SIMULATIONS = {
    "Granger, 3 lags": partial(known.granger, lags=3, rows=250),
    "Granger, 80 variables": partial(known.granger, n=80, rows=60, sizes=(0.3, 0.5)),
    "Granger, faint links": partial(known.granger, sizes=(0.01, 0.25)),
    "covariance": known.covariance,
    "covariance, subjects": partial(known.covariance, subjects=10, rows=80),
    "AR": known.autoregressive,
    "spectral": partial(known.autoregressive, lags=3, rows=600, spectral=True),
    "Ising": known.ising,
    "Granger on a path": partial(known.on_a_path, known.granger, rows=40, n=10),
    "covariance on a path": partial(known.on_a_path, known.covariance, rows=30, n=12),
    "drifting links": known.drifting,
    "drifting links, short": partial(known.drifting, rows=50),
}


def by_statsmodels(parts: list[np.ndarray], lags: int) -> np.ndarray:
    """One VAR per class, with Wald tests and the rule of Benjamini and Hochberg at 0.05."""
    from statsmodels.tsa.api import VAR

    n = parts[0].shape[1]
    links, off = np.zeros((len(parts), n, n), bool), ~np.eye(n, dtype=bool)
    for own, x in zip(links, parts, strict=True):
        fit = VAR(x).fit(lags)
        inverse = np.linalg.inv(fit.endog_lagged.T @ fit.endog_lagged)
        wald = np.empty((n, n))
        for j in range(n):
            at = 1 + j + n * np.arange(lags)
            scaled = np.linalg.solve(inverse[np.ix_(at, at)], fit.params[at])
            wald[:, j] = (fit.params[at] * scaled).sum(axis=0) / fit.sigma_u.diagonal()
        own[off] = stats.false_discovery_control(stats.chi2.sf(wald[off], lags)) <= 0.05
    return links


def by_gglasso(parts: list[np.ndarray]) -> np.ndarray:
    """The group graphical lasso, or for one class the plain one, at the best extended BIC."""
    from gglasso.problem import glasso_problem

    S, counts = np.array([np.corrcoef(x.T) for x in parts]), np.array([len(x) for x in parts])
    grid = {"lambda1_range": np.logspace(-0.3, -2, 8), "lambda2_range": np.logspace(-0.7, -2, 4)}
    with contextlib.redirect_stdout(io.StringIO()):
        if len(parts) == 1:
            problem = glasso_problem(S[0], int(counts[0]), reg=None, latent=False)
        else:
            problem = glasso_problem(S, counts, reg="GGL", latent=False)
        problem.model_selection(modelselect_params=grid, method="eBIC", gamma=0.1)
    return (problem.solution.precision_.reshape(S.shape) != 0) & ~np.eye(S.shape[1], dtype=bool)


def simulations(seeds: int) -> None:
    table = {}
    for name, simulate in SIMULATIONS.items():
        rows = []
        for case in map(simulate, range(seeds)):
            start = time.process_time()
            found = case.discover()
            rows.append({"seconds": time.process_time() - start} | case.scores(found))
        table[name] = pd.DataFrame(rows).mean()
    print(pd.DataFrame(table).T.round(3).to_string())


def sizes() -> None:
    options = {"n": 100, "lags": 2, "rows": 200, "sizes": (0.1, 0.25)}
    for name, case in (
        ("2 classes of 50", known.granger(0, known.classes(2, 200, 20), subjects=50, **options)),
        ("100 vertices", known.granger(0, known.classes(100, 200, 1), **options)),
    ):
        start = time.process_time()
        case.discover()
        print(f"100 subjects, 100 variables, as {name}: {time.process_time() - start:.1f} s")


def real(folder: Path) -> None:
    def report(name: str, links: np.ndarray, truth: np.ndarray) -> None:
        """Pairs that any class links, whatever the direction."""
        found, true = (np.tril(x | x.T, -1) for x in (links.any(axis=0), truth != 0))
        print(f"{name:42}{(found & true).sum():3} of {true.sum()}{(found & ~true).sum():4} others")

    def discover(estimator: object, X: np.ndarray, **arguments: object) -> np.ndarray:
        lags = "auto" if hasattr(estimator, "lags") else None
        return stratgm.NetworkDiscovery(estimator, lags=lags).fit(X, **arguments).topology()

    X, truth = (np.load(folder / "netsim_sim3.npz")[key] for key in ("X", "truth"))
    rows, subject = X.reshape(-1, X.shape[2]), np.repeat(np.arange(len(X)), X.shape[1])
    for kind in ("Covariance", "AR", "Granger"):
        estimator = getattr(stratgm, f"Stratified{kind}")()
        report(f"NetSim, {kind}", discover(estimator, rows, subject=subject), truth)
    joined = [(X - X.mean(axis=1, keepdims=True)).reshape(rows.shape)]
    report("NetSim, statsmodels", by_statsmodels(joined, 2), truth)
    report("NetSim, GGLasso", by_gglasso(joined), truth)

    X, label, truth = (np.load(folder / "sachs.npz")[key] for key in ("X", "condition", "truth"))
    report("Sachs, Covariance", discover(stratgm.StratifiedCovariance(), X, strata=label), truth)
    report("Sachs, GGLasso", by_gglasso([X[label == k] for k in np.unique(label)]), truth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--data", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore", stratgm.AssumptionWarning)
    if args.data:
        real(args.data)
    else:
        simulations(args.seeds)
        sizes()
