"""From the regressions' volatilities to those of the next row and of the rows after it.

A forecast is a geometric mean of three volatilities: the learnt one, the moving one and that of
the long run. The shares depend on how far ahead it looks, and on whose movement it is. A burst in
one column, as after its earnings, is mostly over in a day or two, whereas one of the whole market
lasts for weeks. Even the next row's forecast is such a mean, since noise in the ratios of
volatilities blurs the hedges between columns.

The variance of a sum also holds the covariances of successive rows. They are near zero for liquid
assets, but stale prices make them large, so one autocorrelation is tracked for all columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from stratgm._typing import Array
from stratgm.forecasting._filter import State
from stratgm.forecasting._learnt._volatility import Volatilities

SERIAL_HALFLIFE = 500.0  # rows
SERIAL_PRIOR = 1000.0  # imagined pairs of successive values with no correlation
SERIAL_CLIP = 3.0
MOST_SERIAL = 0.9


@dataclass(frozen=True)
class Share:
    """It moves from ``near`` to ``far`` along a hyperbola, as volatility has a long memory."""

    near: float = 0.0
    far: float = 0.0
    halfway: float = 1.0  # rows ahead

    def over(self, horizon: int) -> float:
        """Its mean over that many rows."""
        ahead = np.arange(horizon)
        return float(self.near + (self.far - self.near) * np.mean(ahead / (ahead + self.halfway)))


@dataclass(frozen=True)
class Reversion:
    """The shares of the moving and the long-run volatility; the learnt one has the rest."""

    market: tuple[Share, Share]  # in the mean over the columns
    own: tuple[Share, Share] = Share(), Share()  # in each column's difference from that
    growth: Share = Share()  # of the logarithm, since an uncertain variance has a higher mean
    surge: float = 1.0  # the power of a result above 1

    def ahead(self, volatilities: Volatilities, times: slice, horizon: int = 1) -> Array:
        """The typical volatility of the next ``horizon`` rows."""
        now, trust = volatilities.learnt[times], volatilities.trust[times]
        shift, slower = self.growth.over(horizon), (volatilities.ewma, volatilities.long_run)
        for values, market, own in zip(slower, self.market, self.own, strict=True):
            logs = np.log(np.maximum(values[times] / now, 0.01))
            mean = ((logs * trust).sum(axis=1) / trust.sum(axis=1))[:, None]
            shift = shift + market.over(horizon) * mean + own.over(horizon) * (logs - mean)
        typical = now * np.exp(shift)
        return np.minimum(typical, typical**self.surge)


# Rounded from the shares of least loss at 1 to 21 rows ahead, over ten periods of daily returns.
# The negative one undoes the shrinkage of lasting changes by the regression's ridge and tails.
REVERSIONS = {
    "returns": Reversion(
        market=(Share(0.5, 0, 60), Share(0, 1, 120)),
        own=(Share(0.3, 0, 200), Share(0.1, 1, 80)),
    ),
    # Betas shift in a crash, so a surge taken at face value makes portfolios lean on stale hedges.
    "common": Reversion(
        market=(Share(0, 0.25, 6), Share(0, 0.75, 15)), growth=Share(0, 0.06, 4), surge=0.5
    ),
    "own": Reversion(
        market=(Share(0.2, 0.4, 30), Share(-0.2, 0.6, 10)),
        own=(Share(0, 0.15, 10), Share(0.2, 0.5, 1)),
    ),
}


def serial_start(n: int) -> State:
    return {"last": np.full(n, np.nan), "sums": np.zeros(2)}


def autocorrelations(state: State, residuals: Array) -> tuple[Array, State]:
    """Before each row and after the last, shape (T + 1,), and the state after the rows."""
    rows = np.vstack([state["last"], residuals.clip(-SERIAL_CLIP, SERIAL_CLIP)])
    terms = rows[1:] * rows[:-1], (rows[1:] ** 2 + rows[:-1] ** 2) / 2
    inputs = np.column_stack([state["sums"], np.nansum(terms, axis=2)])
    sums = lfilter([1.0], [1.0, -(0.5 ** (1 / SERIAL_HALFLIFE))], inputs)
    found = (sums[0] / (sums[1] + SERIAL_PRIOR)).clip(-MOST_SERIAL, MOST_SERIAL)
    return found, {"last": rows[-1].copy(), "sums": sums[:, -1].copy()}


def variance_ratios(autocorrelation: Array, horizon: int) -> Array:
    """The variance of a sum of rows over the sum of their variances, for an AR(1) series."""
    r = autocorrelation
    return 1 + 2 * r / (1 - r) * (1 - (1 - r**horizon) / (horizon * (1 - r)))
