"""The prox of the Huber and quantile losses of a linear predictor.

Both losses of a residual r are ``max(u r - width / 2 * (u - anchor)^2)`` over ``low <= u <= high``,
with the maximum at ``u = clip(anchor + r / width)``. Huber's has anchor 0 and width 1. The prox
is then piecewise quadratic, and Newton's method with an exact line search ends on its minimiser.

The quantile loss has width 0. The method of multipliers reaches it through such problems, each
anchored at the last u. Every one of them is the exact quantile prox for targets that have moved
by ``width * (u - anchor)``, which gives the stopping rule.
"""

import math

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, read_only, subroutine

NARROWING = 0.1
ROUNDING = 2e-15


def piecewise_prox(
    rows: tuple[Array, Array, Array, Array],
    bounds: tuple[float, float],
    v: Array,
    step: Array,
    metric: Array,
    x: Array,
    anchors: Array | None = None,
    movement: Array | None = None,
    accuracy: float = 0.0,
) -> None:
    """Move each row of x to the minimiser of ``step * sum(weight * loss) + |x - v|^2 / 2``.

    ``rows`` holds X (N, p), y (N,), the weights and the vertices' offsets. The quantile loss
    needs the ``anchors`` (N,), which are updated, and how far each v moved since the last call.
    """
    X, y, weight, offsets = rows
    data = read_only(X), read_only(y), read_only(weight), read_only(offsets, np.int64)
    inputs = map(read_only, (v, step, metric, step if movement is None else movement))
    p, longest = X.shape[1], int(np.diff(offsets).max(initial=0))
    scratch = np.empty((5, longest)), np.empty((p + 2, p))
    exact = anchors is not None
    state = x, np.zeros(len(y)) if anchors is None else anchors
    _prox(*data, *map(float, bounds), *inputs, float(accuracy), exact, *state, *scratch)


@subroutine
def _newton_direction(system: Array, metric: Array) -> None:
    """The first p rows hold a lower triangle H and row p holds g. Row p + 1 becomes -H^-1 g."""
    p = system.shape[1]
    for i in range(p):
        for j in range(i + 1):
            rest = system[i, j]
            for m in range(j):
                rest -= system[i, m] * system[j, m]
            if j < i:
                system[i, j] = rest / system[j, j]
            else:  # in exact arithmetic no pivot is below the metric
                system[i, i] = math.sqrt(max(rest, max(metric[i], 1e-14 * system[i, i])))
        rest = -system[p, i]
        for m in range(i):
            rest -= system[i, m] * system[p + 1, m]
        system[p + 1, i] = rest / system[i, i]
    for i in range(p - 1, -1, -1):
        for m in range(i + 1, p):
            system[p + 1, i] -= system[m, i] * system[p + 1, m]
        system[p + 1, i] /= system[i, i]


