"""The models that the command line offers, and the flags of their options.

A flag is the estimator's keyword with dashes, and has the estimator's default.
"""

from dataclasses import dataclass
from typing import Any

from stratgm.cli import _flag_types as types
from stratgm.estimators._ar import StratifiedAR
from stratgm.estimators._classifier import StratifiedClassifier
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.estimators._distribution import FAMILIES, StratifiedDistribution
from stratgm.estimators._granger import StratifiedGranger
from stratgm.estimators._regressor import StratifiedRegressor
from stratgm.estimators._sem import StratifiedSEM
from stratgm.estimators._spectral import StratifiedSpectral
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.losses._regression import REGRESSION_LOSSES


@dataclass(frozen=True)
class Option:
    """``values`` is `bool`, a tuple of choices, or a function of the text."""

    keyword: str
    values: Any
    help: str
    metavar: str | None = None

    @property
    def flag(self) -> str:
        return "--" + self.keyword.replace("_", "-")


@dataclass(frozen=True)
class Kind:
    name: str
    estimator: Any
    summary: str
    table: str  # what --table writes
    own: tuple[Option, ...]
    shared: tuple[Option, ...]
    examples: tuple[str, ...]  # what follows "stratgm fit NAME"

    @property
    def options(self) -> tuple[Option, ...]:
        return self.own + self.shared

    @property
    def is_forecaster(self) -> bool:
        return self.estimator is CovarianceForecaster

    @property
    def is_series(self) -> bool:
        """Whether it has recordings. The forecaster has a single history instead."""
        return getattr(self.estimator, "_is_series", False)

    @property
    def is_network(self) -> bool:
        return hasattr(self.estimator, "link_table")

    @property
    def has_target(self) -> bool:
        return hasattr(self.estimator, "coef_table")


def _number(keyword: str, text: str, metavar: str = "NUMBER") -> Option:
    return Option(keyword, types.number, text, metavar)


def _whole(keyword: str, text: str) -> Option:
    return Option(keyword, types.whole, text, "N")


_COUPLING = (
    Option(
        "coupling",
        ("laplacian", "fused", "network", "group", "none"),
        "how vertices share: gradual change, equal links, equal models, one topology, or not",
    ),
    Option("strength", types.strength, "of the coupling: 3, or vix=100,volume=10", "STRENGTH"),
    Option("weighting", ("proportional", "count", "equal"), "the weight of each vertex's loss"),
    Option("standardize", bool, "scale the columns, so that penalties do not depend on units"),
)
_LINKS = (
    _number("alpha", "the penalty that removes links or coefficients"),
    Option("penalize_diagonal", bool, "let --alpha act on own links and intercepts too"),
    Option("fuse_diagonal", bool, "let the fused coupling act on own links and intercepts too"),
)
_N_JOBS = _whole("n_jobs", "cores to use; by default all")
SOLVER = (
    _number("tol", "the relative error of the objective to aim for"),
    _whole("max_iter", "the most iterations"),
    _N_JOBS,
    Option("checkpoint", str, "save the solver's state here, and resume from it", "FILE"),
)
_CENTER = Option("center", ("auto", "stratum", "pooled", "none"), "which means are subtracted")
_NETWORK = (*_COUPLING, *_LINKS, _CENTER, *SOLVER)
_LINEAR = (*_COUPLING, *_LINKS, *SOLVER)
_RIDGE = _number("ridge", "the penalty on half the squared norm")
_INTERCEPT = Option("fit_intercept", bool, "give each vertex a free constant")
_LAGS = _whole("lags", "how many past rows predict a row")
_RATE = _number("sampling_rate", "rows per second", "HZ")
_LINK_TABLE = "one row per vertex and link"

