"""The next correlation matrix, as a learnt positive mix of simple estimates.

The parts are moving correlations with several half-lives, a factor model of their blend, and the
identity. The mix thus sets both the memory and the shrinkage, and is always positive definite.

A moving correlation assumes that a column's covariances rise with its volatility. After news of
its own they do not, and hedges then go wrong. So two of the parts are moving covariances, which
are only expressed in today's volatilities.

Gaps are filled so that every part stays positive semidefinite, which pairwise estimates do not.
A listed column's gap gets its conditional mean and variance given the rest of the row, as in EM.
A column that is not listed yet counts as an average one. Once it lists, that invented past is
gradually rewritten to agree with what it has shown since.

The time goes into passes over memory, so only the lower triangles are kept and mixed.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve, eigh

from stratgm._typing import Array
from stratgm.forecasting._filter import CLIP, START_ROWS, State
from stratgm.forecasting._matrices import correlation_of, mirrored
from stratgm.kernels._moving_averages import add_outer, mix

LADDER = (0.024, 0.16, 0.5, 0.8, 3.0)  # the half-lives, as multiples of correlation_halflife
IS_COVARIANCE = np.array([False, True, False, True, False, False])  # of those, and the factor model
USUAL = (0.03, 0.1, 0.15, 0.2, 0.3, 0.15, 0.03)  # weights of those six and the identity
FACTORED = np.array(
    [0, 0.2, 0.3, 0, 0.5, 0]
)  # the blend whose leading eigenvectors are the factors
FACTORS_EVERY, REWRITE_EVERY = 5, 21  # rows
RECENT_ROWS, PRIOR_ROWS = 60.0, 20.0  # behind a young column's regression; its prior has n more
TRACKED_FROM = 100  # columns, from which the eigenvectors are followed and not computed anew
SPARE = 6  # further eigenvectors that are followed, as the last factors change places with them


def start(n: int, halflife: float) -> State:
    return {
        "sums": np.tile(START_ROWS * np.eye(n), (len(LADDER) + 1, 1, 1)),
        "decays": 0.5 ** (1 / (halflife * np.array(LADDER))),
        "weights": np.array(USUAL),
        "age": np.zeros(n, int),  # observations of each column
        "invented": np.zeros(n, int),  # rows of its past from before it listed
        "axes": np.empty((n, 0)),  # the eigenvectors that are followed
        "clock": np.array(0),
    }


def select(state: State, columns: Array) -> State:
    """The state of these columns, where -1 is a new one."""
    sums, is_new = mirrored(state["sums"]), columns < 0
    average = (state["age"] > 0) if state["age"].any() else np.ones(len(state["age"]), bool)
    average = average / average.sum()
    blend = np.where(is_new[:, None], average, np.eye(len(average))[columns])
    chosen = blend @ sums @ blend.T
    chosen[:, is_new, is_new] = (np.einsum("kii->ki", sums) @ average)[:, None]
    return state | {
        "sums": np.tril(chosen),
        "age": np.where(is_new, 0, state["age"][columns]),
        "axes": blend @ state["axes"],
        "invented": np.where(is_new, state["clock"], state["invented"][columns]),
    }


class Tracker:
    """Moves its own copy of a state along the rows."""

    def __init__(self, state: State) -> None:
        self.state = {name: value.copy() for name, value in state.items()}

    def mixed(self) -> Array:
        """Its diagonal is near 1, and is left so, since the weights also correct the level."""
        sums, weights = self.state["sums"], self.state["weights"]
        out = mix(sums, self._scales() * np.sqrt(weights[:-1, None]))
        out.flat[:: len(out) + 1] += weights[-1]
        return out

    def parts(self, out: Array) -> None:
        """Write the matrices that are mixed with the identity."""
        for part, sums, scale in zip(out, self.state["sums"], self._scales(), strict=True):
            np.multiply(sums * scale, scale[:, None], out=part)

    def _scales(self) -> Array:
        """To a diagonal of ones, or for a covariance to one whose geometric mean is 1."""
        logs = np.log(self.state["sums"].diagonal(axis1=1, axis2=2))
        logs[IS_COVARIANCE] = logs[IS_COVARIANCE].sum(axis=1, keepdims=True) / logs.shape[1]
        return np.exp(-logs / 2)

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
            if int(state["clock"]) % REWRITE_EVERY == 0:
                self._rewrite_invented_past()
            if int(state["clock"]) % FACTORS_EVERY == 0:
                self._renew_factors()

    def _add_with_gaps(self, z: Array, seen: Array, change: Array) -> None:
        state = self.state
        moving, unlisted = state["sums"][:-1], ~seen & (state["age"] == 0)
        gaps, spread = np.flatnonzero(~seen & ~unlisted), None
        if len(gaps):
            R = mirrored(self.mixed())
            across = R[seen][:, gaps]
            slopes = cho_solve(cho_factor(R[seen][:, seen], check_finite=False), across)
            z[gaps], spread = z[seen] @ slopes, R[gaps][:, gaps] - across.T @ slopes
        z[unlisted] = z[seen].mean()
        add_outer(state["sums"], state["decays"], z, IS_COVARIANCE, change)
        if spread is not None:
            moving[:, gaps[:, None], gaps] += np.tril(spread)
        # A few columns understate how much another would differ from them.
        moving[:, unlisted, unlisted] += z[seen].var() + 1 / seen.sum()
        state["invented"] += unlisted

    def _rewrite_invented_past(self) -> None:
        """Move a young column's row of each part towards its regression on the others.

        That comes from a fast part, which has already forgotten the invented past, with the mix as
        a prior that is the firmer the more coefficients there are.
        """
        state, age = self.state, self.state["age"][:, None]
        real, whole = (1 - state["decays"] ** n for n in (age, age + state["invented"][:, None]))
        shares = (1 - real / whole) * 2 * REWRITE_EVERY / (age + 2 * REWRITE_EVERY)
        young = np.flatnonzero((age[:, 0] > 0) & (shares[:, -1] > 0.05))
        if not len(young):
            return
        recent = correlation_of(state["sums"][1]) * RECENT_ROWS / (len(age) + PRIOR_ROWS)
        blend = recent + self.mixed()
        precision = np.linalg.inv(correlation_of(mirrored(blend)))
        for k, sums in enumerate(mirrored(state["sums"][:-1])):
            scale = np.sqrt(sums.diagonal())
            for i in young:
                slopes = -precision[i] / precision[i, i] * scale[i] / scale
                slopes[i] = 0
                row = sums @ slopes
                row[i] = slopes @ row + scale[i] ** 2 / precision[i, i]
                sums[i] = sums[:, i] = sums[i] + shares[i, k] * (row - sums[i])
            state["sums"][k] = np.tril(sums)

    def _renew_factors(self) -> None:
        sums = self.state["sums"]
        n = sums.shape[1]
        if n == 1:
            return
        k = max(1, round(np.sqrt(n) / 1.5))
        blend = correlation_of(mix(sums, self._scales() * np.sqrt(FACTORED[:, None])))
        if n < TRACKED_FROM:
            values, vectors = np.linalg.eigh(blend)
        else:
            values, vectors = _leading(blend, self.state["axes"], k + SPARE)
            self.state["axes"] = vectors
        values, vectors = values[-k:], vectors[:, -k:]
        noise = (n - values.sum()) / (n - k)
        loadings = vectors * np.sqrt(np.maximum(values - noise, 0))
        sums[-1] = np.tril(loadings @ loadings.T)
        np.fill_diagonal(sums[-1], 1.0)


def _leading(lower: Array, axes: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenpairs, by a step of subspace iteration from the last ones if there are any.

    A Ritz value is a variance along its vector, but the rank-k matrix that they make need not lie
    below the whole. Nyström's approximation does, so that no column's own variance is negative.
    """
    n = len(lower)
    if axes.shape[1] != count:
        return eigh(lower, subset_by_index=(n - count, n - 1))
    basis = np.linalg.qr(blas.dsymm(1.0, lower.T, axes))[0]
    image = blas.dsymm(1.0, lower.T, basis)
    root = np.linalg.solve(np.linalg.cholesky(basis.T @ image + 1e-10 * np.eye(count)), image.T)
    vectors, singular, _ = np.linalg.svd(root.T, full_matrices=False)
    return singular[::-1] ** 2, np.ascontiguousarray(vectors[:, ::-1])
