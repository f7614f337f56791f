"""From the tuning flags to a `Tuned`."""

import argparse
from argparse import Namespace
from typing import Any

from sklearn.base import BaseEstimator

from stratgm.cli import _flag_types as types
from stratgm.cli._console import UsageError
from stratgm.cli._links import NAMING
from stratgm.cli._models import SOLVER, Kind, Option
from stratgm.estimators._contract import Internals
from stratgm.selection._tuned import Tuned

_KEYWORDS = {"folds": "cv", "seed": "random_state"} | {
    name: name for name in ("criterion", "split", "relax", "gamma", "search_tol")
}
_FOLDS = ("folds", "split", "seed")


def searched(args: Namespace, kind: Kind) -> dict[str, Any] | None:
    """What ``--search`` names, as `Tuned` takes it; None if nothing is tuned."""
    given = [n for n in (*_KEYWORDS, "validation", "search_table") if vars(args).get(n) is not None]
    if not vars(args).get("tune") and not vars(args).get("search"):
        if given:
            raise UsageError(f"--{given[0].replace('_', '-')} needs --tune or --search")
        return None
    if args.criterion not in (None, "likelihood"):
        for name in (name for name in (*_FOLDS, "validation") if name in given):
            raise UsageError(f"--criterion {args.criterion} holds no rows out, so drop --{name}")
    if args.validation is not None:
        for name in (name for name in _FOLDS if name in given):
            raise UsageError(f"--validation replaces the folds, so drop --{name}")
    fixed = {*NAMING, "missing", "max_gap", *(option.keyword for option in SOLVER)}
    options = {option.keyword: option for option in kind.options if option.keyword not in fixed}
    params: dict[str, Any] = {}
    for text in args.search or ():
        name, has_values, values = text.partition("=")
        keyword, dot, factor = name.strip().partition(".")
        keyword = keyword.replace("-", "_")
        if keyword not in options or (dot and keyword != "strength"):
            known = ", ".join(option.flag[2:] for option in options.values())
            raise UsageError(f"--search {name}: it must be strength.FACTOR or one of {known}")
        if not dot and vars(args)[keyword] is not None:
            raise UsageError(f"{options[keyword].flag} is both given and in --search; drop one")
        option = options[keyword]
        if keyword == "coupling" and args.eigenvectors is not None:
            raise UsageError("--eigenvectors sets the coupling, so drop it or --search coupling")
        if not has_values and (choices := _choices(option)):
            raise UsageError(f"--search {name} needs its values, as in {name}={','.join(choices)}")
        listed = [_value(option, item.strip()) for item in values.split(",")] if has_values else []
        params[keyword + dot + factor] = listed or "auto"
    return params


def _choices(option: Option) -> tuple[str, ...]:
    if option.values is bool:
        return "on", "off"
    return option.values if isinstance(option.values, tuple) else ()


def _value(option: Option, text: str) -> Any:
    if choices := _choices(option):
        if text not in choices:
            raise UsageError(f"--search {option.flag[2:]}: {text!r} is not {' or '.join(choices)}")
        return text == "on" if option.values is bool else keyword_value(option.keyword, text)
    assert callable(option.values)
    try:
        return types.number(text) if option.keyword == "strength" else option.values(text)
    except argparse.ArgumentTypeError as error:
        raise UsageError(f"--search {option.flag[2:]}: {error}") from None


def check_factors(params: dict[str, Any], factors: list[str]) -> None:
    for name in params:
        if "." in name and name.partition(".")[2] not in factors:
            known = f"those are {', '.join(factors)}" if factors else "there is no --by or --graph"
            raise UsageError(f"--search {name} names no factor of the graph; {known}")


def keyword_value(keyword: str, value: Any) -> Any:
    return None if (keyword, value) == ("coupling", "none") else value


def most_lags(kind: Kind, estimator: BaseEstimator, params: dict[str, Any] | None = None) -> int:
    """The most rows that the estimator, or any listed candidate, conditions on."""
    if not kind.is_series:
        return 0
    grids = [(params or {}).get(name) for name in ("lags", "exog_lags", "max_lag")]
    listed = [max(grid) for grid in grids if isinstance(grid, list)]
    return max([Internals(estimator).lead_in, *listed])


def tuned(
    estimator: BaseEstimator,
    params: dict[str, Any],
    args: Namespace,
    n_variables: int,
    verbose: bool | None,
) -> Tuned:
    """``--tune`` adds the usual penalties to ``params``, but for those that were given."""
    graph, defaults = estimator.graph, []
    is_coupled = graph is not None and len(graph) > 1 and estimator.coupling is not None
    has_strength = is_coupled and (estimator.coupling == "group" or graph.weights.any())
    if args.tune and vars(args).get("strength") is None and has_strength:
        defaults.append("strength")
    if args.tune and args.kind.is_network and vars(args).get("alpha") is None and n_variables > 1:
        defaults.append("alpha")
    if graph is not None and not graph.factors:  # a lone factor's name is not kept in the graph
        params = {name.partition(".")[0]: values for name, values in params.items()}
    params = dict.fromkeys(defaults, "auto") | params
    if not params:
        raise UsageError(
            "--tune has nothing to choose: its penalties are given, or have no effect here. "
            "Drop it, or name an option with --search"
        )
    given = {keyword: vars(args)[name] for name, keyword in _KEYWORDS.items()}
    options = {keyword: value for keyword, value in given.items() if value is not None}
    return Tuned(estimator, params, verbose=verbose, **options)
