"""The table of models. All that the commands know of one model in particular is in its row.

A row needs a name, an estimator and a summary. Whether the model is a network, follows time or has
a target is read off the estimator's class, and decides its flags for columns, its prediction and
its report, unless the row has its own.

``--help`` must not wait for a numerical library. So a row may name its estimator and functions
instead of holding them, and may state its traits and defaults, which a test compares with the
class. A flag is the estimator's keyword with dashes, and one that is not given is not passed.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass, replace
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
    default: object = None  # only for --help

    @property
    def flag(self) -> str:
        return "--" + self.keyword.replace("_", "-")


def _number(
    keyword: str, text: str, default: float | None = None, metavar: str = "NUMBER"
) -> Option:
    return Option(keyword, types.number, text, metavar, default)


def _whole(keyword: str, text: str, default: int | None = None) -> Option:
    return Option(keyword, types.whole, text, "N", default)


def _switch(keyword: str, text: str, default: bool = False) -> Option:
    return Option(keyword, bool, text, default=default)


def _choice(keyword: str, choices: tuple[str, ...], text: str) -> Option:
    """The first choice is the default."""
    return Option(keyword, choices, text, default=choices[0])


def _with_defaults(options: tuple[Option, ...], **defaults: object) -> tuple[Option, ...]:
    return tuple(replace(o, default=defaults.get(o.keyword, o.default)) for o in options)


_COUPLING = (
    _choice(
        "coupling",
        ("laplacian", "fused", "network", "group", "none"),
        "how vertices share: gradual change, equal links, equal models, one topology, or not",
    ),
    Option("strength", types.strength, "of the coupling: 3, or vix=100,volume=10", "STRENGTH", 1.0),
    _choice("weighting", ("proportional", "count", "equal"), "the weight of each vertex's loss"),
    _switch("standardize", "scale the columns, so that penalties do not depend on units", True),
)
_MISSING = _choice("missing", ("error", "drop"), "refuse rows with a gap, or drop and count them")
_MODELLED_GAPS = _choice(
    "missing",
    ("error", "drop", "model"),
    "refuse rows with a gap, drop them, or fit what they have",
)
_LINKS = (
    _number("alpha", "the penalty that removes links or coefficients", 0.0),
    _switch("penalize_diagonal", "let --alpha act on own links and intercepts too"),
    _switch("fuse_diagonal", "let the fused coupling act on own links and intercepts too", True),
)
_N_JOBS = _whole("n_jobs", "cores to use; by default all")
SOLVER = (
    _number("tol", "the relative error of the objective to aim for", 1e-6),
    _whole("max_iter", "the most iterations", 10_000),
    _N_JOBS,
    Option("checkpoint", str, "save the solver's state here, and resume from it", "FILE"),
)
_CENTERS = "auto", "stratum", "pooled", "none"
_CENTER = _choice("center", _CENTERS, "which means are subtracted")
_LINK_WEIGHTS = Option(
    "link_weights",
    str,
    "factors on --alpha: adaptive, or a table of source, target and weight, or a matrix",
    "FILE",
)
_BLOCKS = Option(
    "blocks", str, "link groups of variables: 'front=Fz,Cz;back=Pz,Oz', or a table", "BLOCKS"
)
_NETWORK = (*_COUPLING, *_LINKS, _LINK_WEIGHTS, _CENTER, _MISSING, *SOLVER)
_WITH_GAPS = tuple(_MODELLED_GAPS if option is _MISSING else option for option in _NETWORK)
_SERIES = (
    *_COUPLING,
    *_LINKS,
    _LINK_WEIGHTS,
    _choice(
        "center", (*_CENTERS, "series"), "which means are subtracted; series: each recording's"
    ),
    Option("max_gap", types.gap, "a longer step in time cuts a recording: 3, 90min, 4D", "STEP"),
    _MISSING,
    *SOLVER,
)
_STRATIFIED = (*_COUPLING, *_LINKS, _MISSING, *SOLVER)
_RIDGE = _number("ridge", "the penalty on half the squared norm", 0.0)
_INTERCEPT = _switch("fit_intercept", "give each vertex a free constant", True)
_LAGS = _whole("lags", "how many past rows predict a row", 1)
_RATE = _number("sampling_rate", "rows per second", 1.0, "HZ")
CRITERIA = ("aic", "aicc", "bic", "ebic", "kic", "kicc")


def traits_of(estimator_class: type[Estimator]) -> set[str]:
    """What the commands need to know of a class, and a row may state."""
    from sklearn.base import ClassifierMixin

    from stratgm.discovery._kinds import KINDS as DISCOVERABLE
    from stratgm.estimators._contract import Internals

    keywords = inspect.signature(estimator_class).parameters
    y = inspect.signature(estimator_class.fit).parameters.get("y")
    is_forecaster = issubclass(estimator_class, stratgm.CovarianceForecaster)
    holds = {
        "forecaster": is_forecaster,
        "series": not is_forecaster and Internals(estimator_class()).is_series,
        "network": hasattr(estimator_class, "link_table"),
        "discovery": issubclass(estimator_class, tuple(DISCOVERABLE)),
        "matrices": hasattr(estimator_class, "fit_covariances"),
        "target": y is not None and y.default is y.empty,
        "classes": issubclass(estimator_class, ClassifierMixin),
        **{keyword: keyword in keywords for keyword in ("zeros", "exog", "paths")},
    }
    return {trait for trait, does in holds.items() if does}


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
    traits
        What `traits_of` finds. A row that states them states its options' defaults too.
    own, shared
        The options that have flags. The default ``shared`` are those of every stratified estimator.
    examples
        What follows "stratgm fit NAME".
    table
        What ``--table`` writes, for ``--help``.
    link_weight
        What the weight of a network's link is.
    has_lag_coefficients
        Whether ``coef_`` holds a matrix for each lag, which the table of links then shows.
    most_words
        A column with up to this many different words becomes indicators.
    has_items
        Whether the variables are 0 or 1, which a table may write as yes and no.
    metric
        What the estimator's ``score`` is, if the model has a target.
    has_label_variables
        Whether an estimator with these options takes its variables as labels, not numbers.
    takes_gaps
        Whether an estimator with these options takes NaN among its variables.
    prediction
        By default `OUTCOMES` for a model with a target, `FORECASTS` for one that can forecast, and
        `LIKELIHOODS` for any other.
    sections
        The model's part of a report: functions of a `View`, or their names in `_report._index`.
        By default its networks, or its coefficients, or else its arrays by vertex.
    """

    name: str
    estimator: type[Estimator] | str
    summary: str
    _: KW_ONLY
    traits: Collection[str] | None = None
    own: tuple[Option, ...] = ()
    shared: tuple[Option, ...] = _STRATIFIED
    examples: tuple[str, ...] = ()
    table: str = "the results at each vertex"
    link_weight: str = "weight"
    has_lag_coefficients: bool = False
    most_words: int = 0
    has_items: bool = False
    metric: str = "score"
    has_label_variables: Callable[[Any], bool] = lambda estimator: False
    takes_gaps: Callable[[Any], bool] = lambda model: getattr(model, "missing", None) == "model"
    prediction: Predictor | None = None
    sections: tuple[Section | str, ...] | None = None

    @property
    def options(self) -> tuple[Option, ...]:
        return self.own + self.shared

    @property
    def models_gaps(self) -> bool:
        return _MODELLED_GAPS in self.options

    @cached_property
    def estimator_class(self) -> type[Estimator]:
        return _resolved(self.estimator, "stratgm")

    def default_of(self, option: Option) -> object:
        if self.traits is not None:
            return option.default
        return inspect.signature(self.estimator_class).parameters[option.keyword].default

    @cached_property
    def _traits(self) -> Collection[str]:
        return traits_of(self.estimator_class) if self.traits is None else self.traits

    def takes(self, what: str) -> bool:
        """Whether it takes "zeros", "exog", "paths", "discovery" or covariance "matrices"."""
        return what in self._traits

    @property
    def is_forecaster(self) -> bool:
        """Whether it follows one history and finds its own regimes, unlike a stratified model."""
        return "forecaster" in self._traits

    @property
    def is_series(self) -> bool:
        """Whether it has recordings. The forecaster has a single history instead."""
        return "series" in self._traits

    @property
    def is_timed(self) -> bool:
        """Whether the order of the rows matters."""
        return self.is_series or self.is_forecaster

    @property
    def is_network(self) -> bool:
        return "network" in self._traits

    @property
    def has_coefficients(self) -> bool:
        return hasattr(self.estimator_class, "coef_table")

    @property
    def has_target(self) -> bool:
        """Whether ``fit`` cannot do without y."""
        return "target" in self._traits

    @property
    def is_judged_on_rows(self) -> bool:
        """Whether its report compares it with other methods, for which it needs a table."""
        return bool({"held_out", "history"} & set(self.sections or ()))

    @property
    def has_classes(self) -> bool:
        """Whether the target holds labels."""
        return "classes" in self._traits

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
        return [_resolved(section, "stratgm.cli._report._index") for section in sections]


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
        traits=("network", "zeros", "matrices", "discovery"),
        own=(
            _number("trace", "the penalty on the trace of the precision matrix", 0.0),
            _RIDGE,
            _BLOCKS,
            _number("latent", "allow for hidden factors, at this price"),
            _number("latent_strength", "how firmly neighbours share their factors", 0.0),
            _number("df", "the degrees of freedom of Student's t, for heavy tails"),
            _switch("copula", "use only the order of each column's values, which are numbers"),
        ),
        shared=_WITH_GAPS,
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
        traits=("network", "series", "zeros", "exog", "discovery"),
        own=(
            _LAGS,
            _whole("exog_lags", "past values of the inputs to use besides the present one", 0),
            replace(_INTERCEPT, default=False),
            _choice("noise", ("auto", "stratum", "pooled", "diagonal"), "the noise covariance"),
            _BLOCKS,
        ),
        shared=_with_defaults(_SERIES, coupling="fused", fuse_diagonal=False),
        examples=(
            "eeg.csv --by diagnosis --subject person --lags 2 --discover -o eeg.stratgm",
            "macro.csv --time quarter --exog oil --alpha 0.1 --table links.csv",
        ),
        table=_LINK_TABLE + ", with its standardised size, sign and coefficients",
        has_lag_coefficients=True,
        link_weight="standardised size",
        prediction=FORECASTS,
        sections=("networks", "prediction_errors"),
    ),
    Kind(
        "spectral",
        "StratifiedSpectral",
        "conditional dependence between time series, with no model of their dynamics",
        traits=("network", "series", "zeros", "discovery"),
        own=(
            _choice("method", ("blackman-tukey", "multitaper"), "the estimate of the spectrum"),
            Option(
                "window",
                str,
                "the lag window, such as parzen, bartlett or bohman",
                "NAME",
                "parzen",
            ),
            _whole("max_lag", "the window's length; by default from the data"),
            _number(
                "bandwidth", "the width that the multitaper method averages over", metavar="HZ"
            ),
            _whole("n_freqs", "frequencies round the circle; by default twice --max-lag"),
            _number("bound", "an upper bound on the eigenvalues of the inverse spectrum"),
            _RATE,
        ),
        shared=_SERIES,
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
        traits=("network", "series", "zeros", "discovery"),
        own=(
            _LAGS,
            _choice("method", ("ml", "maxent"), "maximum likelihood or maximum entropy"),
            Option("norm", types.norm, "the norm of a link", "{inf,2,1}", "inf"),
            _RATE,
        ),
        shared=_SERIES,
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
        traits=("network", "zeros", "matrices", "paths"),
        own=(
            Option("paths", str, "the allowed paths, as 'y ~ a + b; b ~ a' or in a file", "PATHS"),
            _number("noise_bound", "by default the least eigenvalue of each vertex's covariance"),
            _number("epsilon", "added to the diagonal of a singular covariance", 0.0),
            _switch("refit", "replace the kept paths by maximum-likelihood estimates"),
        ),
        # A path matrix has no diagonal.
        shared=(*_COUPLING, _LINKS[0], _LINK_WEIGHTS, _CENTER, _MODELLED_GAPS, *SOLVER),
        examples=(
            "pupils.csv --by school --paths 'grade ~ effort + iq; effort ~ iq' -o pupils.stratgm",
            "pupils.csv --paths paths.txt --estimates estimates.csv --effects effects.csv",
        ),
        table="one row per vertex and path, with its coefficient",
        link_weight="path coefficient",
        prediction=CONDITIONALS,
        sections=("path_diagrams", "refit"),
    ),
    Kind(
        "ising",
        "StratifiedIsing",
        "a network of binary items, such as symptoms or votes",
        traits=("network", "zeros", "discovery"),
        own=(_RIDGE,),
        shared=(*_COUPLING, *_LINKS, _LINK_WEIGHTS, _MISSING, *SOLVER),
        examples=("symptoms.csv --by sex --exclude id --tune --table links.csv",),
        table=_LINK_TABLE + ", with its interaction",
        link_weight="interaction",
        has_items=True,
        prediction=Predictor(
            "item_probabilities", "each item's probability given the others, and their likelihood"
        ),
    ),
    Kind(
        "regressor",
        "StratifiedRegressor",
        "a linear, Poisson, Huber or quantile regression",
        traits=("target",),
        own=(
            _choice("loss", _LOSSES, "only 'squared' takes several targets"),
            _RIDGE,
            _INTERCEPT,
            _number("delta", "the residual at which the Huber loss turns linear", 1.0),
            _number("quantile", "for the quantile loss", 0.5),
        ),
        shared=_STRATIFIED,
        examples=(
            "houses.csv --target price --graph 'path(year)' --tune -o houses.stratgm",
            "claims.csv --target claims --loss poisson --by state --graph us_states -o c.stratgm",
        ),
        table="one row per vertex and coefficient",
        metric="r2",
        most_words=100,
        prediction=OUTCOMES,
        sections=("held_out", "coefficients"),
    ),
    Kind(
        "classifier",
        "StratifiedClassifier",
        "a logistic regression with two or more classes",
        traits=("target", "classes"),
        own=(_RIDGE, _INTERCEPT),
        shared=_STRATIFIED,
        examples=(
            "heart.csv --target ill --exclude id --graph 'bins(age, 20) * sex' -o heart.stratgm",
        ),
        table="one row per vertex and coefficient",
        metric="accuracy",
        most_words=100,
        prediction=OUTCOMES,
        sections=("held_out", "coefficients"),
    ),
    Kind(
        "distribution",
        "StratifiedDistribution",
        "the mean, rate or category shares of an outcome that has no features",
        traits=(),
        own=(_choice("family", _FAMILIES, "a categorical outcome is one column of labels"), _RIDGE),
        shared=(*_COUPLING, _MISSING, *SOLVER),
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
        traits=("forecaster",),
        own=(
            _choice("base", ("auto", "ewma"), "the first stage: learnt, or an iterated EWMA"),
            Option(
                "assets",
                str,
                "groups with similar volatility: 'oil=XOM,CVX;banks=JPM,BAC', or a table",
                "GROUPS",
            ),
            _number("asset_strength", "how firmly the assets' coefficients are tied", 1.0),
            Option("bins", types.counts, "of each feature: 8, or size=8,direction=4", "BINS", 8),
            _switch("keep_builtin", "use size and direction beside --features"),
            _number("volatility_halflife", "of the moving volatilities", 63.0, "ROWS"),
            _number("correlation_halflife", "of the moving correlations", 250.0, "ROWS"),
            _number("size_halflife", "of the built-in feature 'size'", 2.0, "ROWS"),
            _number("direction_halflife", "of the built-in feature 'direction'", 5.0, "ROWS"),
            _whole("warmup", "the first rows, which only set the starting volatilities", 63),
            _whole("n_splits", "the forward splits on which the weights are chosen", 3),
        ),
        shared=(_N_JOBS,),
        examples=(
            "returns.csv --time date -o risk.stratgm --table tomorrow.csv",
            "returns.csv --time date --features vix --keep-builtin --bins 4 -o risk.stratgm",
        ),
        table="the covariance forecast for the row after the last",
        takes_gaps=lambda model: model.base == "auto",
        prediction=Predictor("covariances", "the next row's covariance, or a --portfolio's risk"),
        sections=("next_covariance", "history", "regimes"),
    ),
)
KINDS = {kind.name: kind for kind in _KINDS}


def kind_of(estimator: object) -> Kind | None:
    return next((kind for kind in KINDS.values() if type(estimator) is kind.estimator_class), None)
