"""What models of time series share: fitting and scoring on recordings."""

from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import one_of
from stratgm._typing import Array
from stratgm.data._census import Census
from stratgm.data._reader import SeriesReader, check_some_left
from stratgm.data._recordings import check_recordings, predicted_rows
from stratgm.data._rows import Rows
from stratgm.data._scaling import CENTERS
from stratgm.data._steps import read_max_gap
from stratgm.data._trials import LAYOUTS
from stratgm.estimators._base import estimator_class
from stratgm.estimators._mapping import maps_datasets
from stratgm.estimators._network import NetworkEstimator


@estimator_class
class SeriesEstimator(NetworkEstimator):
    """A network model whose rows are in time order, in separate recordings."""

    _: KW_ONLY
    center: str = "auto"
    max_gap: Any = None
    layout: str | None = None

    _stored: ClassVar[tuple[str, ...]] = ("n_short_pieces_",)
    n_short_pieces_ = 0  # in models that were saved without it

    def fit(
        self, X: Any, y: Any = None, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> Self:
        """Fit one model per vertex.

        Parameters
        ----------
        X : array or data frame of shape (N, n), trials, or a dict by label of either
            Rows in time order, or newest first if an index of dates says so. Trials are a 3-D
            array or a list of matrices, and each is a separate recording.
        y : ignored
        strata : array of N labels, or of shape (N, factors) for a product graph
            For trials, one label per trial will do.
        series : array of N labels, or the names of one or more columns, optional
            Each unbroken run of one label is a recording, and lags never cross between
            recordings. By default the labels are those of the strata.
        time : array of N numbers or dates, or a column's name, optional
            All rows of one label are then a recording, in this order. The rows are taken to be
            evenly spaced; see ``max_gap``.
        """
        return self._fit(X, strata=strata, series=series, time=time)

    def alpha_max(
        self, X: Any, y: Any = None, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> float:
        """The least ``alpha`` at which no vertex has a link, given the other options.

        The arguments are those of `fit`, and the model is not changed. The notes of the class
        name the few cases in which the result is only an upper bound.
        """
        self._check_options()
        return self._alpha_max(self._summary(X, strata=strata, series=series, time=time))

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> float:
        """The mean of `score_samples` over the rows that have a value."""
        return self._score(X, strata=strata, series=series, time=time)

    @maps_datasets("log_likelihood")
    def score_samples(
        self, X: Any, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> Array:
        """The log-likelihood of each row, in the data's own units and order, shape (N,).

        It is NaN for the first rows of a recording if the model conditions on them.
        """
        return self._by_row(self._log_likelihood, X, strata=strata, series=series, time=time)

    def log_likelihoods(self, X: Any, *, time: Any = None) -> Array:
        """The total log-likelihood of one new recording under each vertex, shape (K,).

        The greatest belongs to the vertex that the recording most likely comes from.
        """
        reader = self._series_reader()
        rows, lead_in = reader.centred(self._read_recording(X, time)), reader.lead_in
        if not len(predicted_rows(rows, lead_in)):
            check_some_left(len(rows), rows.n_dropped)
            check_recordings(rows, lead_in)
        under = (replace(rows, vertex=np.full(len(rows), k)) for k in range(len(self.graph_)))
        return np.array([np.nansum(self._log_likelihood(labelled)) for labelled in under])

    def _set_census(self, census: Census) -> None:
        super()._set_census(census)
        self.n_short_pieces_ = census.n_short

    def _check_options(self) -> None:
        super()._check_options()
        one_of("center", self.center, (*CENTERS, "series"))
        one_of("layout", self.layout, LAYOUTS)
        read_max_gap(self.max_gap)

    def _series_reader(self) -> SeriesReader:
        reader = self._reader()
        assert isinstance(reader, SeriesReader)
        return reader

    def _read_recording(self, X: Any, time: Any = None) -> Rows:
        """One recording in time order, not centred and with any NaN. Its labels are ignored."""
        check_is_fitted(self)
        return self._series_reader().read_recording(X, time, self._schema)
