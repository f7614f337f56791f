"""Models of independent rows that see the data only through each vertex's covariance."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

from stratgm._typing import Array
from stratgm.data._covariances import summarize_covariances
from stratgm.data._reader import Reader, ScatterReader
from stratgm.estimators._base import estimator_class
from stratgm.estimators._mapping import maps_datasets
from stratgm.estimators._network import NetworkEstimator


@estimator_class
class SecondMomentEstimator(NetworkEstimator):
    """A network model that can be fitted to rows, or to their covariance matrices."""

    _: KW_ONLY
    center: str = "auto"

    _reader_class: ClassVar[type[Reader]] = ScatterReader

    def fit(self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None) -> Self:
        """Fit one model per vertex.

        Parameters
        ----------
        X : array or data frame of shape (N, n), or a dict of them by label
        y : ignored
        strata : array of N labels, or of shape (N, factors) for a product graph
        sample_weight : array of shape (N,), or a column's name
            A row with weight w counts as w rows.
        """
        return self._fit(X, strata=strata, sample_weight=sample_weight)

    def fit_covariances(
        self, covariances: Any, counts: Any, *, variables: Any = None, ddof: int = 0
    ) -> Self:
        """Fit to covariance matrices and sample sizes, as papers publish them.

        The means are then zero.

        Parameters
        ----------
        covariances : matrix, array of shape (K, n, n) in the graph's order, or dict by label
            A data frame's columns name the variables. One triangle is enough if the other
            holds zeros or NaN.
        counts : number, array of shape (K,), or dict by label
            The number of rows behind each matrix.
        variables : list of n names, optional
        ddof : int, default 0
            The matrices were divided by ``counts - ddof``. With 0 they are used as they are.
        """
        self._check_options()
        summary = summarize_covariances(
            self._reader(), covariances, counts, variables, ddof, self._footprint()
        )
        return self._fit_summary(summary)

    def alpha_max(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """The least ``alpha`` at which no vertex has a link, given the other options.

        The arguments are those of `fit`, and the model is not changed. The notes of the class
        name the few cases in which the result is only an upper bound.
        """
        self._check_options()
        return self._alpha_max(self._summary(X, strata=strata, sample_weight=sample_weight))

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, sample_weight: Any = None
    ) -> float:
        """The mean log-likelihood per row, in the data's own units."""
        return self._score(X, strata=strata, sample_weight=sample_weight)

    @maps_datasets("log_likelihood")
    def score_samples(self, X: Any, *, strata: Any = None) -> Array:
        """The log-likelihood of each row under its vertex, shape (N,)."""
        return self._by_row(self._log_likelihood, X, strata=strata)
