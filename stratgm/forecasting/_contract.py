"""What `walk_forward` and the command line may ask of a forecaster beyond its public interface.

Only this module reads a forecaster's private state, so that the state can change without them.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stratgm._typing import Array
from stratgm.forecasting import _risk, _warmup
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.forecasting._stream import BEFORE, Chunk


class ForecasterInternals:
    """All but `check_options` and `least_rows` need a fitted forecaster."""

    def __init__(self, model: CovarianceForecaster) -> None:
        self.model = model

    def check_options(self) -> list[float]:
        """Refuse bad options before any data is read, and return the four half-lives."""
        return self.model._checked_options()

    @property
    def least_rows(self) -> int:
        """The length of the shortest history that can be fitted."""
        return _warmup.least_rows(self.model.warmup, self.model.n_splits)

    @property
    def names(self) -> list[Hashable] | None:
        """Of the variables, if they came in a data frame."""
        return self.model._names

    @property
    def feature_names(self) -> list[Hashable] | None:
        """Of the caller's features, if they came in a data frame."""
        return self.model._features["columns"]

    @property
    def last_date(self) -> pd.Timestamp | None:
        """Of the last row that it has seen; in UTC if the dates had a time zone."""
        return None if self.model._last_date is None else pd.Timestamp(self.model._last_date)

    @property
    def counts(self) -> Array:
        """The training rows of each regime. Unlike ``model_``, it builds nothing."""
        model = self.model
        if hasattr(model, "_universe"):
            return model._universe["counts"]
        return model.model_.counts_ - model.best_params_["shape"]["prior_rows"]

    @property
    def variance_factors(self) -> Array:
        """What each regime multiplies the whitened rows' variances by, on average."""
        level, shape = self.model.level_, self.model._shape_
        return level if shape is None else level * np.einsum("kii->ki", shape.covariance_).mean(1)

    def forecasts_of(self, X: ArrayLike, features: ArrayLike | None) -> Iterator[Chunk]:
        """Chunks of the rows that follow those seen, with the root and forecast before each row.

        `predict` gives the forecast made after each row instead, and holds all of them at once.
        """
        return self.model._stream(self.model._history_of(X, features), False, 1, BEFORE)

    @property
    def has_risk(self) -> bool:
        return "tails" in self.model._state

    @property
    def tails(self) -> Array:
        return self.model._state.get("tails", _risk.GAUSSIAN)