@subroutine
def _root(constant: float, linear: float, ramps: Array, count: int) -> float:
    """The zero in (0, 1] of ``constant + linear * t + sum(rate * (clip(t, on, off) - on))``.

    ``ramps`` has the rows on, off and rate. As in quickselect, each pivot settles a share of
    the ramps, so the cost is linear whatever their scales.
    """
    left, right = 0.0, 1.0
    while True:
        kept = 0
        for i in range(count):
            on, off, rate = ramps[0, i], ramps[1, i], ramps[2, i]
            if off <= left:
                constant += rate * (off - on)
            elif on <= left and off >= right:
                constant, linear = constant - rate * on, linear + rate
            elif on < right:
                ramps[0, kept], ramps[1, kept], ramps[2, kept] = on, off, rate
                kept += 1
        count = kept
        if count == 0:
            return min(max(-constant / linear, left), right)
        pivot = ramps[0, count // 2] if ramps[0, count // 2] > left else ramps[1, count // 2]
        value = constant + linear * pivot
        for i in range(count):
            value += ramps[2, i] * (min(max(pivot, ramps[0, i]), ramps[1, i]) - ramps[0, i])
        if value < 0:
            left = pivot
        else:
            right = pivot


@subroutine
def _minimise(
    X: Array,
    weight: Array,
    anchors: Array,
    low: float,
    high: float,
    width: float,
    step: float,
    v: Array,
    metric: Array,
    x: Array,
    size: float,
    work: Array,
    system: Array,
) -> None:
    """Newton's method for one vertex. ``work[3]`` holds the residuals and is kept up to date."""
    n, p = X.shape
    residual, change, gradient, direction = work[3], work[4], system[p], system[p + 1]
    for _ in range(500 + 20 * p):
        for j in range(p):
            for m in range(j):
                system[j, m] = 0.0
            system[j, j], gradient[j] = metric[j], metric[j] * (x[j] - v[j])
        for i in range(n):
            u = anchors[i] + residual[i] / width
            pull = step * weight[i] * min(max(u, low), high)
            for j in range(p):
                gradient[j] -= pull * X[i, j]
            if low <= u <= high:
                for j in range(p):
                    factor = step * weight[i] / width * X[i, j]
                    for m in range(j + 1):
                        system[j, m] += factor * X[i, m]
        _newton_direction(system, metric)
        slope = bend = largest = 0.0
        for j in range(p):
            slope += gradient[j] * direction[j]
            bend += metric[j] * direction[j] ** 2
        if not slope < 0:
            return

        count, crossed = 0, False
        for i in range(n):
            q = 0.0
            for j in range(p):
                q += X[i, j] * direction[j]
            change[i], largest = q, max(largest, abs(q))
            before, after = anchors[i] + residual[i] / width, anchors[i] + (residual[i] - q) / width
            if q != 0 and max(before, after) >= low and min(before, after) <= high:
                first, second = (before - low) * width / q, (before - high) * width / q
                work[0, count], work[1, count] = max(min(first, second), 0.0), max(first, second)
                work[2, count] = step * weight[i] * q * q / width
                crossed |= min(before, after) < low or max(before, after) > high
                count += 1
        t = _root(slope, bend, work, count) if crossed else 1.0
        for j in range(p):
            x[j] += t * direction[j]
        for i in range(n):
            residual[i] -= t * change[i]
        if not crossed or t * largest <= ROUNDING * min(size, 1e4 * width * (high - low)):
            return


@jit(_nrt=False)
def _prox(
    X: Array,
    y: Array,
    weight: Array,
    offsets: Array,
    low: float,
    high: float,
    v: Array,
    step: Array,
    metric: Array,
    movement: Array,
    accuracy: float,
    exact: bool,
    x: Array,
    anchors: Array,
    work: Array,
    system: Array,
) -> None:
    for k in range(len(v)):
        first, stop = offsets[k], offsets[k + 1]
        if first == stop or step[k] == 0:
            for j in range(X.shape[1]):
                x[k, j] = v[k, j]
            continue
        size = spread = total = 0.0
        for j in range(X.shape[1]):
            size += metric[j] * max(v[k, j] ** 2, x[k, j] ** 2)
        for i in range(first, stop):
            residual = y[i]
            for j in range(X.shape[1]):
                residual -= X[i, j] * x[k, j]
            work[3, i - first] = residual
            spread, total = spread + weight[i] * abs(residual), total + weight[i]
        spread, size = spread / total, math.sqrt(size)
        allowed = max(0.1 * accuracy * size, 1e-13 * (size + spread))

        # The multipliers settle at once if the width is far below the pull of a single row.
        scale = max(spread, 1e-3 * size)
        fine = 0.01 * min(step[k] * total, scale) / (stop - first)
        width = max(min(0.03 * movement[k], scale), fine) if exact else 1.0
        X_k, weight_k, anchors_k = X[first:stop], weight[first:stop], anchors[first:stop]
        while width > 0:
            _minimise(
                X_k, weight_k, anchors_k, low, high, width, step[k], v[k], metric, x[k],
                size + spread, work, system,
            )  # fmt: skip
            if not exact:
                break
            shift = 0.0
            for i in range(stop - first):
                u = min(max(anchors_k[i] + work[3, i] / width, low), high)
                shift, anchors_k[i] = max(shift, width * abs(u - anchors_k[i])), u
            if not shift > allowed:
                break
            width *= NARROWING
