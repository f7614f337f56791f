"""The next correlation matrix, as a learnt positive mix of simple estimates.

The parts are moving correlations with several half-lives, a factor model of the slowest, and the
identity. The mix thus sets both the memory and the shrinkage, and is always positive definite.

A moving correlation assumes that a column's covariances rise with its volatility. After news of
its own they do not, and hedges then go wrong. So two of the parts are moving covariances, which
are only expressed in today's volatilities.

Gaps are filled so that every part stays positive semidefinite, which pairwise estimates do not.
A listed column's gap gets its conditional mean and variance given the rest of the row, as in EM.
A column that is not listed yet counts as an average one. Once it lists, that invented past is
gradually rewritten to agree with what it has shown since.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from stratgm._typing import Array
from stratgm.forecasting._filter import CLIP, START_ROWS, State, chunks
from stratgm.kernels._moving_averages import add_outer, mix

LADDER = (0.024, 0.16, 0.5, 0.8, 3.0)  # the half-lives, as multiples of correlation_halflife
IS_COVARIANCE = np.array([False, True, False, True, False, False])  # of those, and the factor model
USUAL = (0.03, 0.1, 0.15, 0.2, 0.3, 0.15, 0.03)  # weights of those six and the identity
PRIOR = 20.0  # how firmly the weights are drawn to the usual ones, in units of the summed loss
LEAST_WEIGHT = 1e-5
REFRESH = 21  # rows between renewals of the factor model
DF = 8.0  # of the Student t loss that the weights minimise
SAMPLE = 30_000  # rows times columns that they are learnt from


def start(n: int, halflife: float) -> State:
    return {
        "sums": np.tile(START_ROWS * np.eye(n), (len(LADDER) + 1, 1, 1)),
        "decays": 0.5 ** (1 / (halflife * np.array(LADDER))),
        "weights": np.array(USUAL),
        "age": np.zeros(n, int),  # observations of each column
        "is_late": np.zeros(n, bool),  # whether it has an invented past
        "clock": np.array(0),
    }


def select(state: State, columns: Array) -> State:
    """The state of these columns, where -1 is a new one."""
    sums, is_new = state["sums"], columns < 0
    average = (state["age"] > 0) if state["age"].any() else np.ones(len(state["age"]), bool)
    average = average / average.sum()
    blend = np.where(is_new[:, None], average, np.eye(len(average))[columns])
    chosen = blend @ sums @ blend.T
    chosen[:, is_new, is_new] = (np.einsum("kii->ki", sums) @ average)[:, None]
    return state | {
        "sums": (chosen + chosen.transpose(0, 2, 1)) / 2,
        "age": np.where(is_new, 0, state["age"][columns]),
        "is_late": np.where(is_new, state["clock"] > 0, state["is_late"][columns]),
    }


class Tracker:
    """Moves its own copy of a state along the rows."""

    def __init__(self, state: State) -> None:
        self.state = {name: value.copy() for name, value in state.items()}

    def mixed(self) -> Array:
        """Its diagonal is near 1, and is left so, since the weights also correct the level."""
        sums = self.state["sums"]
        out = np.empty(sums.shape[1:])
        mix(sums, self.state["weights"], IS_COVARIANCE, out)
        return out

    def parts(self) -> Array:
        sums = self.state["sums"]
        logs = np.log(np.einsum("kii->ki", sums))
        scale = np.exp(
            -np.where(IS_COVARIANCE[:, None], logs.mean(axis=1, keepdims=True), logs) / 2
        )
        return sums * (scale[:, :, None] * scale[:, None, :])

    def follow(self, Z: Array, scales: Array) -> Iterator[int]:
        """Take in the rows, and pause before each. They were divided by ``scales``, (T + 1, n)."""
        state, seen = self.state, ~np.isnan(Z)
        clipped = np.ascontiguousarray(Z.clip(-CLIP, CLIP))
        changes = scales[:-1] / scales[1:]
        for t, count in enumerate(seen.sum(axis=1).tolist()):
            yield t
            if count == 0:
                continue
            if count == Z.shape[1]:
                add_outer(state["sums"], state["decays"], clipped[t], IS_COVARIANCE, changes[t])
            else:
                self._add_with_gaps(clipped[t], seen[t], changes[t])
            state["age"] += seen[t]
            state["clock"] += 1
            if int(state["clock"]) % REFRESH == 0:
                self._rewrite_invented_past()
                self._renew_factors()

    def _add_with_gaps(self, z: Array, seen: Array, change: Array) -> None:
        state = self.state
        moving, unlisted = state["sums"][:-1], ~seen & (state["age"] == 0)
        gaps, spread = np.flatnonzero(~seen & ~unlisted), None
        if len(gaps):
            R = self.mixed()
            across = R[seen][:, gaps]
            slopes = cho_solve(cho_factor(R[seen][:, seen], check_finite=False), across)
            z[gaps], spread = z[seen] @ slopes, R[gaps][:, gaps] - across.T @ slopes
        z[unlisted] = z[seen].mean()
        add_outer(state["sums"], state["decays"], z, IS_COVARIANCE, change)
        if spread is not None:
            moving[:, gaps[:, None], gaps] += (spread + spread.T) / 2
        # A few columns understate how much another would differ from them.
        moving[:, unlisted, unlisted] += z[seen].var() + 1 / seen.sum()
        state["is_late"] |= unlisted

    def _rewrite_invented_past(self) -> None:
        """Move a young column's row of each part towards its regression on the others in the mix.

        The mix holds the fast parts, which have already forgotten the invented past.
        """
        state, age = self.state, self.state["age"]
        shares = state["decays"] ** age[:, None] * (2 * REFRESH / (age + 2 * REFRESH))[:, None]
        young = np.flatnonzero(state["is_late"] & (age > 0) & (shares[:, -1] > 0.03))
        if not len(young):
            return
        precision = np.linalg.inv(self.mixed())
        for k, sums in enumerate(state["sums"][:-1]):
            scale = np.sqrt(sums.diagonal())
            for i in young:
                slopes = -precision[i] / precision[i, i] * scale[i] / scale
                slopes[i] = 0
                row = sums @ slopes
                row[i] = slopes @ row + scale[i] ** 2 / precision[i, i]
                sums[i] = sums[:, i] = sums[i] + shares[i, k] * (row - sums[i])

    def _renew_factors(self) -> None:
        sums = self.state["sums"]
        n = sums.shape[1]
        if n == 1:
            return
        k = max(1, round(np.sqrt(n) / 1.5))
        values, vectors = eigh(correlation_of(sums[-2]), subset_by_index=(n - k, n - 1))
        noise = (n - values.sum()) / (n - k)
        loadings = vectors * np.sqrt(np.maximum(values - noise, 0))
        sums[-1] = loadings @ loadings.T
        np.fill_diagonal(sums[-1], 1.0)


def correlation_of(matrices: Array) -> Array:
    scale = np.einsum("...ii->...i", matrices) ** -0.5
    return matrices * (scale[..., :, None] * scale[..., None, :])


def learn(state: State, Z: Array, scales: Array, warmup: int) -> Array:
    """The weights under which a sample of the later rows is most likely."""
    n_rows, n = Z.shape
    # Young averages would make shrinkage look better than it will be.
    usable = np.flatnonzero(~np.isnan(Z).all(axis=1))
    usable = usable[usable >= min(max(warmup, n_rows // 3, n_rows - 4000), usable[-1])]
    count = min(len(usable), max(SAMPLE // n, 16), 2000)
    days = usable[np.linspace(0, len(usable) - 1, count).astype(int)]
    slots, tracker = dict(zip(days.tolist(), range(count), strict=True)), Tracker(state)
    parts = np.empty((count, len(USUAL) - 1, n, n), np.float32)
    for t in tracker.follow(Z, scales):
        if t in slots:
            parts[slots[t]] = tracker.parts()
    return best_weights(parts, Z[days])


def best_weights(parts: Array, Z: Array) -> Array:
    """Minimise the t loss of the rows under the mixes of their parts, (T, K, n, n), and identity.

    Newton's method, with the average information of Gilmour, Thompson and Cullis for the Hessian,
    since that needs no products of matrices.
    """
    usual, seen = np.array(USUAL), ~np.isnan(Z)
    Z = np.where(seen, Z, 0)
    weights = usual
    for _ in range(30):
        slope, hessian = PRIOR * (1 - usual / weights), np.diag(PRIOR * usual / weights**2)
        for rows in chunks(*Z.shape):
            more = _derivatives(parts[rows].astype(float), Z[rows], seen[rows], weights)
            slope, hessian = slope + more[0], hessian + more[1]
        free = (weights > LEAST_WEIGHT) | (slope < 0)
        step = np.zeros_like(weights)
        step[free] = -np.linalg.solve(hessian[free][:, free], slope[free])
        # A weight that heads for zero falls by a factor, and the others step as if it did.
        for _ in weights:
            if not (falls := free & (step < -0.75 * weights)).any():
                break
            step[falls], free = -0.75 * weights[falls], free & ~falls
            pull = slope[free] + hessian[free][:, ~free] @ step[~free]
            step[free] = -np.linalg.solve(hessian[free][:, free], pull)
        weights = np.maximum(weights + np.minimum(step, 3 * weights), LEAST_WEIGHT)
        if abs(slope @ step) < 0.5:  # far less than the sampling error of the summed loss
            break
    return weights


def _derivatives(parts: Array, Z: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    count, n = Z.shape
    flat = parts.reshape(count, -1, n * n)
    mixed = (weights[:-1] @ flat).reshape(count, n, n) + weights[-1] * np.eye(n)
    precision = np.linalg.inv(without(mixed, seen)) * seen[:, None]
    y = (precision @ Z[:, :, None])[:, :, 0]
    moved = np.concatenate([(parts @ y[:, None, :, None])[..., 0], y[:, None]], axis=1)
    traces = (flat @ precision.reshape(count, -1, 1)).sum(axis=0)[:, 0]
    traces = np.append(traces, np.einsum("tii->", precision))
    room = DF - 2 + (y * Z).sum(axis=1)
    shrink, forms = (DF + seen.sum(axis=1)) / room, (moved @ y[:, :, None])[:, :, 0]
    information = np.tensordot(shrink, moved @ precision @ moved.transpose(0, 2, 1), 1)
    return traces - shrink @ forms, information - (forms.T * shrink / room) @ forms


def without(matrices: Array, seen: Array) -> Array:
    """The matrices with the identity's rows and columns in place of those that are not seen."""
    if seen.all():
        return matrices
    return np.where(seen[:, :, None] & seen[:, None, :], matrices, np.eye(seen.shape[1]))
