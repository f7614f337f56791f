"""Ordinary maximum likelihood for path models, with a free diagonal noise covariance.

With ``B = I - A``, the best noise variances are the diagonal of ``B S B'``. What is left to
minimise, as twice the negative mean log-likelihood, is ``sum(log(noise)) - 2 log |det B|``.
Two paths interact only if they enter the same variable or the same loops of one vertex, so the
second derivatives are kept for those pairs alone.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.kernels._groups import groups

# Both are in units in which each parameter has an information of about 1.
STATIONARY = 1e-5
NO_INFORMATION = 1e-11
MOST_STEPS = 300
MOST_DENSE = 300  # parameters; Newton steps for more come from conjugate gradients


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


@dataclass
class TiedVertices:
    """One vertex's data, and for each of its paths the position and the parameter's number."""

    covariance: Array
    size: float
    targets: Array
    sources: Array
    numbers: Array

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The ordered pairs of paths that may interact, with each path and itself among them."""
        n, into = len(self.covariance), self.targets
        loop = _components(n, into, self.sources, strong=True)[into]
        _require_room(np.square(np.bincount(loop), dtype=float).sum(), len(into))
        first, second = np.nonzero(loop[:, None] == loop)
        return first, second

    def residual_map(self, parameters: Array) -> Array:
        """B."""
        matrix = np.eye(len(self.covariance))
        matrix[self.targets, self.sources] = -parameters[self.numbers]
        return matrix

    def noise(self, residual_map: Array) -> Array:
        return np.einsum("ij,ij->i", residual_map @ self.covariance, residual_map)

    def curvature(self, inverse: Array, moments: Array, noise: Array, drift: Array) -> Array:
        """Half the Hessian, or with the model's own moments the information of one row.

        It has one entry for each of `pairs`. ``drift`` is each path's covariance of source and
        noise, over that noise's variance.
        """
        i, j, (a, b) = self.targets, self.sources, self.pairs
        within = moments[j[a], j[b]] / noise[i[a]] - 2 * drift[a] * drift[b]
        return (i[a] == i[b]) * within + inverse[j[a], i[b]] * inverse[j[b], i[a]]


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
        members = [
            TiedVertices(
                covariances[v], counts[v], i[run], j[run], np.searchsorted(own, parameter[run])
            )
            for v, run in zip(vertices, runs, strict=True)
        ]
        converged = False
        if len(own) > MOST_DENSE:
            values[own], converged = _minimise(members, values[own], is_dense=False)
        if not converged:  # conjugate gradients can stall on collinear variables
            values[own], converged = _minimise(members, values[own], is_dense=True)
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
    group = TiedVertices(covariance, 1.0, i, j, np.arange(len(i)))
    return not _invert_information([group], paths[i, j], False)[1].any()


def _components(size: int, first: Array, second: Array, strong: bool = False) -> Array:
    joined = sparse.csr_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(joined, connection="strong" if strong else "weak")[1]


def _require_room(n_entries: float, n_paths: int) -> None:
    advice = "Raise alpha, or allow fewer paths."
    require_memory(64.0 * n_entries, f"a refit of {n_paths:,} paths", advice)


def _pairs(members: list[TiedVertices]) -> tuple[Array, Array]:
    """The parameters' numbers in the pairs of all members. Shared ones recur, and add up."""
    first, second = (np.concatenate([g.numbers[g.pairs[end]] for g in members]) for end in (0, 1))
    return first, second


def _dense(entries: Array, rows: Array, columns: Array, size: int) -> Array:
    return np.bincount(rows * size + columns, entries, size * size).reshape(size, size)


def _number_paths(coef: Array, edges: Array) -> Array:
    """A parameter's number for each non-zero entry, in the order of `numpy.nonzero`."""
    flat = coef.reshape(len(coef), -1)
    entry = np.cumsum(flat != 0).reshape(flat.shape) - 1
    first, second = flat[edges[:, 0]], flat[edges[:, 1]]
    edge, link = np.nonzero((first == second) & (first != 0))
    ends = (entry[edges[edge, end], link] for end in (0, 1))
    return _components(int(np.count_nonzero(flat)), *ends)


def _units(members: list[TiedVertices], parameters: Array) -> Array:
    """About the standard error of each parameter, which makes all else free of the data's units."""
    precision = np.zeros(len(parameters))
    for group in members:
        noise = group.noise(group.residual_map(parameters))
        variances = group.covariance.diagonal()
        precision[group.numbers] += group.size * variances[group.sources] / noise[group.targets]
    return precision**-0.5


