"""The sums that a spectrum is estimated from: autocovariances, or tapered periodograms."""

from typing import Any

import numpy as np

from stratgm._checks import positive
from stratgm._typing import Array
from stratgm.data._lags import autocovariance_sums
from stratgm.data._reader import SeriesReader, reader_class
from stratgm.data._rows import Rows
from stratgm.estimators._spectral import _periodograms

MULTITAPER_FREQS = 16


@reader_class
class SpectrumReader(SeriesReader):
    method: str
    window: Any
    max_lag: int | None
    bandwidth: float | None
    n_freqs: int | None
    sampling_rate: float

    def given_lags(self) -> int | None:
        if _periodograms.is_named(self.window):
            return self.max_lag
        return len(_periodograms.given_window(self.window)) - 1

    @property
    def lead_in(self) -> int:
        return self.given_lags() or 0

    def multitaper_grid(self) -> tuple[int, float]:
        """F, and the bandwidth in cycles per sample."""
        if self.bandwidth is None:
            n_freqs = self.n_freqs or MULTITAPER_FREQS
            return n_freqs, 1 / n_freqs
        bandwidth = positive("bandwidth", self.bandwidth) / self.sampling_rate
        return self.n_freqs or int(np.ceil(1 / bandwidth - 1e-9)), bandwidth

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        statistics = {"counts": rows.counts(n_vertices)}
        if self.method == "multitaper":
            spectra = _periodograms.multitaper_sums(rows, *self.multitaper_grid(), n_vertices)
            return statistics | {"spectra": spectra}
        # The default window depends on the size of all the data, which a batch does not know.
        lags = self.given_lags()
        lags = _periodograms.MOST_DEFAULT_LAGS if lags is None else lags
        starts = _periodograms.runs(rows)[0]
        statistics["runs"] = np.bincount(rows.vertex[starts], minlength=n_vertices).astype(float)
        return statistics | {"autocovariances": autocovariance_sums(rows, lags, n_vertices)}

    def lag_weights(self, statistics: dict[str, Any]) -> Array | None:
        if self.method == "multitaper":
            return None
        if not _periodograms.is_named(self.window):
            return _periodograms.given_window(self.window)
        lags = self.max_lag
        if lags is None:
            lags = _periodograms.default_max_lag(statistics["counts"], statistics["runs"].sum())
        return _periodograms.lag_window(self.window, lags)
