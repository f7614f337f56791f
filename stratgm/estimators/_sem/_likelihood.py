"""Ordinary maximum likelihood for path models, with a free diagonal noise covariance.

With ``B = I - A``, the best noise variances are the diagonal of ``B S B'``. What is left to
minimise, as twice the negative mean log-likelihood, is ``sum(log(noise)) - 2 log |det B|``.
Two paths interact only if they enter the same variable or the same loops of one vertex, so the
second derivatives are kept for those pairs alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.estimators._sem._sharing import Paths, components
from stratgm.kernels._groups import groups

# Both are in units in which each parameter has an information of about 1.
STATIONARY = 1e-5
NO_INFORMATION = 1e-11
MOST_STEPS = 300
MOST_DENSE = 300  # parameters; Newton steps for more come from conjugate gradients


class Uncertainty(NamedTuple):
    """The covariance of some estimates, and the projection on the directions that no data sees."""

    covariance: sparse.csr_array
    unseen: sparse.csr_array

    def of(self, numbers: Array) -> "Uncertainty":
        return Uncertainty(*(matrix[numbers][:, numbers] for matrix in self))

    def errors(self, slopes: Array | sparse.csr_array | None = None) -> Array:
        """Of the estimates, or of functions with a row of slopes each; NaN if not identified."""
        variance, unseen = (
            matrix.diagonal() if slopes is None else (slopes @ matrix * slopes).sum(axis=1)
            for matrix in self
        )
        return np.where(unseen > 1e-8 * np.abs(variance), np.nan, np.sqrt(np.abs(variance)))


@dataclass
class Refit:
    """Maximum-likelihood estimates. Where there is no data, noise and errors are NaN."""

    coef: Array  # (K, n, n)
    psi: Array  # (K, n, n): the noise variances, and the covariances of the exogenous variables
    coef_error: Array  # NaN where there is no path, or it is not identified
    psi_error: Array
    shared: Array  # (K, n, n): whether the path is one parameter with another vertex's
    n_paths: int = 0  # distinct ones
    converged: bool = True
    identified: bool = True
    lacks_data: bool = False  # whether gaps alone leave some parameters undetermined
    means: Array | None = None  # (K, n), if they were refitted
    # For each vertex with data, of its paths in the order of `numpy.nonzero`.
    uncertainty: dict[int, Uncertainty] = field(default_factory=dict)

    @classmethod
    def starting_at(cls, paths: Paths, counts: Array) -> "Refit":
        coef, numbers = paths
        shared, is_path = np.zeros(coef.shape, bool), numbers >= 0
        uses = np.bincount(numbers[is_path], counts[np.nonzero(is_path)[0]] > 0)
        shared[is_path] = uses[numbers[is_path]] > 1
        psi, coef_error, psi_error = (np.full(coef.shape, np.nan) for _ in range(3))
        return cls(coef.copy(), psi, coef_error, psi_error, shared, int((uses > 0).sum()))

    @property
    def noise(self) -> Array:
        return np.einsum("kii->ki", self.psi).copy()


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
        loop = components(n, into, self.sources, strong=True)[into]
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

    def psi(self, residual_map: Array) -> Array:
        """The noises' covariance, in which the exogenous variables are correlated."""
        pairs = exogenous_pairs(np.eye(len(residual_map)) - residual_map)
        return np.where(pairs, self.covariance, np.diag(self.noise(residual_map)))

    def curvature(self, inverse: Array, moments: Array, noise: Array, drift: Array) -> Array:
        """Half the Hessian, or with the model's own moments the information of one row.

        It has one entry for each of `pairs`. ``drift`` is each path's covariance of source and
        noise, over that noise's variance.
        """
        i, j, (a, b) = self.targets, self.sources, self.pairs
        within = moments[j[a], j[b]] / noise[i[a]] - 2 * drift[a] * drift[b]
        return (i[a] == i[b]) * within + inverse[j[a], i[b]] * inverse[j[b], i[a]]


def maximise_likelihood(paths: Paths, covariances: Array, counts: Array) -> Refit:
    """Refit the paths, starting from their values.

    The standard errors allow for covariances among the exogenous variables, on which the
    estimates do not depend.
    """
    fit, values = Refit.starting_at(paths, counts), paths.values()
    for vertices, own, members in tied_vertices(paths, covariances, counts):
        values[own], converged = minimise(members, values[own])
        fit.converged = fit.converged and converged
        _add_errors(fit, vertices, members, values[own])
    fit.coef = paths.matrices(values)
    return fit


def tied_vertices(
    paths: Paths, covariances: Array, counts: Array
) -> Iterator[tuple[Array, Array, list[TiedVertices]]]:
    """The separate problems: vertices that share parameters, the numbers of those, and the data."""
    k, i, j = np.nonzero(paths.numbers >= 0)
    parameter, used, size = paths.numbers[k, i, j], counts[k] > 0, len(counts)
    starts = np.searchsorted(k, np.arange(size + 1))
    blocks = components(size + parameter.max(initial=-1) + 1, k[used], size + parameter[used])
    for _, vertices in groups(blocks[:size]):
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
        yield vertices, own, members