_KINDS = (
    Kind(
        "covariance",
        StratifiedCovariance,
        "covariances, or a network of conditional dependence, from independent rows",
        _LINK_TABLE + ", with its partial correlation",
        (_number("trace", "the penalty on the trace of the precision matrix"), _RIDGE),
        _NETWORK,
        (
            "genes.csv --by tissue --alpha 0.1 --coupling fused --strength 0.05 --table links.csv",
            "returns.csv --graph 'bins(vix, 10) * bins(volume, 5)' --tune -o risk.stratgm",
        ),
    ),
    Kind(
        "granger",
        StratifiedGranger,
        "who predicts whom, among time series",
        _LINK_TABLE + ", with its standardised size",
        (
            _LAGS,
            _whole("exog_lags", "past values of the inputs to use besides the present one"),
            _INTERCEPT,
            Option("noise", ("auto", "stratum", "pooled", "diagonal"), "the noise covariance"),
        ),
        _NETWORK,
        (
            "eeg.csv --by diagnosis --series subject --lags 2 --tune -o eeg.stratgm",
            "macro.csv --time quarter --exog oil --alpha 0.1 --table links.csv",
        ),
    ),
    Kind(
        "spectral",
        StratifiedSpectral,
        "conditional dependence between time series, with no model of their dynamics",
        _LINK_TABLE + ", with its typical partial coherence",
        (
            Option("method", ("blackman-tukey", "multitaper"), "the estimate of the spectrum"),
            Option("window", str, "the lag window, such as parzen, bartlett or bohman", "NAME"),
            _whole("max_lag", "the window's length; by default from the data"),
            _number("bandwidth", "the width that the multitaper method averages over", "HZ"),
            _whole("n_freqs", "frequencies round the circle; by default twice --max-lag"),
            _number("bound", "an upper bound on the eigenvalues of the inverse spectrum"),
            _RATE,
        ),
        _NETWORK,
        ("eeg.csv --by state --series subject --sampling-rate 250 --alpha 0.2 -o eeg.stratgm",),
    ),
    Kind(
        "ar",
        StratifiedAR,
        "conditional dependence between time series, from an autoregression that also forecasts",
        _LINK_TABLE + ", with its peak partial coherence",
        (
            _LAGS,
            Option("method", ("ml", "maxent"), "maximum likelihood or maximum entropy"),
            Option("norm", types.norm, "the norm of a link", "{inf,2,1}"),
            _RATE,
        ),
        _NETWORK,
        (
            "air.csv --by site --time hour --lags 3 --alpha 0.1 -o air.stratgm",
            "air.csv --time hour --tune --search lags=1,2,3,4 --criterion bic -o air.stratgm",
        ),
    ),
    Kind(
        "sem",
        StratifiedSEM,
        "directed paths between observed variables",
        "one row per vertex and path, with its coefficient",
        (
            Option("paths", str, "the allowed paths, as 'y ~ a + b; b ~ a' or in a file", "PATHS"),
            _number("noise_bound", "by default the least eigenvalue of each vertex's covariance"),
            _number("epsilon", "added to the diagonal of a singular covariance"),
            Option("refit", bool, "replace the kept paths by maximum-likelihood estimates"),
        ),
        (*_COUPLING, _LINKS[0], _CENTER, *SOLVER),  # a path matrix has no diagonal
        ("pupils.csv --by school --paths 'grade ~ effort + iq; effort ~ iq' -o pupils.stratgm",),
    ),
    Kind(
        "regressor",
        StratifiedRegressor,
        "a linear, Poisson, Huber or quantile regression",
        "one row per vertex and coefficient",
        (
            Option("loss", tuple(REGRESSION_LOSSES), "only 'squared' takes several targets"),
            _RIDGE,
            _INTERCEPT,
            _number("delta", "the residual at which the Huber loss turns linear"),
            _number("quantile", "for the quantile loss"),
        ),
        _LINEAR,
        (
            "houses.csv --target price --graph 'path(year)' --tune -o houses.stratgm",
            "claims.csv --target claims --loss poisson --by state --graph us_states -o c.stratgm",
        ),
    ),
    Kind(
        "classifier",
        StratifiedClassifier,
        "a logistic regression with two or more classes",
        "one row per vertex and coefficient",
        (_RIDGE, _INTERCEPT),
        _LINEAR,
        ("heart.csv --target ill --exclude id --graph 'bins(age, 20) * sex' -o heart.stratgm",),
    ),
    Kind(
        "distribution",
        StratifiedDistribution,
        "the mean, rate or category shares of an outcome that has no features",
        "one row per vertex and outcome, with its mean",
        (Option("family", FAMILIES, "a categorical outcome is one column of labels"), _RIDGE),
        (*_COUPLING, *SOLVER),
        ("calls.csv --columns calls --family poisson --graph 'hour_of_week(time)' --table t.csv",),
    ),
    Kind(
        "forecaster",
        CovarianceForecaster,
        "the covariance of the next row of a series of returns",
        "the covariance forecast for the row after the last",
        (
            Option("bins", types.bins, "of each feature: 8, or size=8,direction=4", "BINS"),
            Option("keep_builtin", bool, "use size and direction beside --features"),
            _number("volatility_halflife", "of the moving volatilities", "ROWS"),
            _number("correlation_halflife", "of the moving correlations", "ROWS"),
            _number("size_halflife", "of the built-in feature 'size'", "ROWS"),
            _number("direction_halflife", "of the built-in feature 'direction'", "ROWS"),
            _whole("warmup", "the first rows, which only set the starting volatilities"),
            _whole("n_splits", "the forward splits on which the weights are chosen"),
        ),
        (_N_JOBS,),
        (
            "returns.csv --time date -o risk.stratgm --table tomorrow.csv",
            "returns.csv --time date --features vix --keep-builtin --bins 4 -o risk.stratgm",
        ),
    ),
)
KINDS = {kind.name: kind for kind in _KINDS}


def kind_of(estimator: Any) -> Kind | None:
    return next((kind for kind in _KINDS if type(estimator) is kind.estimator), None)
