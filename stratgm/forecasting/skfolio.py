"""`CovarianceForecaster` as a covariance estimator of skfolio.

skfolio checks that an estimator derives from its own base class. So this module imports skfolio,
and nothing else in stratgm imports this module.
"""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from stratgm._checks import whole_number
from stratgm._typing import Array
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.forecasting._history import read_history

try:
    from skfolio.moments import BaseCovariance
except ImportError as error:
    raise ImportError("stratgm.forecasting.skfolio needs skfolio: pip install skfolio") from error

__all__ = ["ForecastCovariance"]


class ForecastCovariance(BaseCovariance):
    """The forecast covariance of the rows to come, for skfolio's priors and optimisers.

    Parameters
    ----------
    forecaster : CovarianceForecaster, optional
        The settings to use. A clone of it is fitted.
    horizon : int, default 1
        How many rows the portfolio is held. ``covariance_`` is their average, since skfolio takes
        all moments to be per row.

    Attributes
    ----------
    covariance_ : ndarray of shape (n, n)
        NaN for an asset that is not active, which skfolio then leaves out of the portfolio.
    forecaster_ : CovarianceForecaster
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"active_mask": True}

    def __init__(self, forecaster: CovarianceForecaster | None = None, *, horizon: int = 1) -> None:
        super().__init__(assume_centered=True, nearest=False)  # forecasts are positive definite
        self.forecaster, self.horizon = forecaster, horizon

    def fit(self, X: Any, y: Any = None, *, active_mask: Any = None, **fit_params: Any) -> Self:
        """``active_mask``, of X's shape, says which assets are in the universe at each row.

        Without it, those are active that were observed lately.
        """
        if fit_params:
            raise TypeError(f"fit takes no argument {next(iter(fit_params))!r}")
        template = CovarianceForecaster() if self.forecaster is None else self.forecaster
        if not isinstance(template, CovarianceForecaster) or template.by is not None:
            raise ValueError(
                f"forecaster must be a CovarianceForecaster without by=, not {template!r}"
            )
        rows, active = self._masked(X, active_mask, reset=True)
        self.forecaster_ = clone(template).fit(rows)
        return self._publish(active)

    def partial_fit(self, X: Any, y: Any = None, *, active_mask: Any = None) -> Self:
        """`CovarianceForecaster.update`; the first call fits."""
        if not hasattr(self, "forecaster_"):
            return self.fit(X, active_mask=active_mask)
        rows, active = self._masked(X, active_mask, reset=False)
        self.forecaster_.update(rows)
        return self._publish(active)

    def _masked(self, X: Any, mask: Any, reset: bool) -> tuple[Any, Array | None]:
        """X with NaN outside the universe, and the universe at its latest row."""
        whole_number("horizon", self.horizon)
        validate_data(self, X, reset=reset, skip_check_array=True)
        if mask is None:
            return X, None
        mask = np.asarray(mask, dtype=bool)
        if mask.shape != np.shape(X):
            raise ValueError(f"active_mask has the shape {mask.shape}, but X has {np.shape(X)}")
        rows = X.where(mask) if isinstance(X, pd.DataFrame) else np.where(mask, X, np.nan)
        return rows, mask[read_history(rows, None, None, None, allow_gaps=True).order][-1]

    def _publish(self, active: Array | None) -> Self:
        active = self.forecaster_.active_ if active is None else active
        covariance = self.forecaster_.forecast(self.horizon) / self.horizon
        self.covariance_ = np.where(np.outer(active, active), covariance, np.nan)
        self.location_ = np.zeros(len(active))
        return self
