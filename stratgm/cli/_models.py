"""The table of models. All that the commands know of one model in particular is in its row.

A row needs a name, an estimator and a summary. Whether the model is a network, follows time or has
a target is read off the estimator's class, and decides its flags for columns, its prediction and
its report, unless the row has its own.

A row may name its estimator and functions instead of holding them, so that reading the table loads
no numerical library. A flag is the estimator's keyword with dashes, and has its default.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

import stratgm
from stratgm.cli import _flag_types as types

if TYPE_CHECKING:
    from stratgm.cli._predictions import Prediction, Request
    from stratgm.cli._report._view import View
    from stratgm.estimators._base import StratifiedEstimator

    Estimator = StratifiedEstimator | stratgm.CovarianceForecaster
    Section = Callable[[View], None]


@dataclass(frozen=True)
class Option:
    """``values`` is `bool`, a tuple of choices, or a function of the text."""

    keyword: str
    values: Callable[[str], object] | tuple[str, ...]
    help: str
    metavar: str | None = None

    @property
    def flag(self) -> str:
        return "--" + self.keyword.replace("_", "-")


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
_STRATIFIED = (*_COUPLING, *_LINKS, *SOLVER)
_RIDGE = _number("ridge", "the penalty on half the squared norm")
_INTERCEPT = Option("fit_intercept", bool, "give each vertex a free constant")
_LAGS = _whole("lags", "how many past rows predict a row")
_RATE = _number("sampling_rate", "rows per second", "HZ")


@dataclass(frozen=True)
class Predictor:
    """What ``stratgm predict`` computes.

    Attributes
    ----------
    function
        From a `Request` to a `Prediction`, or the name of one in `_predictions`.
    help
        What it writes, for ``--help``.
    needs
        Which variables the file must have: "all"; "some", and the others are predicted; or
        "none", and they are read only if all are there.
    """

    function: Callable[[Request], Prediction] | str
    help: str
    needs: Literal["all", "some", "none"] = "all"

    def __call__(self, request: Request) -> Prediction:
        return _resolved(self.function, "stratgm.cli._predictions")(request)


LIKELIHOODS = Predictor("likelihoods", "the log-likelihood")
OUTCOMES = Predictor("outcomes", "the prediction, and each class's probability")
FORECASTS = Predictor("forecasts", "the prediction from the rows before; with --steps, a forecast")
CONDITIONALS = Predictor(
    "conditionals",
    "the log-likelihood, and the conditional mean and standard deviation of the variables that "
    "FILE lacks or --target names",
    needs="some",
)


@dataclass(frozen=True)
class Kind:
    """One row of the table.

    Attributes
    ----------
    name
        As in ``stratgm fit NAME``.
    estimator
        The class, or its name in `stratgm`.
    summary
        Completes "Estimate ...".
    own, shared
        The options that have flags. The default ``shared`` are those of every stratified estimator.
    examples
        What follows "stratgm fit NAME".
    table
        What ``--table`` writes, for ``--help``.
    link_weight
        What the weight of a network's link is.
    metric
        What the estimator's ``score`` is, if the model has a target.
    has_label_variables
        Whether an estimator with these options takes its variables as labels, not numbers.
    prediction
        By default `OUTCOMES` for a model with a target, `FORECASTS` for one that can forecast, and
        `LIKELIHOODS` for any other.
    sections
        The model's part of a report: functions of a `View`, or their names in `_report._sections`.
        By default its networks, or its coefficients, or else its arrays by vertex.
    """

    name: str
    estimator: type[Estimator] | str
    summary: str
    _: KW_ONLY
    own: tuple[Option, ...] = ()
    shared: tuple[Option, ...] = _STRATIFIED
    examples: tuple[str, ...] = ()
    table: str = "the results at each vertex"
    link_weight: str = "weight"
    metric: str = "score"
    has_label_variables: Callable[[Any], bool] = lambda estimator: False
    prediction: Predictor | None = None
    sections: tuple[Section | str, ...] | None = None

    @property
    def options(self) -> tuple[Option, ...]:
        return self.own + self.shared

    @cached_property
    def estimator_class(self) -> type[Estimator]:
        return _resolved(self.estimator, "stratgm")

    @cached_property
    def defaults(self) -> Mapping[str, object]:
        """Of all the estimator's keywords."""
        parameters = inspect.signature(self.estimator_class).parameters
        return {keyword: parameter.default for keyword, parameter in parameters.items()}

    @property
    def is_forecaster(self) -> bool:
        """Whether it follows one history and finds its own regimes, unlike a stratified model."""
        return issubclass(self.estimator_class, stratgm.CovarianceForecaster)

    @cached_property
    def is_series(self) -> bool:
        """Whether it has recordings. The forecaster has a single history instead."""
        from stratgm.estimators._contract import Internals

        return not self.is_forecaster and Internals(self.estimator_class()).is_series

    @property
    def is_timed(self) -> bool:
        """Whether the order of the rows matters."""
        return self.is_series or self.is_forecaster

    @property
    def is_network(self) -> bool:
        return hasattr(self.estimator_class, "link_table")

    @property
    def has_coefficients(self) -> bool:
        return hasattr(self.estimator_class, "coef_table")

    @cached_property
    def has_target(self) -> bool:
        """Whether ``fit`` cannot do without y."""
        y = inspect.signature(self.estimator_class.fit).parameters.get("y")
        return y is not None and y.default is y.empty

    @property
    def has_classes(self) -> bool:
        """Whether the target holds labels."""
        from sklearn.base import ClassifierMixin

        return issubclass(self.estimator_class, ClassifierMixin)

    @property
    def can_forecast(self) -> bool:
        return hasattr(self.estimator_class, "forecast")

    @property
    def predictor(self) -> Predictor:
        if self.prediction is not None:
            return self.prediction
        if self.has_target:
            return OUTCOMES
        return FORECASTS if self.can_forecast else LIKELIHOODS

    @property
    def report_sections(self) -> list[Section]:
        if self.sections is not None:
            sections = self.sections
        elif self.is_network:
            sections = ("networks",)
        else:
            sections = ("coefficients" if self.has_coefficients else "parameters",)
        return [_resolved(section, "stratgm.cli._report._sections") for section in sections]


