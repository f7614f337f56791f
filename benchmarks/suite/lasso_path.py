"""A path of graphical lassos, with the diagonal penalised as R's huge has it.

`regularization_path` returns partial correlations. So every solver is judged by those, with the
diagonal that is best for them, and the objective is the sum over the alphas.
"""

import numpy as np

from stratgm import StratifiedCovariance
from stratgm.selection import regularization_path
from suite import r_peers
from suite.case import OURS, ByTolerance, Case, Outcome


def path_case(X: np.ndarray, count: int, seconds: float) -> Case:
    """The alphas go from the largest correlation to a tenth of it, as huge's do by default."""
    S, n = X.T @ X / len(X), X.shape[1]
    alphas = (np.abs(np.triu(S, 1)).max() * np.geomspace(1, 0.1, count)).tolist()

    def ours(tol: float, threads: int) -> Outcome:
        model = StratifiedCovariance(
            penalize_diagonal=True, center="none", standardize=False, tol=tol, n_jobs=threads
        )
        weights = regularization_path(model, X, values=alphas, verbose=False).weights[:, 0]
        np.einsum("aii->ai", weights)[:] = -1.0
        return Outcome(np.negative(weights, out=weights))

    def objective(precisions: np.ndarray) -> float:
        return sum(_rescaled(S, *fit) for fit in zip(precisions, alphas, strict=True))

    peers = r_peers.glasso_fast(X, alphas, True, seconds), r_peers.huge(X, alphas, seconds)
    return Case(objective, count * n * (n + 1) // 2, ByTolerance(OURS, ours), peers)


def _rescaled(S: np.ndarray, theta: np.ndarray, alpha: float) -> float:
    """The least objective of ``diag(d) theta diag(d)``, by Newton's method on d."""
    theta = (theta + theta.T) / 2
    try:
        log_det = 2 * np.log(np.linalg.cholesky(theta).diagonal()).sum()
    except np.linalg.LinAlgError:
        return np.inf
    M = S * theta + alpha * np.abs(theta)
    d = M.diagonal() ** -0.5
    for _ in range(100):
        slope = M @ d - 1 / d
        step = np.linalg.solve(M + np.diag(d**-2), slope)
        d -= step / max(1.0, 2 * (step / d).max())
        if slope @ step < 1e-7:  # what is left is about its square
            break
    return float(d @ M @ d - 2 * np.log(d).sum() - log_det)
