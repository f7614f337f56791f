"""The exact fused lasso along a chain of vertices."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, subroutine


@jit(unroll=False)
def solve_chain(
    rhs: Array, stiffness: Array, weights: Array, fusion: Array, thresholds: Array
) -> Array:
    """For each column j, the z that minimises

        sum(stiffness * z**2 / 2 - rhs * z + thresholds[j] * |z|)
            + fusion[j] * sum(weights[k] * |z[k + 1] - z[k]|).

    ``weights`` has one entry per row, and the last is 0. Where z is positive the threshold only
    lowers rhs, and where it is negative it raises rhs. Level sets of the solution do not depend
    on each other, so each sign comes from a problem without the threshold.
    """
    n = rhs.shape[0]
    out = np.zeros(rhs.shape)
    a, b, w, z = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    knots, bounds = np.empty((2 * n + 1, 3)), np.empty((n, 2))
    for j in range(rhs.shape[1]):
        for sign in (1.0, -1.0):
            # No z is positive if the edges can carry every excess in b to a vertex that has room.
            positive, carried, total, extent = False, 0.0, 0.0, 0.0
            for k in range(n):
                b[k] = sign * rhs[k, j] - thresholds[j]
                capacity = fusion[j] * weights[k]
                carried = max(carried + b[k], -capacity)
                positive |= carried > capacity
            if not positive and thresholds[j] > 0.0:
                continue
            for k in range(n):
                a[k] = stiffness[k, j]
                total += a[k]
                extent = max(extent, abs(b[k]) / a[k])
            for k in range(n):  # no edge carries more than this, and more would cost digits
                w[k] = min(fusion[j] * weights[k], 2.0 * total * extent)
            _total_variation(z, a, b, w, knots, bounds)
            for k in range(n):
                if z[k] > 0.0 or thresholds[j] == 0.0:
                    out[k, j] = sign * z[k]
            if thresholds[j] == 0.0:
                break
    return out


@subroutine
def _total_variation(z: Array, a: Array, b: Array, w: Array, knots: Array, bounds: Array) -> None:
    """Minimise ``sum(a z^2 / 2 - b z + w |diff z|)`` by Johnson's dynamic program (2013).

    The derivative of the best cost so far is piecewise linear. ``knots[left:right]`` holds its
    break points, with the changes of slope and of offset there. Each edge clips it at +-w.
    """
    n = len(z)
    left = right = n
    previous = 0.0
    for k in range(n):
        slope, offset = a[k], -b[k] - previous
        while left < right and slope * knots[left, 0] + offset < -w[k]:
            slope = max(slope + knots[left, 1], a[k])
            offset += knots[left, 2]
            left += 1
        high_slope, high_offset = a[k], -b[k] + previous
        while left < right and high_slope * knots[right - 1, 0] + high_offset > w[k]:
            right -= 1
            high_slope = max(high_slope - knots[right, 1], a[k])
            high_offset -= knots[right, 2]
        low, high = (-w[k] - offset) / slope, (w[k] - high_offset) / high_slope
        bounds[k, 0], bounds[k, 1] = low, high
        left -= 1
        knots[left, 0], knots[left, 1], knots[left, 2] = low, slope, offset + w[k]
        knots[right, 0], knots[right, 1], knots[right, 2] = high, -high_slope, w[k] - high_offset
        right += 1
        previous = w[k]
    z[n - 1] = bounds[n - 1, 0]
    for k in range(n - 2, -1, -1):
        z[k] = min(max(z[k + 1], bounds[k, 0]), bounds[k, 1])