def _minimise(members: list[TiedVertices], start: Array, is_dense: bool) -> tuple[Array, bool]:
    """A trust-region Newton method. With loops there may be other local optima."""
    if not len(start):
        return start, True
    while any(np.linalg.slogdet(group.residual_map(start))[0] == 0 for group in members):
        start = 0.9 * start
    total = sum(group.size for group in members)
    units = _units(members, start) * np.sqrt(total)
    rows, columns = _pairs(members)
    _require_room(float(len(start)) ** 2 if is_dense else len(rows), len(start))

    def derivatives(z: Array, second: bool) -> tuple[float, Array, list[Array]]:
        value, gradient, parameters = 0.0, np.zeros(len(z)), start + units * z
        curvatures: list[Array] = []
        for group in members:
            matrix, share = group.residual_map(parameters), group.size / total
            log_det = np.linalg.slogdet(matrix)[1]
            if not np.isfinite(log_det):
                return np.inf, gradient, [np.zeros(len(rows))]
            i, j, noise = group.targets, group.sources, group.noise(matrix)
            inverse, drift = np.linalg.inv(matrix), (matrix @ group.covariance)[i, j] / noise[i]
            value += share * (np.log(noise / group.covariance.diagonal()).sum() / 2 - log_det)
            gradient[group.numbers] += share * (inverse[j, i] - drift)
            if second:
                curvatures.append(share * group.curvature(inverse, group.covariance, noise, drift))
        return value, gradient * units, curvatures

    @lru_cache(1)
    def hessian(point: bytes) -> Array | sparse.csr_array:
        z = np.frombuffer(point)
        entries = np.concatenate(derivatives(z, True)[2]) * units[rows] * units[columns]
        if is_dense:
            return _dense(entries, rows, columns, len(z))
        return sparse.csr_array((entries, (rows, columns)), (len(z), len(z)))

    result = optimize.minimize(
        lambda z: derivatives(z, False)[:2],
        np.zeros(len(start)),
        jac=True,
        hess=(lambda z: hessian(z.tobytes())) if is_dense else None,
        hessp=None if is_dense else lambda z, direction: hessian(z.tobytes()) @ direction,
        method="trust-exact" if is_dense else "trust-ncg",
        options={"gtol": 1e-9, "maxiter": MOST_STEPS},
    )
    parameters = start + units * result.x
    slopes = result.jac / units * _units(members, parameters) * np.sqrt(total)
    return parameters, bool(np.abs(slopes).max() < STATIONARY)


def _invert_information(
    members: list[TiedVertices], parameters: Array, correlated: bool
) -> tuple[Array, Array]:
    """The parameters' covariance, and the projection on the directions that the data cannot see.

    The information is the expected one. Both results have an entry for each of `_pairs`.
    """
    parts = []
    for group in members:
        matrix = group.residual_map(parameters)
        inverse, noise = np.linalg.inv(matrix), group.noise(matrix)
        psi = noise_covariance(np.eye(len(matrix)) - matrix, noise, group.covariance, correlated)
        drift = inverse[group.sources, group.targets]
        parts.append(group.size * group.curvature(inverse, inverse @ psi @ inverse.T, noise, drift))
    (rows, columns), units = _pairs(members), _units(members, parameters)
    scale = units[rows] * units[columns]
    information = np.concatenate(parts) * scale
    seen, unseen = np.zeros((2, len(rows)))
    blocks = np.zeros(len(parameters), int)
    if len(parameters) > MOST_DENSE:
        blocks = _components(len(parameters), rows, columns)
    for _, entries in groups(blocks[rows]):
        numbers, i = np.unique(rows[entries], return_inverse=True)
        j = np.searchsorted(numbers, columns[entries])
        _require_room(float(len(numbers)) ** 2, len(numbers))
        block = _dense(information[entries], i, j, len(numbers))
        seen[entries], unseen[entries] = _pseudo_inverse(block, i, j)
    return seen * scale, unseen * scale


def _pseudo_inverse(matrix: Array, i: Array, j: Array) -> tuple[Array, Array | float]:
    """Entries (i, j) of the pseudo-inverse, and of the projection on the null space."""
    factor, failed = lapack.dpotrf(matrix)
    if not failed:
        upper = lapack.dpotri(factor, overwrite_c=True)[0]
        # The product of these norms bounds the condition number.
        if upper.trace() * max(np.linalg.norm(matrix, 1), 1.0) * NO_INFORMATION < 1:
            return upper[np.minimum(i, j), np.maximum(i, j)], 0.0
    values, vectors = np.linalg.eigh(matrix)
    seen = values > NO_INFORMATION * values.max(initial=1.0)
    root, null = vectors[:, seen] / np.sqrt(values[seen]), vectors[:, ~seen]
    return (root @ root.T)[i, j], (null @ null.T)[i, j]


def _add_errors(
    fit: Refit, vertices: Array, members: list[TiedVertices], parameters: Array, correlated: bool
) -> None:
    both = np.array(_invert_information(members, parameters, correlated))
    fit.identified = fit.identified and not both[1].any()

    def error(variance: Array, unseen: Array) -> Array:
        return np.where(unseen > 1e-8 * variance, np.nan, np.sqrt(variance))

    ends = np.cumsum([len(group.pairs[0]) for group in members])[:-1]
    for vertex, group, own in zip(vertices, members, np.split(both, ends, axis=1), strict=True):
        i, j, (a, b) = group.targets, group.sources, group.pairs
        matrix = group.residual_map(parameters)
        fit.noise[vertex] = noise = group.noise(matrix)
        fit.coef_error[vertex, i, j] = error(*own[:, a == b])
        # A noise variance moves with the paths into its variable only if they lie on a loop.
        pull = 2 * noise[i] * np.linalg.inv(matrix)[j, i]
        products = own * (i[a] == i[b]) * pull[a] * pull[b]
        variance, unseen = (np.bincount(i[a], row, len(matrix)) for row in products)
        fit.noise_error[vertex] = error(variance + 2 * noise**2 / group.size, unseen)
