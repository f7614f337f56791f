"""A stratified covariance problem, with its objective in plain NumPy."""

import functools
from dataclasses import KW_ONLY, dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from stratgm import StratifiedCovariance
from stratgm.graphs import Graph
from suite.case import ByTolerance, Case, Solver, our_solver

# How far rounding may take an empty vertex out of the semidefinite cone, relative to all entries.
ROUNDING = 1e-12


@dataclass
class Gaussian:
    """The options mean what they do in `StratifiedCovariance`; the rows are used as they are."""

    X: np.ndarray
    vertex: np.ndarray  # each row's position in the graph
    graph: Graph
    _: KW_ONLY
    coupling: str | None = "laplacian"
    strength: float = 1.0
    alpha: float = 0.0
    trace: float = 0.0
    weighting: str = "equal"
    fuse_diagonal: bool = True

    def covariances(self) -> np.ndarray:
        """Shape (K, n, n). Every solver starts from the rows, so the peers call this too."""
        order = np.argsort(self.vertex, kind="stable")
        groups = np.split(self.X[order], np.cumsum(self.counts)[:-1])
        return np.array([rows.T @ rows / max(len(rows), 1) for rows in groups])

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.vertex, minlength=len(self.graph))

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return {"count": self.counts, "equal": self.counts > 0}[self.weighting].astype(float)

    @functools.cached_property
    def _weighted_covariances(self) -> np.ndarray:
        return self.weights[:, None, None] * self.covariances()

    def objective(self, theta: np.ndarray) -> float:
        """Infinite outside the domain."""
        theta = (theta + theta.transpose(0, 2, 1)) / 2
        identity = np.eye(theta.shape[1])
        slack = ROUNDING * np.abs(theta).max() * (self.counts == 0)
        try:
            roots = np.linalg.cholesky(theta + slack[:, None, None] * identity)
        except np.linalg.LinAlgError:
            return np.inf
        log_dets = 2 * np.log(np.einsum("kii->ki", roots)).sum(axis=1)
        value = np.vdot(self._weighted_covariances, theta) - self.weights @ log_dets
        value += self.trace * np.einsum("kii->", theta)
        value += self.alpha * np.vdot(np.abs(theta).sum(axis=0), 1 - identity)
        value += self.strength * self._coupling(theta, 1 - identity)
        return float(value) if np.isfinite(value) else np.inf

    def _coupling(self, theta: np.ndarray, off_diagonal: np.ndarray) -> float:
        if self.coupling is None:
            return 0.0
        if self.coupling == "group":
            return np.vdot(np.linalg.norm(theta, axis=0), off_diagonal)
        edges, weights = self.graph.edges, self.graph.weights
        differences = theta[edges[:, 0]] - theta[edges[:, 1]]
        if self.coupling == "laplacian":
            return weights @ np.einsum("eij,eij->e", differences, differences) / 2
        fused = np.tensordot(weights, np.abs(differences), 1)
        return fused.sum() if self.fuse_diagonal else np.vdot(fused, off_diagonal)

    def ours(self, **options: Any) -> ByTolerance:
        model = StratifiedCovariance(
            self.graph,
            coupling=self.coupling,
            strength=self.strength,
            alpha=self.alpha,
            trace=self.trace,
            weighting=self.weighting,
            fuse_diagonal=self.fuse_diagonal,
            center="none",
            standardize=False,
        )
        strata = np.array(list(self.graph.labels))[self.vertex]
        return our_solver(model, attrgetter("precision_"), self.X, {"strata": strata}, **options)

    def case(self, *peers: Solver, **options: Any) -> Case:
        n = self.X.shape[1]
        return Case(self.objective, len(self.graph) * n * (n + 1) // 2, self.ours(**options), peers)
