"""Data from path models, and the thesis's semidefinite program in CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd

RECURSIVE = "c ~ a + b\nd ~ c\ne ~ d + a"
FEEDBACK = "c ~ a + d\nd ~ b + c\ne ~ d"


def matrix(n=5, **paths):
    """A path matrix from arguments such as ``ac=0.5``, the path from a to c."""
    coef = np.zeros((n, n))
    for (source, target), value in paths.items():
        coef["abcde".index(target), "abcde".index(source)] = value
    return coef


TRUTH = {
    RECURSIVE: matrix(ac=0.6, bc=-0.5, cd=0.7, de=0.4, ae=0.3),
    FEEDBACK: matrix(ac=0.8, dc=0.4, bd=0.7, cd=-0.5, de=0.6),
}


def frame(coef, n_rows=300, seed=0):
    """Rows with unequal noise variances, which a hidden cause makes fit the model imperfectly."""
    rng, n = np.random.default_rng(seed), len(coef)
    noise = rng.normal(size=(n_rows, n)) * np.linspace(1, 1.5, n)
    noise += 0.5 * rng.normal(size=(n_rows, 1))
    return pd.DataFrame(np.linalg.solve(np.eye(n) - coef, noise.T).T, columns=list("abcde"[:n]))


def covariance(X):
    return np.cov(np.asarray(X).T, ddof=0)


def semidefinite_loss(A, S, bound):
    """The loss and its constraints, with the 2n x 2n cone and a free Psi.

    The cone's blocks are whitened, or the solver's tolerance would be large beside a small bound.
    """
    n, root = len(S), np.linalg.cholesky(S + bound * np.eye(len(S)))
    block, whitened = (
        cp.Variable((2 * n, 2 * n), PSD=True),
        np.linalg.solve(root, np.linalg.solve(root, S).T),
    )
    constraints = [block[n:, :n] == (np.eye(n) - A) @ root / bound**0.5, block[n:, n:] << np.eye(n)]
    loss = cp.trace(whitened @ block[:n, :n]) - cp.log_det(block[:n, :n])
    return loss + 2 * np.log(root.diagonal()).sum(), constraints