def minimise(members: list[TiedVertices], start: Array) -> tuple[Array, bool]:
    """The estimates, and whether they converged."""
    if len(start) > MOST_DENSE:
        start, converged = _minimise(members, start, is_dense=False)
        if converged:  # conjugate gradients can stall on collinear variables
            return start, True
    return _minimise(members, start, is_dense=True)


def noise_covariance(coef: Array, covariances: Array, pairs: Array) -> Array:
    """The best Psi for these paths, if only these pairs of exogenous variables are correlated."""
    matrices = np.eye(coef.shape[-1]) - coef
    noise = np.einsum("kij,kij->ki", matrices @ covariances, matrices)
    return np.where(pairs, covariances, noise[:, :, None] * np.eye(noise.shape[-1]))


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
    return not _invert_information([group], paths[i, j]).unseen.nnz


def _require_room(n_entries: float, n_paths: int) -> None:
    advice = "Raise alpha, or allow fewer paths."
    require_memory(64.0 * n_entries, f"a refit of {n_paths:,} paths", advice)


def _pairs(members: list[TiedVertices]) -> tuple[Array, Array]:
    """The parameters' numbers in the pairs of all members. Shared ones recur, and add up."""
    first, second = (np.concatenate([g.numbers[g.pairs[end]] for g in members]) for end in (0, 1))
    return first, second


def _dense(entries: Array, rows: Array, columns: Array, size: int) -> Array:
    return np.bincount(rows * size + columns, entries, size * size).reshape(size, size)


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


def _invert_information(members: list[TiedVertices], parameters: Array) -> Uncertainty:
    """From the expected information."""
    parts = []
    for group in members:
        matrix = group.residual_map(parameters)
        inverse, noise = np.linalg.inv(matrix), group.noise(matrix)
        psi = group.psi(matrix)
        drift = inverse[group.sources, group.targets]
        parts.append(group.size * group.curvature(inverse, inverse @ psi @ inverse.T, noise, drift))
    (rows, columns), units = _pairs(members), _units(members, parameters)
    information = np.concatenate(parts) * units[rows] * units[columns]
    blocks = np.zeros(len(parameters), int)
    if len(parameters) > MOST_DENSE:
        blocks = components(len(parameters), rows, columns)
    _require_room(np.square(np.bincount(blocks), dtype=float).sum(), len(parameters))
    inverses, order = [], []
    for _, entries in groups(blocks[rows]):
        numbers, i = np.unique(rows[entries], return_inverse=True)
        j = np.searchsorted(numbers, columns[entries])
        inverses.append(_invert(_dense(information[entries], i, j, len(numbers)), units[numbers]))
        order.append(numbers)
    if len(inverses) <= 1:
        return inverses[0] if inverses else Uncertainty(*[sparse.csr_array((0, 0))] * 2)
    joined = Uncertainty(*(sparse.block_diag(part, "csr") for part in zip(*inverses, strict=True)))
    return joined.of(np.argsort(np.concatenate(order)))


def _invert(information: Array, units: Array) -> Uncertainty:
    """``information`` is that of the parameters over their ``units``, with a diagonal near 1."""
    scale = np.outer(units, units)
    factor, failed = lapack.dpotrf(information)
    if not failed:
        upper = np.triu(lapack.dpotri(factor, overwrite_c=True)[0])
        # The product of these norms bounds the condition number.
        if upper.trace() * max(np.linalg.norm(information, 1), 1.0) * NO_INFORMATION < 1:
            covariance = (upper + np.triu(upper, 1).T) * scale
            return Uncertainty(sparse.csr_array(covariance), sparse.csr_array(scale.shape))
    values, vectors = np.linalg.eigh(information)
    seen = values > NO_INFORMATION * values.max(initial=1.0)
    roots = vectors[:, seen] / np.sqrt(values[seen]), vectors[:, ~seen]
    return Uncertainty(*(sparse.csr_array(root @ root.T * scale) for root in roots))


def _add_errors(
    fit: Refit, vertices: Array, members: list[TiedVertices], parameters: Array
) -> None:
    whole = _invert_information(members, parameters)
    fit.identified = fit.identified and not whole.unseen.nnz
    for vertex, group in zip(vertices.tolist(), members, strict=True):
        i, j, matrix = group.targets, group.sources, group.residual_map(parameters)
        is_whole = np.array_equal(group.numbers, np.arange(len(parameters)))
        fit.uncertainty[vertex] = own = whole if is_whole else whole.of(group.numbers)
        noise = group.noise(matrix)
        fit.psi[vertex] = psi = group.psi(matrix)
        fit.psi_error[vertex] = np.sqrt((np.outer(noise, noise) + psi**2) / group.size)
        fit.coef_error[vertex, i, j] = own.errors()
        # A noise variance moves with the paths into its variable only if they lie on a loop.
        pull = 2 * noise[i] * np.linalg.inv(matrix)[j, i]
        slopes = sparse.csr_array((pull, (i, np.arange(len(i)))), (len(matrix), len(i)))
        variances = own.errors(slopes) ** 2 + 2 * noise**2 / group.size
        np.fill_diagonal(fit.psi_error[vertex], np.sqrt(variances))
