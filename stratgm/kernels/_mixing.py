"""The passes over the solver's whole state, each fused into one loop.

The state u is the prox input scaled by ``root_rho[row] * root_scale[column]``, so that plain
inner products measure it in the objective's own units.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit

CHUNK = 1024  # entries of the state that stay in the first-level cache across the history


@jit(unroll=False)
def rescale(a: Array, rows: Array, columns: Array) -> Array:
    """``a * rows[:, None] * columns``."""
    out = np.empty(a.shape)
    for k in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[k, j] = a[k, j] * rows[k] * columns[j]
    return out


@jit(unroll=False)
def add_rescaled(out: Array, a: Array, rows: Array, columns: Array) -> None:
    for k in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[k, j] += a[k, j] * rows[k] * columns[j]


@jit(unroll=False)
def balanced_step(v: Array, step: Array, gradient: Array, balance: Array) -> Array:
    """``v * balance - step[:, None] * gradient / balance``."""
    out, inverse = np.empty(v.shape), np.empty(len(balance))
    for j in range(len(balance)):
        inverse[j] = 1.0 / balance[j]
    for k in range(v.shape[0]):
        for j in range(v.shape[1]):
            out[k, j] = v[k, j] * balance[j] - step[k] * gradient[k, j] * inverse[j]
    return out


@jit(unroll=False)
def add_reflection(out: Array, p: Array, u: Array, root_rho: Array, root_scale: Array) -> None:
    """Add the reflection ``2 p - v`` of the prox input v, times the ties."""
    for k in range(p.shape[0]):
        for j in range(p.shape[1]):
            root = root_rho[k] * root_scale[j]
            out[k, j] += root * (2.0 * root * p[k, j] - u[k, j])


@jit(unroll=False)
def disagreement(target: Array, p: Array, rows: Array, columns: Array) -> Array:
    """``(target - p) * rows[:, None] * columns`` in single precision."""
    out = np.empty(p.shape, np.float32)
    for k in range(p.shape[0]):
        for j in range(p.shape[1]):
            out[k, j] = rows[k] * columns[j] * (target[k, j] - p[k, j])
    return out


@jit(fastmath=True, unroll=False)
def dual_product(p: Array, u: Array, root_rho: Array, root_scale: Array, f: Array) -> float:
    """The inner product of f with the dual part of u."""
    total = 0.0
    for k in range(p.shape[0]):
        for j in range(p.shape[1]):
            total += (u[k, j] - root_rho[k] * root_scale[j] * p[k, j]) * f[k, j]
    return total


@jit(fastmath=True, unroll=False)
def record(
    u: Array, f: Array, relaxation: float, dg: Array, df: Array, slot: int, n: int, spare: int
) -> Array:
    """Complete row ``slot`` of the histories, and then keep f in row ``spare`` of ``df``.

    With g = u + relaxation * f, the rows hold changes of g and of f between iterations. Row
    ``slot`` comes with the last leap in ``dg`` and the last f in ``df``. Returns the products of
    the first n rows of ``df`` with f and with the new row, then ``|f|^2``, ``|u|^2`` and the new
    ``|dg|^2``. With n = 0 there is no earlier iteration.
    """
    out = np.zeros(2 * n + 3)
    for start in range(0, len(u), CHUNK):
        stop = min(start + CHUNK, len(u))
        uc, fc = u[start:stop], f[start:stop]
        new_g, new_f = dg[slot, start:stop], df[slot, start:stop]
        ff, uu, gg = 0.0, 0.0, 0.0
        for i in range(len(uc)):
            ff += np.float64(fc[i]) * np.float64(fc[i])
            uu += uc[i] * uc[i]
        if n:
            for i in range(len(uc)):
                change = new_g[i] + relaxation * fc[i]
                gg += change * change
                new_g[i] = change
                new_f[i] = fc[i] - new_f[i]
        out[2 * n] += ff
        out[2 * n + 1] += uu
        out[2 * n + 2] += gg
        for row in range(n):
            old = df[row, start:stop]
            with_f, with_new = 0.0, 0.0
            for i in range(len(uc)):
                entry = np.float64(old[i])
                with_f += entry * np.float64(fc[i])
                with_new += entry * np.float64(new_f[i])
            out[row] += with_f
            out[n + row] += with_new
        kept = df[spare, start:stop]
        for i in range(len(uc)):
            kept[i] = fc[i]
    return out


@jit(fastmath=True, unroll=False)
def extrapolate(
    u: Array, f: Array, unit: float, relaxation: float, dg: Array, gamma: Array, slot: int
) -> float:
    """Add ``unit * (relaxation * f - gamma @ dg)`` to u, and return that step's squared length.

    Row ``slot`` of ``dg`` is left holding the leap, ``-gamma @ dg``.
    """
    length = 0.0
    leap = np.empty(CHUNK)
    for start in range(0, len(u), CHUNK):
        stop = min(start + CHUNK, len(u))
        uc, fc, new_g = u[start:stop], f[start:stop], dg[slot, start:stop]
        for i in range(len(uc)):
            leap[i] = 0.0
        for row in range(len(gamma)):
            old, weight = dg[row, start:stop], gamma[row]
            for i in range(len(uc)):
                leap[i] -= weight * old[i]
        for i in range(len(uc)):
            step = unit * (relaxation * fc[i] + leap[i])
            uc[i] += step
            length += step * step
            new_g[i] = leap[i]
    return length


@jit(fastmath=True, unroll=False)
def movement(p: Array, u: Array, root_rho: Array, root_scale: Array, anchors: Array) -> Array:
    """Each row's squared movement of the primal and of the dual part of u, and its ``|u|^2``.

    ``anchors`` (2, rows, columns) holds the two parts as they were, and gets them as they are.
    """
    out = np.empty((3, p.shape[0]))
    for k in range(p.shape[0]):
        primal_moved, dual_moved, size = 0.0, 0.0, 0.0
        old_primal, old_dual = anchors[0, k], anchors[1, k]
        for j in range(p.shape[1]):
            primal = root_rho[k] * root_scale[j] * p[k, j]
            dual = u[k, j] - primal
            primal_moved += (primal - old_primal[j]) ** 2
            dual_moved += (dual - old_dual[j]) ** 2
            size += u[k, j] * u[k, j]
            old_primal[j], old_dual[j] = primal, dual
        out[0, k], out[1, k], out[2, k] = primal_moved, dual_moved, size
    return out
