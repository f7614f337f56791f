"""The prox of Euclidean link norms with the fused coupling on a complete graph.

For one link, with a value z_k of p entries at each vertex, the problem is to minimise

    sum(a_k |z_k|^2 / 2 - r_k . z_k + t_k |z_k|) + sum(w_e |z_i - z_j|).

Its dual has a flow in a ball on each edge and at each vertex. Arrays are in tiles of shape
(K, p, lanes), with a link in each lane, so that the inner loops vectorise.

With p = 1 and equal weights there is no need for flows. The vertices above any level form a minimum
cut, and on a complete graph that is found by sorting.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, subroutine

FAST = {"contract", "nsz", "nnan"}


@subroutine
def _best_cut(gains: Array, members: Array, first: int, end: int, weight: float) -> int:
    """Sort a run of members by falling gain; return how many gain most by parting from the rest."""
    count = end - first
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:  # Shell's sort, which is quick on the nearly sorted runs of later cuts
        for i in range(first + gap, end):
            gain, member, j = gains[i], members[i], i
            while j >= first + gap and gains[j - gap] < gain:
                gains[j], members[j] = gains[j - gap], members[j - gap]
                j -= gap
            gains[j], members[j] = gain, member
        gap //= 3
    total, most, best = 0.0, 0.0, 0
    for m in range(1, count + 1):
        total += gains[first + m - 1]
        if total - weight * m * (count - m) > most:
            most, best = total - weight * m * (count - m), m
    return best


@jit
def solve_by_cuts(rhs: Array, stiffness: Array, limits: Array, weight: float) -> Array:
    """The exact z for links of one entry. ``rhs`` and ``limits`` have shape (links, K)."""
    count = rhs.shape[1]
    z, force, gains = np.zeros(rhs.shape), np.empty(count), np.empty(count)
    members, runs = np.empty(count, np.int64), np.empty((count + 1, 2), np.int64)
    for link in range(len(rhs)):
        for side in range(2):
            sign, greatest = 1.0 - 2.0 * side, 0.0
            for k in range(count):
                members[k] = k
                gains[k] = force[k] = sign * rhs[link, k] - limits[link, k]
                greatest = max(greatest, gains[k])
            above = _best_cut(gains, members, 0, count, weight) if greatest > 0 else 0
            for i in range(above):
                force[members[i]] -= weight * (count - above)
            runs[0, 0], runs[0, 1], pending = 0, above, min(above, 1)
            while pending:
                pending -= 1
                first, end, total, mass = runs[pending, 0], runs[pending, 1], 0.0, 0.0
                for i in range(first, end):
                    total += force[members[i]]
                    mass += stiffness[members[i]]
                greatest = 0.0
                for i in range(first, end):
                    gains[i] = force[members[i]] - stiffness[members[i]] * (total / mass)
                    greatest = max(greatest, abs(gains[i]))
                may_part = 2 * greatest > weight * (end - first)
                cut = first + (_best_cut(gains, members, first, end, weight) if may_part else 0)
                if not first < cut < end:
                    for i in range(first, end):
                        z[link, members[i]] = sign * total / mass
                    continue
                for i in range(first, end):
                    force[members[i]] += weight * (cut - end if i < cut else cut - first)
                runs[pending, 0], runs[pending, 1] = first, cut
                runs[pending + 1, 0], runs[pending + 1, 1] = cut, end
                pending += 2
    return z


@jit(fastmath=FAST)
def exchange_flows(
    z: Array,
    flows: Array,
    own: Array,
    limits: Array,
    stiffness: Array,
    edges: Array,
    weights: Array,
    relaxation: float,
) -> None:
    """One sweep of ascent on each flow in turn, which moves z in place.

    ``flows`` (edges, p, lanes) are in units of the edges' weights, and ``own`` has z's shape.
    """
    size, lanes = z.shape[1], z.shape[2]
    steps, parts = np.empty((size, lanes), flows.dtype), np.empty(lanes, flows.dtype)
    real = flows.dtype.type
    one = real(1.0)
    for e in range(len(edges)):
        i, j = np.uintp(edges[e, 0]), np.uintp(edges[e, 1])
        to_head, to_tail = weights[e] / stiffness[i], weights[e] / stiffness[j]
        length = relaxation / (to_head + to_tail)
        for w in range(lanes):
            parts[w] = 0.0
        for c in range(size):
            for w in range(lanes):
                steps[c, w] = flows[e, c, w] + real(length * (z[i, c, w] - z[j, c, w]))
                parts[w] += steps[c, w] * steps[c, w]
        for w in range(lanes):
            parts[w] = one / np.sqrt(max(parts[w], one))
        for c in range(size):
            head, tail, held = z[i, c], z[j, c], flows[e, c]
            for w in range(lanes):
                new = steps[c, w] * parts[w]
                change = np.float64(new) - np.float64(held[w])
                held[w] = new
                head[w] -= to_head * change
                tail[w] += to_tail * change
    wanted, shares = np.empty((size, lanes)), np.empty(lanes)
    for k in range(len(z)):
        for w in range(lanes):
            shares[w] = 1e-300
        for c in range(size):
            for w in range(lanes):
                flow = wanted[c, w] = own[k, c, w] + stiffness[k] * z[k, c, w]
                shares[w] += flow * flow
        for w in range(lanes):
            shares[w] = min(limits[k, w] / np.sqrt(shares[w]), 1.0)
        for c in range(size):
            for w in range(lanes):
                own[k, c, w] = wanted[c, w] * shares[w]
                z[k, c, w] = wanted[c, w] * (1.0 - shares[w]) / stiffness[k]


@jit(fastmath=FAST)
def total_variation(z: Array, edges: Array, weights: Array) -> Array:
    """``sum(w_e |z_i - z_j|)`` for each lane."""
    totals, squares = np.zeros(z.shape[2]), np.zeros(z.shape[2])
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        for c in range(z.shape[1]):
            for w in range(z.shape[2]):
                squares[w] += (z[i, c, w] - z[j, c, w]) * (z[i, c, w] - z[j, c, w])
        for w in range(z.shape[2]):
            totals[w] += weights[e] * np.sqrt(squares[w])
            squares[w] = 0.0
    return totals


@jit(fastmath=FAST)
def joined_edges(z: Array, flows: Array, edges: Array, full: float, near: Array) -> Array:
    """(edges, lanes): where a flow's square is below ``full``, or a difference's below ``near``."""
    joined, squares = np.empty((len(edges), z.shape[2]), np.bool_), np.zeros((2, z.shape[2]))
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        for c in range(z.shape[1]):
            for w in range(z.shape[2]):
                squares[0, w] += flows[e, c, w] * flows[e, c, w]
                squares[1, w] += (z[i, c, w] - z[j, c, w]) * (z[i, c, w] - z[j, c, w])
        for w in range(z.shape[2]):
            joined[e, w] = (squares[0, w] < full) | (squares[1, w] <= near[w])
            squares[0, w] = squares[1, w] = 0.0
    return joined


def exchange_flows_numpy(
    z: Array,
    flows: Array,
    own: Array,
    limits: Array,
    stiffness: Array,
    edges: Array,
    weights: Array,
    relaxation: float,
) -> None:
    for flow, (i, j), weight in zip(flows, edges, weights, strict=True):
        to_head, to_tail = weight / stiffness[[i, j]]
        wanted = flow + relaxation * (z[i] - z[j]) / (to_head + to_tail)
        before = flow.astype(float)
        flow[:] = wanted / np.linalg.norm(wanted, axis=0).clip(1.0)
        z[i] -= to_head * (flow - before)
        z[j] += to_tail * (flow - before)
    wanted = own + stiffness[:, None, None] * z
    own[:] = wanted * (limits / np.linalg.norm(wanted, axis=1).clip(1e-150)).clip(max=1.0)[:, None]
    z[:] = (wanted - own) / stiffness[:, None, None]
