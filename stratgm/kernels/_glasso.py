"""Block coordinate ascent on the dual of the graphical lasso, for one class or a few coupled ones.

The dual variable is the fitted covariance W. Its best row j, given the others, is ``-W x / t``,
where the precision's row has t on the diagonal and x beside it, and minimises

    weight * (s_jj t - log t + 2 s'x + x'W x / t) + the penalties on t, and twice those on x

(Friedman, Hastie and Tibshirani 2008; here summed over the classes). That is solved on a working
set of links, whose block of W fits in the cache. One product with W then gives the whole row and
shows which links must join. A row with a links costs about ``a n``.

A call updates a panel of adjacent rows, so that S is never unpacked whole.
"""

from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._class_prox import ClassTerms, class_prox, class_prox_numpy
from stratgm.kernels._jit import jit, subroutine

MOST_PASSES = 200  # of coordinate descent over a working set
MOST_ROUNDS = 40  # of growing it
MOST_LINKS = 2048  # in a working set
FEWEST_JOINING = 12
# Writing W by columns is slow, so this many are written at one time.
STRIP = 16

_FASTMATH = {"reassoc", "contract", "nsz"}


class Rows(NamedTuple):
    """The links of a panel of rows of the precisions, as in a CSR matrix."""

    starts: Array  # (rows + 1,)
    columns: Array  # (links,)
    values: Array  # (K, links)


def workspace(count: int, n: int) -> tuple[Array, Array, Array]:
    """The last arguments of `update_rows`, for ``count`` classes."""
    most = min(n, MOST_LINKS)
    return np.empty((6, count, max(n, 5))), np.empty((3, n), np.intp), np.empty(count * most**2)


@jit(fastmath=_FASTMATH, _nrt=False)
def update_rows(
    W: Array,
    diagonal: Array,
    first: int,
    S: Array,
    thresholds: Array,
    weights: Array,
    terms: ClassTerms | None,
    old: Rows,
    new: Rows,
    accuracy: float,
    relaxation: float,
    budget: float,
    numbers: Array,
    indices: Array,
    gram: Array,
) -> tuple[float, float, float]:
    """Update the rows from ``first`` on of W (K, n, n) and of the precisions' diagonal (K, n).

    S and the thresholds are panels of shape (K, rows, n); the latter may have one class for all.
    Without ``terms`` there is one class and no ridge. The descent starts from ``old``, ends when a
    pass gains less than ``accuracy``, and is written to ``new``. The rest is from `workspace`.

    Returns about how much the dual rose, the precisions' squared change in the same units, and the
    multiplications spent. The rise is NaN if W would not stay positive definite, or those exceed
    the budget.
    """
    count, n = diagonal.shape
    members, order, joining = indices[0], indices[1], indices[2]
    x, slopes, limits, row, excess = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4, 0]
    rise, change, work, unwritten = 0.0, 0.0, 0.0, first
    for r in range(S.shape[1]):
        j, size = first + r, 0
        for at in range(old.starts[r], old.starts[r + 1]):
            members[size] = old.columns[at]
            for k in range(count):
                x[k, size] = old.values[k, at]
            size += 1
        for _ in range(MOST_ROUNDS):
            if count * size * size > len(gram):
                return np.nan, change, work
            for k in range(count):
                for a in range(size):
                    i = members[a]
                    source, block = W[k, i], gram[(k * size + a) * size :]
                    for pending in range(unwritten, j):
                        source[pending] = W[k, pending, i]
                    for b in range(size):
                        block[b] = source[np.uintp(members[b])]
                    slopes[k, a] = S[k, r, i]
                    limits[k, a] = thresholds[min(k, len(thresholds) - 1), r, i]
                    order[a] = a
            if terms is None:
                own = diagonal[0, j:], S[0, r, j], weights[0]
                passes = _lasso(gram, numbers, order[:size], *own, accuracy)
            else:
                owns = diagonal[:, j], S[:, r, j], weights
                passes = _joint_lasso(gram, numbers, order[:size], *owns, terms, accuracy)
            work += count * size * (size * (passes + 4.0) + n)
            if passes < 0 or work > budget:
                return np.nan, change, work

            for i in range(n):
                excess[i] = 0.0
            for k in range(count):
                fitted, weight = row[k], weights[k]
                _combine(fitted, W[k], members, x[k], size, -1 / diagonal[k, j])
                sample, limit = S[k, r], thresholds[min(k, len(thresholds) - 1), r]
                for i in range(n):
                    over = max(weight * abs(fitted[i] - sample[i]) - limit[i], 0.0)
                    excess[i] += over * over * diagonal[k, i] * (diagonal[k, j] / weight)
            excess[j] = 0.0
            for a in range(size):
                excess[members[a]] = 0.0

            found = 0
            for i in range(n):
                if excess[i] > accuracy:
                    if terms is not None:
                        link = numbers[5]
                        for k in range(count):
                            link[k, 0] = weights[k] * (row[k, i] - S[k, r, i])
                            link[k, 1] = weights[k] / (diagonal[k, i] * diagonal[k, j])
                            link[k, 2] = thresholds[min(k, len(thresholds) - 1), r, i]
                            link[k, 3] = 0.0
                        class_prox(link, terms, False)
                        excess[i] = 0.0
                        for k in range(count):
                            excess[i] += link[k, 1] * link[k, 3] ** 2
                        if not excess[i] > accuracy:
                            continue
                    joining[found] = i
                    found += 1
            if not found:
                break
            # The worst join first, since a common factor makes every link seem needed at the start.
            for _ in range(min(found, max(FEWEST_JOINING, size))):
                worst = 0
                for c in range(1, found):
                    if excess[joining[c]] > excess[joining[worst]]:
                        worst = c
                members[size] = joining[worst]
                for k in range(count):
                    x[k, size] = 0.0
                size, found = size + 1, found - 1
                joining[worst] = joining[found]

        for k in range(count):
            fitted, target, t, variance, moved = row[k], W[k, j], diagonal[k, j], 1.0, 0.0
            for pending in range(unwritten, j):
                target[pending] = W[k, pending, j]
            for a in range(size):
                variance -= x[k, a] * fitted[members[a]]
                at = old.starts[r] + a
                step = x[k, a] - (old.values[k, at] if at < old.starts[r + 1] else 0.0)
                change += weights[k] * step * step * W[k, members[a], members[a]] * target[j]
            fitted[j] = target[j] = variance / t
            for i in range(n):
                step = fitted[i] - target[i]
                target[i] += relaxation * step
                moved += step * step * diagonal[k, i]
            rise += weights[k] * t * moved
            for pending in range(unwritten, j):
                W[k, pending, j] = target[pending]
        at = new.starts[r]
        for a in range(size):
            is_link = False
            for k in range(count):
                new.values[k, at] = x[k, a]
                is_link |= x[k, a] != 0
            new.columns[at] = members[a]
            at += is_link
        new.starts[r + 1] = at
        if j + 1 - unwritten == STRIP or r + 1 == S.shape[1]:
            for k in range(count):
                for i in range(n):
                    for pending in range(unwritten, j + 1):
                        W[k, i, pending] = W[k, pending, i]
            unwritten = j + 1
    return rise, change, work


