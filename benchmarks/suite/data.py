"""The covariance problems: two from real returns, the others seeded.

The penalties of the radar and time-varying problems are near the best on held-out rows.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.signal import lfilter
from scipy.spatial import KDTree

from stratgm import graphs
from suite.gaussian import Gaussian


def sectors(path: Path, vix: float, volume: float, trace: float) -> Gaussian:
    """Tuck and Boyd's sector returns: three of every five days before 2018."""
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    days = table[table.index < "2018"].to_numpy()
    days = days[np.arange(len(days)) % 5 < 3]
    vertex = (50 * days[:, 9] + days[:, 10]).astype(int)
    graph = graphs.product(vix=graphs.path(50, weight=vix), volume=graphs.path(50, weight=volume))
    return Gaussian(days[:, :9].copy(), vertex, graph, trace=trace, weighting="count")


def stocks(path: Path, alpha: float, n_rows: int | None = None) -> Gaussian:
    """The last rows of a table of returns, with the dates first and a column for each stock."""
    X = pd.read_csv(path, index_col=0).dropna(axis=1).to_numpy()[-(n_rows or 0) :]
    return _one_lasso((X - X.mean(axis=0)) / X.std(axis=0), alpha)


def chain(n: int) -> Gaussian:
    """500 rows in which each variable has a correlation of 0.6 with the one before."""
    X = lfilter([0.8], [1, -0.6], np.random.default_rng(5).normal(size=(500, n)))
    return _one_lasso((X - X.mean(axis=0)) / X.std(axis=0), 0.2)


def _one_lasso(X: np.ndarray, alpha: float) -> Gaussian:
    return Gaussian(X, np.zeros(len(X), int), graphs.path(1), coupling=None, alpha=alpha)


def radar(n_rows: int = 1740) -> Gaussian:
    """Interference by range, azimuth and Doppler bin, in the manner of Tuck and Boyd's 3.2.

    Three random Hermitian matrices of order 15 are mixed by bin, and a row holds the real and
    imaginary parts of a sample. As there, a vertex has 1.74 rows on average and most have none.
    """
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 15, 15)) + 1j * rng.normal(size=(3, 15, 15))
    parts = factors @ factors.conj().transpose(0, 2, 1)
    distance, azimuth, doppler = np.indices((10, 10, 10)).reshape(3, -1)
    mix = [(1 + distance / 20) ** -2, (1 + np.cos(np.pi * azimuth / 5)) / 2, (1 + doppler) / 10]
    roots = np.linalg.cholesky(np.einsum("pk,pij->kij", np.array(mix), parts))
    popularity = rng.gamma(0.21, size=1000)
    vertex = rng.choice(1000, n_rows, p=popularity / popularity.sum())
    noise = rng.normal(size=(n_rows, 15)) + 1j * rng.normal(size=(n_rows, 15))
    samples = np.einsum("rij,rj->ri", roots[vertex], noise)
    X = np.hstack([samples.real, samples.imag])
    graph = graphs.product(
        range=graphs.path(10), azimuth=graphs.cycle(10, weight=3), doppler=graphs.path(10, weight=8)
    )
    return Gaussian(
        X / X.std(), vertex, graph, strength=30.0, alpha=0.005, trace=0.01, weighting="count"
    )


def joint(n_classes: int, n: int, coupling: str) -> Gaussian:
    """Classes of n rows that share a scale-free network, each with a fifth of it missing."""
    rng = np.random.default_rng(1)
    links = _scale_free(rng, n)
    kept = np.triu(rng.random((n_classes, n, n)) > 0.2, 1)
    X, vertex = _sample(rng, _precisions(links * (kept | kept.transpose(0, 2, 1))), n)
    noise = 1 / np.sqrt(n)  # of a sample correlation
    return Gaussian(
        X,
        vertex,
        graphs.path(n_classes),
        coupling=coupling,
        alpha=noise,
        strength=noise,
        fuse_diagonal=False,
    )


def time_varying(coupling: str, strength: float) -> Gaussian:
    """200 periods of 10 rows of 20 variables. Every 25 periods, a fifth of the network changes."""
    rng = np.random.default_rng(2)
    networks = [_scale_free(rng, 20)]
    for _ in range(7):
        changed = np.triu(rng.random((20, 20)) < 0.2, 1)
        networks.append(np.where(changed | changed.T, _scale_free(rng, 20), networks[-1]))
    X, vertex = _sample(rng, _precisions(np.array(networks)).repeat(25, axis=0), 10)
    return Gaussian(X, vertex, graphs.path(200), coupling=coupling, strength=strength, alpha=0.02)


def single(n: int, noise_levels: float, n_modules: int = 1) -> Gaussian:
    """2n rows from scale-free modules; ``alpha`` is in standard errors of a correlation."""
    rng = np.random.default_rng(3)
    links = block_diag(*(_scale_free(rng, n // n_modules) for _ in range(n_modules)))
    X, _ = _sample(rng, _precisions(links[None]), 2 * n)
    return _one_lasso(X, float(noise_levels / np.sqrt(2 * n)))


def geometric(n_vertices: int) -> Gaussian:
    """Random sites with 8 neighbours and 3 rows on average, under a smooth field of covariances.

    The area grows with the number of sites, so that all sizes are alike locally.
    """
    rng = np.random.default_rng(4)
    sites = rng.random((n_vertices, 2)) * np.sqrt(n_vertices)
    edges = KDTree(sites).query_pairs(np.sqrt(8 / np.pi), output_type="ndarray")
    waves = np.cos(sites @ rng.normal(scale=0.15, size=(2, 8)) + rng.uniform(0, 2 * np.pi, 8))
    roots = np.eye(6) + np.tensordot(waves, np.tril(rng.normal(scale=0.1, size=(8, 6, 6))), 1)
    # Every site has a row, since a few are cut off from all others.
    vertex = np.repeat(np.arange(n_vertices), 1 + rng.poisson(2, n_vertices))
    X = np.einsum("rij,rj->ri", roots[vertex], rng.normal(size=(len(vertex), 6)))
    graph = graphs.Graph(range(n_vertices), edges)
    return Gaussian(X, vertex, graph, strength=10.0, alpha=0.05, trace=0.1, weighting="count")


def _scale_free(rng: np.random.Generator, n: int) -> np.ndarray:
    """Signed weights of a network in which each new variable joins two well-connected ones."""
    links = np.zeros((n, n))
    degrees = np.ones(n)
    for new in range(2, n):
        old = rng.choice(new, 2, replace=False, p=degrees[:new] / degrees[:new].sum())
        links[new, old] = rng.uniform(0.3, 1, 2) * rng.choice([-1, 1], 2)
        degrees[[new, *old]] += 1
    return links + links.T


def _precisions(links: np.ndarray) -> np.ndarray:
    """Positive definite by diagonal dominance."""
    return links + (0.1 + np.abs(links).sum(axis=2))[:, :, None] * np.eye(links.shape[1])


def _sample(
    rng: np.random.Generator, precisions: np.ndarray, n_rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised rows, ``n_rows`` for each matrix, and their vertices."""
    n_vertices, n, _ = precisions.shape
    roots = np.linalg.inv(np.linalg.cholesky(precisions))
    X = (rng.normal(size=(n_vertices, n_rows, n)) @ roots).reshape(-1, n)
    return (X - X.mean(axis=0)) / X.std(axis=0), np.arange(n_vertices).repeat(n_rows)
