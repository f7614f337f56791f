"""Ordinary maximum likelihood for path models, with a free diagonal noise covariance.

With ``B = I - A``, the best noise variances are the diagonal of ``B S B'``. What is left to
minimise, as twice the negative mean log-likelihood, is ``sum(log(noise)) - 2 log |det B|``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.kernels._groups import groups

# Both are in units in which each parameter has an information of about 1.
STATIONARY = 1e-5
NO_INFORMATION = 1e-11
MOST_STEPS = 300


@dataclass
class Refit:
    """Maximum-likelihood estimates. Where there is no data, noise and errors are NaN."""

    coef: Array  # (K, n, n)
    noise: Array  # (K, n)
    coef_error: Array  # (K, n, n); NaN where there is no path, or it is not identified
    noise_error: Array  # (K, n)
    shared: Array  # (K, n, n): whether the path is one parameter with another vertex's
    n_paths: int = 0  # distinct ones
    converged: bool = True
    identified: bool = True


class Group(NamedTuple):
    """One vertex's data, and for each of its paths the position and the parameter's number."""

    covariance: Array
    size: float
    targets: Array
    sources: Array
    numbers: Array

    def residual_map(self, parameters: Array) -> Array:
        """B."""
        matrix = np.eye(len(self.covariance))
        matrix[self.targets, self.sources] = -parameters[self.numbers]
        return matrix

    def noise(self, residual_map: Array) -> Array:
        return np.einsum("ij,ij->i", residual_map @ self.covariance, residual_map)

    def curvature(self, inverse: Array, moments: Array, noise: Array, drift: Array) -> Array:
        """Half the Hessian, or with the model's own moments the information of one row.

        ``drift`` is each path's covariance of source and noise, over that noise's variance.
        """
        i, j = self.targets, self.sources
        within = moments[np.ix_(j, j)] / noise[i] - 2 * np.outer(drift, drift)
        loops = inverse[np.ix_(j, i)]
        return (i[:, None] == i) * within + loops * loops.T


def maximise_likelihood(
    coef: Array, covariances: Array, counts: Array, edges: Array, correlated: bool = False
) -> Refit:
    """Refit the non-zero paths of ``coef``, starting from their values.

    A path that is exactly equal at both ends of one of ``edges`` stays one parameter. With
    ``correlated``, the standard errors allow for covariances among the exogenous variables,
    on which the estimates do not depend.
    """
    k, i, j = np.nonzero(coef)
    parameter = _number_paths(coef, edges)
    used = counts[k] > 0
    fit = Refit(
        coef.copy(),
        np.full(coef.shape[:2], np.nan),
        np.full(coef.shape, np.nan),
        np.full(coef.shape[:2], np.nan),
        np.zeros(coef.shape, bool),
    )
    fit.shared[k, i, j] = np.bincount(parameter, used)[parameter] > 1
    values = np.zeros(parameter.max(initial=-1) + 1)
    values[parameter] = coef[k, i, j]
    starts = np.searchsorted(k, np.arange(len(coef) + 1))

    # Vertices that share no parameter are separate problems.
    n_nodes = len(coef) + len(values)
    blocks = _components(n_nodes, k[used], len(coef) + parameter[used])[: len(coef)]
    for _, vertices in groups(blocks):
        if not counts[vertices[0]]:
            continue
        runs = [slice(starts[v], starts[v + 1]) for v in vertices]
        own = np.unique(np.concatenate([parameter[run] for run in runs]))
        advice = "Raise alpha, or allow fewer paths."
        require_memory(64.0 * len(own) ** 2, f"a refit of {len(own):,} paths", advice)
        members = [
            Group(covariances[v], counts[v], i[run], j[run], np.searchsorted(own, parameter[run]))
            for v, run in zip(vertices, runs, strict=True)
        ]
        values[own], converged = _minimise(members, values[own])
        fit.n_paths, fit.converged = fit.n_paths + len(own), fit.converged and converged
        _add_errors(fit, vertices, members, values[own], correlated)
    fit.coef[k, i, j] = values[parameter]
    return fit


def noise_covariance(coef: Array, noise: Array, covariances: Array, correlated: bool) -> Array:
    """Psi: diagonal, or with the sample covariances among the variables that no path enters."""
    diagonal = noise[..., None] * np.eye(noise.shape[-1])
    return np.where(exogenous_pairs(coef), covariances, diagonal) if correlated else diagonal


def exogenous_pairs(coef: Array) -> Array:
    exogenous = np.count_nonzero(coef, axis=-1) == 0
    return exogenous[..., :, None] & exogenous[..., None, :] & ~np.eye(coef.shape[-1], dtype=bool)


def is_identifiable(free: Array) -> bool:
    """Whether almost all values of these paths are locally determined by the covariance."""
    n = len(free)
    if connected_components(sparse.csr_array(free), connection="strong")[0] == n:
        return True  # no loop
    rng = np.random.default_rng(0)
    paths = free * rng.uniform(0.5, 1.0, (n, n)) * rng.choice([-1, 1], (n, n))
    paths /= np.sqrt(2 * np.maximum(free.sum(axis=1, keepdims=True), 1))
    inverse = np.linalg.inv(np.eye(n) - paths)
    covariance = (inverse * rng.uniform(0.5, 1.5, n)) @ inverse.T
    i, j = np.nonzero(free)
    group = Group(covariance, 1.0, i, j, np.arange(len(i)))
    return not _invert_information([group], paths[i, j], False)[1].size


def _components(size: int, first: Array, second: Array) -> Array:
    joined = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(joined, directed=False)[1]


def _number_paths(coef: Array, edges: Array) -> Array:
    """A parameter's number for each non-zero entry, in the order of `numpy.nonzero`."""
    flat = coef.reshape(len(coef), -1)
    entry = np.cumsum(flat != 0).reshape(flat.shape) - 1
    first, second = flat[edges[:, 0]], flat[edges[:, 1]]
    edge, link = np.nonzero((first == second) & (first != 0))
    ends = (entry[edges[edge, end], link] for end in (0, 1))
    return _components(int(np.count_nonzero(flat)), *ends)