@subroutine(fastmath=_FASTMATH)
def _combine(out: Array, W: Array, members: Array, x: Array, size: int, factor: float) -> None:
    """``factor * x @ W[members]``, four rows at a time."""
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(0, size, 4):
        b, c, d = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
        p, q, r, s = W[members[a]], W[members[b]], W[members[c]], W[members[d]]
        xp, xq = factor * x[a], factor * x[b] * (b > a)
        xr, xs = factor * x[c] * (c > b), factor * x[d] * (d > c)
        for i in range(len(out)):
            out[i] += xp * p[i] + xq * q[i] + xr * r[i] + xs * s[i]


@subroutine(fastmath=_FASTMATH)
def _shuffle(order: Array, state: int) -> int:
    """A fixed order is many times slower on variables that share a factor."""
    for a in range(1, len(order)):
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        b = (state * (a + 1)) >> 31
        order[a], order[b] = order[b], order[a]
    return state


@subroutine(fastmath=_FASTMATH)
def _lasso(
    gram: Array,
    numbers: Array,
    order: Array,
    t: Array,
    variance: float,
    weight: float,
    accuracy: float,
) -> int:
    """One class's row, which is a lasso in ``x / t``. Returns the passes, or -1 for no optimum."""
    x, sample, limits, slopes = numbers[0, 0], numbers[1, 0], numbers[2, 0], numbers[3, 0]
    inverses, size = numbers[4, 0], len(order)
    for a in range(size):
        x[a] /= t[0]
        limits[a] /= weight
        inverses[a] = 1 / gram[a * size + a]
    for a in range(size):
        block, slope = gram[a * size :], sample[a]
        for b in range(size):
            slope += block[b] * x[b]
        slopes[a] = slope
    passes, state = 0, size
    while passes < MOST_PASSES:
        passes, gain, state = passes + 1, 0.0, _shuffle(order, state)
        for turn in range(size):
            a = order[turn]
            block = gram[a * size :]
            pull = x[a] * block[a] - slopes[a]
            new = (pull - min(max(pull, -limits[a]), limits[a])) * inverses[a]
            change = new - x[a]
            if change != 0:
                x[a] = new
                gain += change * change * block[a]
                for b in range(size):
                    slopes[b] += change * block[b]
        if gain * weight * t[0] <= accuracy or passes == MOST_PASSES:
            residual = variance
            for a in range(size):
                residual -= x[a] * (slopes[a] - sample[a])
            if residual > 0:
                t[0] = 1 / residual
                for a in range(size):
                    x[a] *= t[0]
                return passes
    return -1


