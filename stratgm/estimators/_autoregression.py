"""What models with autoregressive coefficients and a noise covariance can do.

The Granger and AR models differ in how they are fitted. Once fitted, both are a filter that turns
rows into white noise, and forecasts, residuals and likelihoods all follow from that filter.
"""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import listing, whole_number
from stratgm._typing import Array
from stratgm.data._lags import chunks, lagged
from stratgm.data._recordings import predicted_rows, recording_starts, without_holes
from stratgm.data._rows import Rows, check_finite
from stratgm.estimators._mapping import maps_datasets, model_variables
from stratgm.estimators._series import SeriesEstimator
from stratgm.kernels import _recursion
from stratgm.kernels._groups import grouped_apply
from stratgm.kernels._logdet import inverse, log_det
from stratgm.kernels._packing import Packing


class AutoregressiveEstimator(SeriesEstimator):
    """With z = x - mean_, the model is ``z(t) = sum(coef_[k, l] @ z(t - 1 - l)) + e(t)``.

    A subclass sets ``coef_`` (K, lags, n, n), ``noise_covariance_`` (K, n, n) and ``mean_``
    (K, n), in the data's units.
    """

    coef_: Array
    noise_covariance_: Array
    mean_: Array

    @property
    def spectral_radius_(self) -> Array:
        """The largest modulus of a pole of each vertex's model, shape (K,)."""
        check_is_fitted(self)
        return _recursion.spectral_radius(self.coef_)

    @property
    def stable_(self) -> Array:
        """Whether each vertex's model is stable, so that it has a stationary distribution."""
        return self.spectral_radius_ < 1

    def forecast(
        self,
        X: Any,
        steps: int = 1,
        *,
        label: Any = None,
        time: Any = None,
        return_covariance: bool = False,
    ) -> Any:
        """Continue one recording with the model of one vertex.

        Parameters
        ----------
        X : array or data frame
            The recording so far, of at least ``lags`` rows.
        steps : int, default 1
        label : hashable
            The vertex; not needed if there is only one.
        time : array or column name, optional
            The order of the rows.
        return_covariance : bool, default False

        Returns
        -------
        forecast : ndarray of shape (steps, n)
        covariance : ndarray of shape (steps, n, n)
            If asked for: that of each step's error, taking the coefficients as known.
        """
        k = self._vertex_index(label)
        past, level = self._last_rows(X, time, self.coef_.shape[1], self.mean_[k])
        shocks = np.zeros((whole_number("steps", steps), past.shape[1]))
        return self._forecast(k, past, level, shocks, return_covariance)

    def simulate(self, n_samples: int, *, label: Any = None, random_state: Any = None) -> Array:
        """Draw a stationary recording from one vertex's model, shape (n_samples, n)."""
        k, rng = self._stable_vertex(label), np.random.default_rng(random_state)
        n_samples = whole_number("n_samples", n_samples)
        noise = self.noise_covariance_[k]
        return self.mean_[k] + _recursion.simulate(self.coef_[k], noise, n_samples, rng)

    @maps_datasets("residual", model_variables)
    def residuals(
        self, X: Any, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> Array:
        """The one-step prediction errors, shape (N, n); NaN in each recording's first rows."""
        rows = self._read(X, strata=strata, series=series, time=time)
        index, errors = self._residuals(rows)
        residuals = np.full((len(rows), errors.shape[1]), np.nan)
        residuals[index] = errors
        return rows.as_given(residuals)

    def _last_rows(self, X: Any, time: Any, count: int, mean: Array) -> tuple[Array, Array]:
        """The last rows less their level, and that level: ``mean``, or the recording's own."""
        rows = self._read_recording(X, time)
        if len(rows) < count:
            raise ValueError(f"X has {len(rows)} rows, but a forecast needs the last {count}")
        # The forecast starts from the very last rows, so a gap among them cannot be skipped.
        last = rows.numbered().take(slice(len(rows) - count, None))
        check_finite(last, self._schema.names)
        if len(recording_starts(last)) > 2:
            raise ValueError(
                f"a forecast needs the last {count} rows of X, but a step between them is longer "
                f"than max_gap={self.max_gap!r}"
            )
        level = without_holes(rows).X.mean(axis=0) if self.center == "series" else mean
        return last.X - level, level

    def _forecast(
        self, k: int, past: Array, level: Array, shocks: Array, return_covariance: bool
    ) -> Any:
        coef = self.coef_[k]
        forecast = level + _recursion.advance(coef, past, shocks)
        if not return_covariance:
            return forecast
        noise = self.noise_covariance_[k]
        return forecast, _recursion.forecast_covariances(coef, noise, len(shocks))

    def _stable_vertex(self, label: Any) -> int:
        k = self._vertex_index(label)
        if (radius := _recursion.spectral_radius(self.coef_[k])) >= 1:
            raise ValueError(
                f"the model of vertex {self.vertices_[k]!r} is not stable (spectral radius "
                f"{radius:.4g}), so it has no stationary distribution; difference the data"
            )
        return k

    def _whitening(self) -> tuple[Array, Array, Array]:
        """The means of X's columns, then F and c in ``e = F @ lagged centred rows - c``."""
        n_vertices, _, n, _ = self.coef_.shape
        identity = np.broadcast_to(np.eye(n), (n_vertices, 1, n, n))
        filters = _recursion.side_by_side(np.concatenate([identity, -self.coef_], axis=1))
        return self.mean_, filters, np.zeros((n_vertices, n))

    def _residuals(self, rows: Rows) -> tuple[Array, Array]:
        """The numbers of the predicted rows, and their errors."""
        means, filters, offsets = self._whitening()
        lags = filters.shape[2] // means.shape[1] - 1
        centred, index = rows.X - means[rows.vertex], predicted_rows(rows, lags)
        errors = [
            grouped_apply(filters, lagged(centred, part, lags), rows.vertex[part])
            - offsets[rows.vertex[part]]
            for part in chunks(index, filters.shape[2])
        ]
        return index, np.concatenate([np.empty((0, filters.shape[1])), *errors])

    def _log_likelihood(self, rows: Rows) -> Array:
        index, errors = self._residuals(rows)
        used, vertex = np.unique(rows.vertex[index], return_inverse=True)
        packing = Packing(errors.shape[1])
        noise = packing.pack(self.noise_covariance_[used])
        log_dets = log_det(packing, noise)
        if len(singular := used[~np.isfinite(log_dets)]):
            labels = listing((self.vertices_[k] for k in singular), len(singular))
            raise ValueError(
                f"the noise covariance of vertex {labels} is singular, so it has no likelihood; "
                "fit it to more rows"
            )
        weighted = grouped_apply(packing.unpack(inverse(packing, noise)), errors, vertex)
        distances = np.einsum("ri,ri->r", errors, weighted)
        values = np.full(len(rows), np.nan)
        values[index] = -(distances + log_dets[vertex] + packing.n * np.log(2 * np.pi)) / 2
        return values

    def _vertex_value(self, name: str, index: int) -> Any:
        if name in ("spectral_radius", "stable"):
            radius = float(_recursion.spectral_radius(self.coef_[index]))
            return radius < 1 if name == "stable" else radius
        return super()._vertex_value(name, index)
