"""The log-det prox of small matrices, by warm-started Jacobi sweeps on tiles.

With Q the previous call's eigenvectors (as rows), Q A Q^H = diag(d) + E is nearly diagonal. Let
r = sqrt(d^2 + 4 step) and x = (d + r) / 2. In this basis the prox is diag(x) + G, where

    G = f * E + (1 - f) * (G (diag(x) + G)^-1 G),    f_ij = (x_i + x_j) / (r_i + r_j),

and * is entrywise. The first term is the Daleckii-Krein derivative. We keep it and bound the
second, sweeping only until that bound meets the accuracy; most calls of a fit need no sweep.
Where an eigenvalue is clipped to 0 or ``upper`` the map has a kink. There E is swept down to the
accuracy and dropped, which keeps the result feasible.
"""

import numpy as np
from numpy.typing import NDArray

from stratgm.kernels._jit import jit, read_only, subroutine
from stratgm.kernels._lanes import (
    WIDTH,
    abs2,
    conj,
    copysign,
    empty_lanes,
    every,
    gather,
    load,
    real,
    scatter,
    splat,
    sqrt,
    store,
    tile_rows,
    where,
)
from stratgm.kernels._packing import Packing
from stratgm.kernels._tiles import multiply, read_tile, write_conjugate

_EPSILON = float(np.finfo(np.float64).eps)
# Its square is still a normal number, so a zero 2 x 2 block gets the identity rotation.
_TINY = 1e-150
# Jacobi converges quadratically; this is a safeguard, several times what any input needs.
_MAX_SWEEPS = 40
# Rounding slowly spoils the orthogonality of a basis, so it is rebuilt after this many sweeps.
_MAX_AGE = 64
# Bound on ||x^-1/2 G x^-1/2||_F^2. It keeps every eigenvalue within 40% of its x, so positive.
_MAX_DISTORTION = 0.15