@subroutine(fastmath=_FASTMATH)
def _joint_lasso(
    gram: Array,
    numbers: Array,
    order: Array,
    t: Array,
    variances: Array,
    weights: Array,
    terms: ClassTerms,
    accuracy: float,
) -> int:
    """All classes' rows: each link at all classes in turn, and then a Newton step on t."""
    x, sample, limits, products, link = numbers[0], numbers[1], numbers[2], numbers[3], numbers[5]
    count, size = len(t), len(order)
    for k in range(count):
        for a in range(size):
            block, product = gram[(k * size + a) * size :], 0.0
            for b in range(size):
                product += block[b] * x[k, b]
            products[k, a] = product
    passes, state = 0, size
    while passes < MOST_PASSES:
        passes, gain, state = passes + 1, 0.0, _shuffle(order, state)
        for turn in range(size):
            a = order[turn]
            for k in range(count):
                stiffness = weights[k] * gram[(k * size + a) * size + a] / t[k]
                slope = weights[k] * (sample[k, a] + products[k, a] / t[k])
                link[k, 0], link[k, 1] = stiffness * x[k, a] - slope, stiffness
                link[k, 2], link[k, 3] = limits[k, a], x[k, a]
            class_prox(link, terms, False)
            for k in range(count):
                change = link[k, 3] - x[k, a]
                if change != 0:
                    x[k, a] = link[k, 3]
                    gain += change * change * link[k, 1]
                    block, own = gram[(k * size + a) * size :], products[k]
                    for b in range(size):
                        own[b] += change * block[b]
        for k in range(count):
            square = 0.0
            for a in range(size):
                square += x[k, a] * products[k, a]
            stiffness = weights[k] * (1 + 2 * square / t[k]) / t[k] ** 2
            slope = weights[k] * (variances[k] - (1 + square / t[k]) / t[k])
            link[k, 0], link[k, 1] = stiffness * t[k] - slope, stiffness
            link[k, 2], link[k, 3] = 0.0, t[k]
        class_prox(link, terms, True)
        shrinkage = 1.0  # no t is more than halved
        for k in range(count):
            shrinkage = max(shrinkage, 2 * (1 - link[k, 3] / t[k]))
            gain += link[k, 1] * (link[k, 3] - t[k]) ** 2
        for k in range(count):
            t[k] = link[k, 3] if shrinkage == 1 else t[k] + (link[k, 3] - t[k]) / shrinkage
        if gain <= accuracy:
            break
    return passes


def update_rows_numpy(
    W: Array, rows: range, S: Array, thresholds: Array, weights: Array, terms: ClassTerms
) -> Array:
    """The twin of `update_rows` without relaxation, by plain cycles over all the links.

    S and the thresholds are whole. Returns the precisions' rows, shape (K, rows, n).
    """
    found = np.zeros((len(W), len(rows), W.shape[1]))
    for x, j in zip(found.swapaxes(0, 1), rows, strict=True):
        t = 1 / S[:, j, j]
        for _ in range(10_000):
            before = np.column_stack([x, t])
            for i in np.delete(np.arange(W.shape[1]), j):
                x[:, i] = 0.0
                pull = -weights * (S[:, j, i] + (W[:, i] * x).sum(axis=1) / t)
                stiffness = weights * W[:, i, i] / t
                x[:, i] = class_prox_numpy(pull, stiffness, thresholds[:, j, i], terms, False)
            square = np.einsum("ki,kij,kj->k", x, W, x)
            stiffness = weights * (1 / t**2 + 2 * square / t**3)
            pull = stiffness * t - weights * (S[:, j, j] - 1 / t - square / t**2)
            t = np.maximum(class_prox_numpy(pull, stiffness, 0 * t, terms, True), t / 2)
            if np.abs(np.column_stack([x, t]) - before).max() < 1e-11:
                break
        W[:, j] = W[:, :, j] = -np.einsum("kij,kj->ki", W, x) / t[:, None]
        W[:, j, j] = (1 - (x * W[:, j]).sum(axis=1)) / t
        x[:, j] = t
    return found


@jit(_nrt=False, unroll=False)
def unpack_panel(packed: Array, first: int, panel: Array, with_left: bool) -> None:
    """Fill ``panel`` (K, rows, n) with the rows from ``first`` on of real packed matrices.

    The columns before ``first``, which take longest, are filled only ``with_left``.
    """
    count, height, n = panel.shape
    for k in range(count):
        source = packed[k]
        # The lower triangle is read by columns, in strips that fill whole cache lines of a row.
        for left in range(0 if with_left else first, first + height, STRIP):
            for j in range(first, first + height):
                target = panel[k, j - first]
                at = n + left * (2 * n - left - 1) // 2 + j - left - 1
                for i in range(left, min(left + STRIP, j)):
                    target[np.uintp(i)] = source[np.uintp(at)] * 0.5**0.5
                    at += n - i - 2
        for i in range(first, first + height):
            panel[k, i - first, i] = source[i]
            target, upper = panel[k, i - first, i + 1 :], source[n + i * (2 * n - i - 1) // 2 :]
            for j in range(len(target)):
                target[j] = upper[j] * 0.5**0.5