def _resolved(value: object, module: str) -> Any:
    """The value itself, or what it names in the module."""
    return resolve_name(f"{module}:{value}") if isinstance(value, str) else value


_LOSSES = ("squared", "poisson", "huber", "quantile")
_FAMILIES = ("gaussian", "bernoulli", "poisson", "categorical")
_LINK_TABLE = "one row per vertex and link"

_KINDS = (
    Kind(
        "covariance",
        "StratifiedCovariance",
        "covariances, or a network of conditional dependence, from independent rows",
        own=(_number("trace", "the penalty on the trace of the precision matrix"), _RIDGE),
        shared=_NETWORK,
        examples=(
            "genes.csv --by tissue --alpha 0.1 --coupling fused --strength 0.05 --table links.csv",
            "returns.csv --graph 'bins(vix, 10) * bins(volume, 5)' --tune -o risk.stratgm",
        ),
        table=_LINK_TABLE + ", with its partial correlation",
        link_weight="partial correlation",
        prediction=CONDITIONALS,
        sections=("networks", "deviations"),
    ),
    Kind(
        "granger",
        "StratifiedGranger",
        "who predicts whom, among time series",
        own=(
            _LAGS,
            _whole("exog_lags", "past values of the inputs to use besides the present one"),
            _INTERCEPT,
            Option("noise", ("auto", "stratum", "pooled", "diagonal"), "the noise covariance"),
        ),
        shared=_NETWORK,
        examples=(
            "eeg.csv --by diagnosis --series subject --lags 2 --tune -o eeg.stratgm",
            "macro.csv --time quarter --exog oil --alpha 0.1 --table links.csv",
        ),
        table=_LINK_TABLE + ", with its standardised size",
        link_weight="standardised size",
        prediction=FORECASTS,
        sections=("networks", "prediction_errors"),
    ),
    Kind(
        "spectral",
        "StratifiedSpectral",
        "conditional dependence between time series, with no model of their dynamics",
        own=(
            Option("method", ("blackman-tukey", "multitaper"), "the estimate of the spectrum"),
            Option("window", str, "the lag window, such as parzen, bartlett or bohman", "NAME"),
            _whole("max_lag", "the window's length; by default from the data"),
            _number("bandwidth", "the width that the multitaper method averages over", "HZ"),
            _whole("n_freqs", "frequencies round the circle; by default twice --max-lag"),
            _number("bound", "an upper bound on the eigenvalues of the inverse spectrum"),
            _RATE,
        ),
        shared=_NETWORK,
        examples=(
            "eeg.csv --by state --series subject --sampling-rate 250 --alpha 0.2 -o eeg.stratgm",
        ),
        table=_LINK_TABLE + ", with its typical partial coherence",
        link_weight="typical partial coherence",
        prediction=LIKELIHOODS,
        sections=("networks", "spectral_coherences"),
    ),
    Kind(
        "ar",
        "StratifiedAR",
        "conditional dependence between time series, from an autoregression that also forecasts",
        own=(
            _LAGS,
            Option("method", ("ml", "maxent"), "maximum likelihood or maximum entropy"),
            Option("norm", types.norm, "the norm of a link", "{inf,2,1}"),
            _RATE,
        ),
        shared=_NETWORK,
        examples=(
            "air.csv --by site --time hour --lags 3 --alpha 0.1 -o air.stratgm",
            "air.csv --time hour --tune --search lags=1,2,3,4 --criterion bic -o air.stratgm",
        ),
        table=_LINK_TABLE + ", with its peak partial coherence",
        link_weight="peak partial coherence",
        prediction=FORECASTS,
        sections=("networks", "ar_coherences", "prediction_errors"),
    ),
    Kind(
        "sem",
        "StratifiedSEM",
        "directed paths between observed variables",
        own=(
            Option("paths", str, "the allowed paths, as 'y ~ a + b; b ~ a' or in a file", "PATHS"),
            _number("noise_bound", "by default the least eigenvalue of each vertex's covariance"),
            _number("epsilon", "added to the diagonal of a singular covariance"),
            Option("refit", bool, "replace the kept paths by maximum-likelihood estimates"),
        ),
        shared=(*_COUPLING, _LINKS[0], _CENTER, *SOLVER),  # a path matrix has no diagonal
        examples=(
            "pupils.csv --by school --paths 'grade ~ effort + iq; effort ~ iq' -o pupils.stratgm",
        ),
        table="one row per vertex and path, with its coefficient",
        link_weight="path coefficient",
        prediction=CONDITIONALS,
        sections=("path_diagrams", "refit"),
    ),
    Kind(
        "regressor",
        "StratifiedRegressor",
        "a linear, Poisson, Huber or quantile regression",
        own=(
            Option("loss", _LOSSES, "only 'squared' takes several targets"),
            _RIDGE,
            _INTERCEPT,
            _number("delta", "the residual at which the Huber loss turns linear"),
            _number("quantile", "for the quantile loss"),
        ),
        shared=_STRATIFIED,
        examples=(
            "houses.csv --target price --graph 'path(year)' --tune -o houses.stratgm",
            "claims.csv --target claims --loss poisson --by state --graph us_states -o c.stratgm",
        ),
        table="one row per vertex and coefficient",
        metric="r2",
        prediction=OUTCOMES,
        sections=("coefficients",),
    ),
    Kind(
        "classifier",
        "StratifiedClassifier",
        "a logistic regression with two or more classes",
        own=(_RIDGE, _INTERCEPT),
        shared=_STRATIFIED,
        examples=(
            "heart.csv --target ill --exclude id --graph 'bins(age, 20) * sex' -o heart.stratgm",
        ),
        table="one row per vertex and coefficient",
        metric="accuracy",
        prediction=OUTCOMES,
        sections=("coefficients",),
    ),
    Kind(
        "distribution",
        "StratifiedDistribution",
        "the mean, rate or category shares of an outcome that has no features",
        own=(Option("family", _FAMILIES, "a categorical outcome is one column of labels"), _RIDGE),
        shared=(*_COUPLING, *SOLVER),
        examples=(
            "calls.csv --columns calls --family poisson --graph 'hour_of_week(time)' --table t.csv",
        ),
        table="one row per vertex and outcome, with its mean",
        has_label_variables=lambda estimator: estimator.family == "categorical",
        prediction=Predictor("means", "the mean, or each category's probability", needs="none"),
        sections=("means",),
    ),
    Kind(
        "forecaster",
        "CovarianceForecaster",
        "the covariance of the next row of a series of returns",
        own=(
            Option("bins", types.bins, "of each feature: 8, or size=8,direction=4", "BINS"),
            Option("keep_builtin", bool, "use size and direction beside --features"),
            _number("volatility_halflife", "of the moving volatilities", "ROWS"),
            _number("correlation_halflife", "of the moving correlations", "ROWS"),
            _number("size_halflife", "of the built-in feature 'size'", "ROWS"),
            _number("direction_halflife", "of the built-in feature 'direction'", "ROWS"),
            _whole("warmup", "the first rows, which only set the starting volatilities"),
            _whole("n_splits", "the forward splits on which the weights are chosen"),
        ),
        shared=(_N_JOBS,),
        examples=(
            "returns.csv --time date -o risk.stratgm --table tomorrow.csv",
            "returns.csv --time date --features vix --keep-builtin --bins 4 -o risk.stratgm",
        ),
        table="the covariance forecast for the row after the last",
        prediction=Predictor("covariances", "the covariance of the next row"),
        sections=("regimes", "next_covariance"),
    ),
)
KINDS = {kind.name: kind for kind in _KINDS}


def kind_of(estimator: object) -> Kind | None:
    return next((kind for kind in KINDS.values() if type(estimator) is kind.estimator_class), None)