class JacobiProx:
    """The prox of some rows of a batch. It remembers their eigenvectors."""

    def __init__(self, packing: Packing) -> None:
        self._packing = packing
        self._bases = empty_lanes(0, packing.is_complex)
        self._ages = np.empty(0, dtype=np.int32)

    def __call__(
        self,
        A: NDArray,
        step: NDArray,
        members: NDArray,
        upper: float,
        accuracy: float,
        X: NDArray,
        ends: NDArray,
    ) -> None:
        """Write the prox to X[members], and A's extreme eigenvalues to ends[members].

        With ``accuracy=0`` these eigenvalues are exact to rounding.
        """
        n, is_complex = self._packing.n, self._packing.is_complex
        n_tiles = -(-len(members) // WIDTH)
        # Any orthogonal basis is a valid start, so a change of members costs only sweeps.
        if len(self._ages) != n_tiles:
            self._bases = empty_lanes(n_tiles * n * n, is_complex)
            self._ages = np.full(n_tiles, _MAX_AGE, dtype=np.int32)
        _prox_tiles(
            read_only(A),
            read_only(step)[:, None],
            read_only(members, np.intp),
            n,
            float(upper),
            float(accuracy),
            self._bases.reshape(n_tiles, n * n, *self._bases.shape[1:]),
            self._ages,
            empty_lanes(n * n, is_complex),
            empty_lanes(n * n, is_complex),
            empty_lanes(4 * n),
            X,
            ends,
        )


@subroutine
def _sweep(M: NDArray, Q: NDArray, n: int, sines: NDArray, cosines: NDArray) -> None:
    """Annihilate each entry of M's upper triangle once, and rotate the rows of Q alike.

    Rounds alternate between the pairs (0, 1), (2, 3), ... and (1, 2), (3, 4), ... Each rotation
    also swaps its pair, so all pairs meet in n rounds. The rotations of a round are independent,
    which hides the latency of their square roots.
    """
    for turn in range(n):
        first = turn & 1
        for p in range(first, n - 1, 2):
            at = p * n + p
            top, corner, bottom = real(load(M, at)), load(M, at + 1), real(load(M, at + n + 1))
            half_gap = 0.5 * (bottom - top)
            # Without the margin, noise would turn equal eigenvalues by 45 degrees for ever.
            half_gap += copysign(copysign(top, 1.0) * _EPSILON + _TINY, half_gap)
            square = abs2(corner)
            radius = copysign(sqrt(abs2(half_gap) + square), half_gap)
            adjacent = half_gap + radius
            scale = copysign(1.0, half_gap) / sqrt(abs2(adjacent) + square)
            shift = (square * scale) * (2.0 * radius * scale)  # square / adjacent
            store(cosines, p, adjacent * scale)
            store(sines, p, corner * scale)
            store(M, at, bottom + shift)
            store(M, at + 1, 0.0)
            store(M, at + n + 1, top - shift)
        for p in range(first, n - 1, 2):
            c, s = load(cosines, p), load(sines, p)
            for at in range(p * n, p * n + n):
                u, v = load(Q, at), load(Q, at + n)
                store(Q, at, c * v + conj(s) * u)
                store(Q, at + n, c * u - s * v)
            for q in range(p + 2, n - 1, 2):
                at = p * n + q
                u, v = load(M, at), load(M, at + n)
                top_left, bottom_left = c * v + conj(s) * u, c * u - s * v
                u, v = load(M, at + 1), load(M, at + n + 1)
                top_right, bottom_right = c * v + conj(s) * u, c * u - s * v
                cq, sq = load(cosines, q), load(sines, q)
                store(M, at, cq * top_right + sq * top_left)
                store(M, at + 1, cq * top_left - conj(sq) * top_right)
                store(M, at + n, cq * bottom_right + sq * bottom_left)
                store(M, at + n + 1, cq * bottom_left - conj(sq) * bottom_right)
            if first:  # Row 0 has no partner in this round.
                u, v = load(M, p), load(M, p + 1)
                store(M, p, c * v + s * u)
                store(M, p + 1, c * u - conj(s) * v)
            if (n - first) & 1:  # Nor has the last column.
                at = p * n + n - 1
                u, v = load(M, at), load(M, at + n)
                store(M, at, c * v + conj(s) * u)
                store(M, at + n, c * u - s * v)


@subroutine
def _expand(
    M: NDArray,
    n: int,
    step: NDArray,
    rows: tuple,
    upper: float,
    accuracy: float,
    F: NDArray,
    scalars: NDArray,
    ends: NDArray,
) -> bool:
    """Set F to the conjugate of the prox of M, to first order. Tell whether that is enough."""
    # Four vectors of length n share `scalars`; sums_i = sum_k |G_ik|^2 / x_k.
    roots, reciprocals, sums = n, 2 * n, 3 * n
    t = gather(step, rows, 0, 0.0)
    least = greatest = real(load(M, 0))
    size_of_d = size_of_x = peak = splat(0.0)
    for i in range(n):
        d = real(load(M, i * n + i))
        r = sqrt(abs2(d) + 4.0 * t)
        x = 0.5 * (copysign(d, 1.0) + r)
        x = where(d < 0.0, t / (x + _TINY), x)
        clipped = where(upper < x, upper, x)
        store(scalars, i, x)
        store(scalars, roots + i, r)
        store(scalars, reciprocals + i, 1.0 / x)
        store(scalars, sums + i, 0.0)
        store(F, i * n + i, clipped)
        least, greatest = where(least < d, least, d), where(d < greatest, greatest, d)
        peak = where(x < peak, peak, x)
        size_of_d += abs2(d)
        size_of_x += abs2(clipped)
    scatter(ends, rows, 0, least)
    scatter(ends, rows, 1, greatest)

    size_of_e = distortion = total = damped = splat(0.0)
    for i in range(n):
        x, r = load(scalars, i), load(scalars, roots + i)
        reciprocal, row_sum = load(scalars, reciprocals + i), load(scalars, sums + i)
        for j in range(i + 1, n):
            entry = load(M, i * n + j)
            size_of_e += abs2(entry)
            entry = entry * ((x + load(scalars, j)) / (r + load(scalars, roots + j)))
            store(F, i * n + j, conj(entry))
            store(F, j * n + i, entry)
            square = abs2(entry)
            row_sum += square * load(scalars, reciprocals + j)
            store(scalars, sums + j, load(scalars, sums + j) + square * reciprocal)
        distortion += row_sum * reciprocal
        total += row_sum
        damped += row_sum * abs2(1.0 - x / r)

    # Entry (i, j) of the second-order term is at most (1 - f_ij) sqrt(sums_i sums_j), and
    # 1 - f_ij <= max(1 - x_i / r_i, 1 - x_j / r_j). Its squared norm is so at most
    # 2 damped total; a factor of 3 covers the higher orders. NaN fails every comparison.
    allowed = accuracy * accuracy * size_of_x
    tame = distortion < _MAX_DISTORTION
    smooth = tame & (6.0 * damped * total < allowed) & (peak + peak * sqrt(distortion) < upper)
    if every(smooth):
        return True
    singular = (t <= 0.0) & (least <= 0.0)
    droppable = (2.0 * size_of_e < allowed) & (tame | singular)
    floor = _EPSILON * _EPSILON * size_of_d
    diagonal = where(floor < size_of_e, 1.0, 0.0) < 0.5  # also where a NaN leaves nothing to do
    if not every(smooth | droppable | diagonal):
        return False
    poison = 0.0 * (size_of_d + size_of_e)  # Dropping E must not hide a NaN.
    for i in range(n):
        for j in range(n):
            entry = load(F, i * n + j)
            store(F, i * n + j, entry + poison if i == j else where(smooth, entry, 0.0))
    return True


@jit(_nrt=False, unroll=False)
def _prox_tiles(
    A: NDArray,
    step: NDArray,
    members: NDArray,
    n: int,
    upper: float,
    accuracy: float,
    bases: NDArray,
    ages: NDArray,
    M: NDArray,
    F: NDArray,
    scalars: NDArray,
    X: NDArray,
    ends: NDArray,
) -> None:
    plain, transposed = (n, np.intp(1)), (np.intp(1), n)
    half, full = True, False
    for tile in range(len(ages)):
        rows = tile_rows(members, tile)
        Q = bases[tile]
        read_tile(A, rows, n, M)
        if ages[tile] < _MAX_AGE:
            multiply(Q, plain, M, plain, n, full, F)
            multiply(F, plain, Q, plain, n, half, M)
        else:
            ages[tile] = 0
            for at in range(n * n):
                store(Q, at, 0.0)
            for i in range(n):
                store(Q, i * n + i, 1.0)

        limit = ages[tile] + _MAX_SWEEPS
        while not _expand(M, n, step, rows, upper, accuracy, F, scalars, ends):
            if ages[tile] == limit:
                break
            _sweep(M, Q, n, F, scalars)
            ages[tile] += 1

        multiply(Q, transposed, F, plain, n, full, M)
        multiply(M, plain, Q, transposed, n, half, F)
        # Raising the diagonal by the rounding error keeps X definite at any condition number.
        trace = splat(0.0)
        for i in range(n):
            entry = real(load(F, i * n + i))
            store(F, i * n + i, entry + entry * ((n + 4) * _EPSILON))
            trace += entry
        write_conjugate(F, n, X, rows)
        if not every(trace < np.inf):  # Input that is not finite must not spoil the next call.
            ages[tile] = _MAX_AGE
