"""A portfolio's value at risk and expected shortfall, as multiples of its forecast volatility.

Three tails are learnt from the residuals: the falls of their common direction, which a long
portfolio holds; its rises, which hurt a short one; and those of single columns. A portfolio gets
a mean of them, by the share of its variance that lies along the common direction.

Each is a Student t that is fitted to the worst tenth of the values, with the others censored. A fit
to all would follow the quiet days, and set the limits too low.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.optimize import minimize

from stratgm._checks import listing
from stratgm._typing import Array

GAUSSIAN = np.array([[1e9, 1.0]] * 3)  # the degrees of freedom and the scale of each tail
USUAL_DF = 6.0
PRIOR_ROWS = 100  # imagined values from a t with that many and variance 1, for a short history
TAIL = 0.1
MOST_VALUES = 50_000


@dataclass(frozen=True)
class PortfolioRisk:
    """In the units of the returns times those of the weights. A loss is a positive number.

    Attributes
    ----------
    volatility : float
    value_at_risk : float
        The loss that is exceeded with probability ``1 - confidence``.
    expected_shortfall : float
        The mean of the losses beyond it.
    """

    volatility: float
    value_at_risk: float
    expected_shortfall: float


def learn_tails(common: Array, residuals: Array) -> Array:
    """Of the common direction's falls and rises, and of the columns: shape (3, 2)."""
    latest = residuals[-max(MOST_VALUES // residuals.shape[1], 250) :]
    return np.array([_tail(-common), _tail(common), _tail(np.append(latest, -latest))])


def _tail(losses: Array) -> tuple[float, float]:
    usual = stats.t.ppf((np.arange(PRIOR_ROWS) + 0.5) / PRIOR_ROWS, USUAL_DF)
    losses = np.append(losses[~np.isnan(losses)], usual * np.sqrt(1 - 2 / USUAL_DF))
    threshold = max(np.quantile(losses, 1 - TAIL), 0.1)
    worst = np.minimum(losses[losses > threshold], 20)
    share = len(worst) / len(losses)

    def loss(point: Array) -> float:
        df, scale = 1 / point[0], point[1]
        density = -special.betaln(df / 2, 0.5) - np.log(scale * np.sqrt(df))
        density -= (df + 1) / 2 * np.log1p((worst / scale) ** 2 / df).mean()
        return -share * density - (1 - share) * np.log(special.stdtr(df, threshold / scale))

    bounds = [(1 / 200, 1 / 2.5), (0.05, 5)]
    found = minimize(
        loss, [1 / USUAL_DF, 0.8], method="SLSQP", jac="3-point", bounds=bounds, tol=1e-12
    ).x
    return 1 / found[0], found[1]


def measures(
    weights: Array, roots: Array, covariances: Array, tails: Array, confidence: float
) -> Array:
    """The fields of `PortfolioRisk` under each forecast, (T, 3). Weights are (n,) or (T, n)."""
    confidence = _checked_confidence(confidence)
    df, scale = tails.T
    quantile = stats.t.ppf(confidence, df)
    beyond = stats.t.pdf(quantile, df) * (df + quantile**2) / ((df - 1) * (1 - confidence))
    volatility = np.sqrt(np.einsum("...i,...ij,...j->...", weights, covariances, weights))
    along = _exposures(roots, weights)
    shares = np.column_stack([np.maximum(along, 0) ** 2, np.minimum(along, 0) ** 2, 1 - along**2])
    return volatility[:, None] * (
        shares @ np.column_stack([np.ones(3), quantile * scale, beyond * scale])
    )


def _exposures(roots: Array, weights: Array) -> Array:
    """The correlation of each portfolio's return with the common direction of the residuals."""
    loadings = np.einsum("...i,...ij->...j", weights, roots)
    lengths = np.linalg.norm(loadings, axis=1) * np.sqrt(loadings.shape[1])
    return loadings.sum(axis=1) / np.where(lengths > 0, lengths, 1)


def _checked_confidence(confidence: Any) -> float:
    if not isinstance(confidence, Real) or not 0.5 < float(confidence) < 1:
        raise ValueError(
            f"confidence must be between 0.5 and 1, such as 0.99 for the worst 1% of rows, "
            f"not {confidence!r}"
        )
    return float(confidence)


def read_weights(weights: Any, variables: list[Any], n_rows: int | None = None) -> Array:
    """Shape (n,), or with ``n_rows`` (n_rows, n). Weights by name may leave out columns."""
    if isinstance(weights, Mapping | pd.Series | pd.DataFrame):
        weights = _by_name(weights, variables)
    try:
        numbers = np.asarray(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be numbers, one for each column: {error}") from None
    n = len(variables)
    if numbers.shape not in ((n,), (n_rows, n)):
        by_row = "" if n_rows is None else f", or a row of them for each of the {n_rows} rows of X"
        raise ValueError(
            f"weights must have one number for each of the {n} columns{by_row}, "
            f"not the shape {numbers.shape}"
        )
    if len(faults := np.argwhere(~np.isfinite(numbers))):
        raise ValueError(
            f"the weight of {variables[faults[0, -1]]!r} is not finite; write 0 if it is not held"
        )
    return numbers if n_rows is None else np.broadcast_to(numbers, (n_rows, n))


def _by_name(weights: Any, variables: list[Any]) -> Any:
    names, known = list(weights.keys()), set(variables)
    if len(set(names)) < len(names):
        raise ValueError("weights names a column twice; add up its weights")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"weights has {listing(unknown, len(unknown))}, but the forecaster's columns are "
            f"{listing(variables, len(variables))}; pass an array to match them by position"
        )
    if isinstance(weights, pd.DataFrame):
        return weights.reindex(columns=variables, fill_value=0.0)
    held = dict(weights.items())
    return [held.get(name, 0.0) for name in variables]
