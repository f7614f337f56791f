"""A portfolio's value at risk and expected shortfall, under a Student t with the forecast variance.

The tails are learnt from the residuals' common direction, which is what a long portfolio holds.
Markets fall harder than they rise, so each side of that direction has its own scale, and a
portfolio gets the share of that skew that its exposure to the direction gives it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stratgm._checks import listing
from stratgm._typing import Array

GAUSSIAN = np.array([1e9, 0.0])  # tails: the degrees of freedom, and the skew
USUAL_DF = 6.0
PRIOR_ROWS = 100.0  # the weight of that, and of symmetry, in a short history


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


def learn_tails(common: Array) -> Array:
    """The degrees of freedom, and how much larger than the average the falls are."""
    common = common[~np.isnan(common)].clip(-10, 10)
    common = common / max(np.sqrt(np.mean(common**2)), 1e-12)
    trust = len(common) / (len(common) + PRIOR_ROWS)
    inverses = np.linspace(1 / 100, 1 / 3, 60)[:, None]
    fits = stats.t.logpdf(common, 1 / inverses, scale=np.sqrt(1 - 2 * inverses)).sum(axis=1)
    inverse = trust * inverses[fits.argmax(), 0] + (1 - trust) / USUAL_DF
    falls = np.sqrt(2 * np.mean(np.minimum(common - common.mean(), 0) ** 2))
    return np.array([1 / inverse, trust * (falls - 1)])


def measures(
    weights: Array, roots: Array, covariances: Array, tails: Array, confidence: float
) -> Array:
    """The fields of `PortfolioRisk` under each forecast, (T, 3). Weights are (n,) or (T, n)."""
    confidence = _checked_confidence(confidence)
    df, skew = tails
    quantile = stats.t.ppf(confidence, df)
    beyond = stats.t.pdf(quantile, df) * (df + quantile**2) / ((df - 1) * (1 - confidence))
    volatility = np.sqrt(np.einsum("...i,...ij,...j->...", weights, covariances, weights))
    scale = volatility * np.sqrt(1 - 2 / df) * (1 + skew * _exposures(roots, weights) ** 3)
    return np.column_stack([volatility, quantile * scale, beyond * scale])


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
