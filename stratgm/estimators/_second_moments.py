"""Models of independent rows that see the data only through each vertex's covariance."""

from abc import abstractmethod
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar, Self

from sklearn.utils.validation import check_is_fitted

from stratgm._checks import recording
from stratgm._typing import Array
from stratgm.data._covariances import summarize_covariances
from stratgm.data._reader import Reader, ScatterReader
from stratgm.data._rows import Rows
from stratgm.estimators._base import estimator_class
from stratgm.estimators._conditional import by_pattern, condition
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

    @recording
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

    def conditional(
        self, X: Any, *, observed: Any = None, strata: Any = None
    ) -> tuple[Array, Array]:
        """The distribution of the unobserved variables, given the observed ones.

        Parameters
        ----------
        X : array or data frame
            The observed variables in the order of ``observed``, or all variables, of which the
            unobserved are ignored and may be NaN. Unless ``missing="error"``, the observed may
            have gaps, and each row is conditioned on what it has.
        observed : list of names or positions, optional
            By default the variables that X has and that are not entirely NaN.
        strata : array of N labels

        Returns
        -------
        mean : ndarray of shape (N, u)
        covariance : ndarray of shape (N, u, u)
            The u unobserved variables are in the order of ``variables_``. If there are only gaps
            and ``observed`` is not given, all n variables are returned, and an entry that the row
            has comes with the variance 0.
        """
        check_is_fitted(self)
        self._check_conditional()
        return condition(self, X, observed, strata)

    def impute(self, X: Any, *, strata: Any = None) -> Array:
        """The rows with each NaN replaced by its mean given the rest of the row, shape (N, n).

        The columns are those of ``variables_``. It takes gaps whatever ``missing`` is. Under a
        copula it gives the median, which is one of the values that were fitted.
        """
        check_is_fitted(self)
        reader = replace(self._reader(), missing="model")
        return self._completed(
            reader.read(X, {"strata": strata}, self._schema, type(self).__name__)
        )

    @abstractmethod
    def _precisions(self, vertices: Array) -> Array:
        """The inverse covariances at these positions, in the data's units."""

    def _check_conditional(self) -> None:
        """Refuse if the fitted variables are not jointly Gaussian or Student's t."""

    def _completed(self, rows: Rows) -> Array:
        patterns, precision, mean = by_pattern(self, rows)
        return patterns.completed(precision, mean)