def _units(members: list[Group], parameters: Array) -> Array:
    """About the standard error of each parameter, which makes all else free of the data's units."""
    precision = np.zeros(len(parameters))
    for group in members:
        noise = group.noise(group.residual_map(parameters))
        variances = group.covariance.diagonal()
        precision[group.numbers] += group.size * variances[group.sources] / noise[group.targets]
    return precision**-0.5


def _minimise(members: list[Group], start: Array) -> tuple[Array, bool]:
    """A trust-region Newton method. With loops there may be other local optima."""
    if not len(start):
        return start, True
    while any(np.linalg.slogdet(group.residual_map(start))[0] == 0 for group in members):
        start = 0.9 * start
    total = sum(group.size for group in members)
    units = _units(members, start) * np.sqrt(total)

    def derivatives(z: Array, second: bool) -> tuple[float, Array, Array]:
        value, gradient, hessian = 0.0, np.zeros(len(z)), np.zeros((len(z) * second,) * 2)
        for group in members:
            matrix, share = group.residual_map(start + units * z), group.size / total
            log_det = np.linalg.slogdet(matrix)[1]
            if not np.isfinite(log_det):
                return np.inf, gradient, hessian
            i, j, noise = group.targets, group.sources, group.noise(matrix)
            inverse, drift = np.linalg.inv(matrix), (matrix @ group.covariance)[i, j] / noise[i]
            value += share * (np.log(noise / group.covariance.diagonal()).sum() / 2 - log_det)
            gradient[group.numbers] += share * (inverse[j, i] - drift)
            if second:
                curvature = group.curvature(inverse, group.covariance, noise, drift)
                hessian[np.ix_(group.numbers, group.numbers)] += share * curvature
        return value, gradient * units, hessian * np.outer(units, units) if second else hessian

    result = optimize.minimize(
        lambda z: derivatives(z, False)[:2],
        np.zeros(len(start)),
        jac=True,
        hess=lambda z: derivatives(z, True)[2],
        method="trust-exact",
        options={"gtol": 1e-9, "maxiter": MOST_STEPS},
    )
    parameters = start + units * result.x
    slopes = result.jac / units * _units(members, parameters) * np.sqrt(total)
    return parameters, bool(np.abs(slopes).max() < STATIONARY)


def _invert_information(
    members: list[Group], parameters: Array, correlated: bool
) -> tuple[Array, Array]:
    """F with ``F F'`` the parameters' covariance, and the directions that the data cannot see.

    The information is the expected one. Both results have one row per parameter.
    """
    information = np.zeros((len(parameters),) * 2)
    for group in members:
        matrix = group.residual_map(parameters)
        inverse, noise = np.linalg.inv(matrix), group.noise(matrix)
        psi = noise_covariance(np.eye(len(matrix)) - matrix, noise, group.covariance, correlated)
        drift = inverse[group.sources, group.targets]
        curvature = group.curvature(inverse, inverse @ psi @ inverse.T, noise, drift)
        information[np.ix_(group.numbers, group.numbers)] += group.size * curvature
    units = _units(members, parameters)
    values, vectors = np.linalg.eigh(information * np.outer(units, units))
    seen = values > NO_INFORMATION * values.max(initial=1.0)
    vectors *= units[:, None]
    return vectors[:, seen] / np.sqrt(values[seen]), vectors[:, ~seen]


def _add_errors(
    fit: Refit, vertices: Array, members: list[Group], parameters: Array, correlated: bool
) -> None:
    factor, unseen = _invert_information(members, parameters, correlated)
    fit.identified = fit.identified and not unseen.size

    def error(seen_part: Array, unseen_part: Array, own_variance: Array | float) -> Array:
        variance = own_variance + (seen_part**2).sum(axis=1)
        return np.where((unseen_part**2).sum(axis=1) > 1e-8 * variance, np.nan, np.sqrt(variance))

    for vertex, group in zip(vertices, members, strict=True):
        i, j, numbers = group.targets, group.sources, group.numbers
        matrix = group.residual_map(parameters)
        fit.noise[vertex] = noise = group.noise(matrix)
        fit.coef_error[vertex, i, j] = error(factor[numbers], unseen[numbers], 0.0)
        # A noise variance moves with the paths into its variable only if they lie on a loop.
        pull = np.zeros((len(matrix), len(parameters)))
        pull[i, numbers] = 2 * noise[i] * np.linalg.inv(matrix)[j, i]
        fit.noise_error[vertex] = error(pull @ factor, pull @ unseen, 2 * noise**2 / group.size)
