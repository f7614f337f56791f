"""From an expression such as ``path(age) * complete(sex)`` and a table to a graph and strata.

expression = GraphExpression(text)
table = file.select(variables, numeric=True, labels=expression.labels, dates=expression.dates)
fitted = expression.fit(table)           # .graph, .strata, .recipe, .notes
saved = fitted.recipe.to_json()

recipe = Recipe.from_json(saved)
later = other.select(variables, numeric=True, labels=recipe.labels, dates=recipe.dates)
strata = recipe.apply(later)
"""

import difflib
import math
import re
import warnings
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stratgm import graphs
from stratgm.cli._graph._features import Bins, Calendar, fit_bins, fit_calendar
from stratgm.cli._graph._syntax import Term, parse, pointed_error, quoted
from stratgm.cli._graph._vertices import (
    MAX_COMPLETE,
    MAX_VERTICES,
    Vertices,
    aliases_of,
    listed_vertices,
    ordered_vertices,
    seen_vertices,
)
from stratgm.graphs._calendar import CALENDAR
from stratgm.graphs._files import READY_MADE
from stratgm.tables import TypedTable

Rule = Vertices | Bins | Calendar

_RULES: dict[str, type[Rule]] = {"values": Vertices, "bins": Bins, "calendar": Calendar}
_STRATEGIES = {"bins": "quantile", "uniform_bins": "uniform"}
_NONE = type(None)
# For each function, the types of its second argument and how to ask for it.
_ARGUMENTS: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(
        ["path", "cycle", "complete"],
        ((_NONE, range, list), "takes a range such as 0..49, or a list such as [low, mid, high]"),
    ),
    "star": ((str, list), "needs the centre's label, or a list that starts with it"),
    **dict.fromkeys(
        _STRATEGIES, ((str, list), "needs a number of bins, or edges such as [0, 18, 65, 100]")
    ),
    "edges": ((str,), "needs the name of an edge-list file"),
    **dict.fromkeys([*CALENDAR, *READY_MADE], ((_NONE,), "takes only a column")),
}


class Factor(NamedTuple):
    """One factor of the graph, and the rule that gives each row its label in that factor."""

    name: str
    column: str
    rule: Rule


@dataclass(frozen=True)
class Recipe:
    """What a fitted expression must remember to label later tables in the same way."""

    expression: str
    factors: tuple[Factor, ...]

    @property
    def columns(self) -> list[str]:
        """The columns that are used."""
        return list(dict.fromkeys(factor.column for factor in self.factors))

    @property
    def dates(self) -> list[str]:
        """The columns to select as dates."""
        return list(dict.fromkeys(f.column for f in self.factors if isinstance(f.rule, Calendar)))

    @property
    def labels(self) -> list[str]:
        """The columns to select as labels."""
        return [column for column in self.columns if column not in self.dates]

    @property
    def texts(self) -> list[str]:
        """The columns with labels such as 01 and 1, which must not be read as numbers."""
        return [f.column for f in self.factors if isinstance(f.rule, Vertices) and f.rule.has_twins]

    def apply(self, table: TypedTable) -> pd.DataFrame:
        """Return the strata: a row for each row of the table, and a column for each factor."""
        return pd.DataFrame({f.name: f.rule.assign(table, f.column) for f in self.factors})

    def to_json(self) -> dict[str, Any]:
        """Return the recipe as dicts, lists, strings and numbers."""
        kinds = {rule: kind for kind, rule in _RULES.items()}
        factors = [
            {"name": name, "column": column, "kind": kinds[type(rule)], **rule.to_json()}
            for name, column, rule in self.factors
        ]
        return {"expression": self.expression, "factors": factors}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Recipe":
        """Return the recipe that `to_json` described."""
        try:
            factors = [
                Factor(entry["name"], entry["column"], _RULES[entry["kind"]].from_json(entry))
                for entry in data["factors"]
            ]
            return cls(data["expression"], tuple(factors))
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"the model's graph recipe is damaged or from a newer version: {error!r}"
            ) from None


class FittedGraph(NamedTuple):
    """An expression applied to a table. With one factor, `graph` is that factor itself."""

    graph: graphs.Graph
    strata: pd.DataFrame
    recipe: Recipe
    notes: tuple[str, ...]


class GraphExpression:
    """A parsed expression. Whatever can be checked without the table is checked here.

    Attributes
    ----------
    names : list of str
        The factors' names, by which a strength is given.
    columns, dates, labels : list of str
        The columns that are used; those to select as dates; the others.
    listed : list of str
        The columns each of whose values is a vertex, unlike those with bins or calendar features.
    """

    def __init__(self, text: str) -> None:
        self.text, self._terms = text, parse(text)
        self.names: list[str] = []
        for term in self._terms:
            self._check(term)
            self.names.append(self._new_name(term))
        self.columns = list(dict.fromkeys(term.column.text for term in self._terms))
        dated = {term.column.text for term in self._terms if _function(term) in CALENDAR}
        self.dates = [column for column in self.columns if column in dated]
        self.labels = [column for column in self.columns if column not in dated]
        listing = (term for term in self._terms if _function(term) not in (*CALENDAR, *_STRATEGIES))
        self.listed = list(dict.fromkeys(term.column.text for term in listing))

    def fit(self, table: TypedTable) -> FittedGraph:
        """Return the graph, the table's strata and the recipe for later tables."""
        parts, factors, strata = {}, [], {}
        notes: list[str] = []
        for name, term in zip(self.names, self._terms, strict=True):
            column = term.column.text
            try:
                if column not in table.frame:
                    raise ValueError(f"{table.source} has no column {column!r}")
                parts[name], rule = _fit_term(term, table, notes)
                _check_size({key: len(part) for key, part in parts.items()})
                strata[name] = rule.assign(table, column)
            except ValueError as error:
                raise pointed_error(self.text, term.column.position, str(error)) from None
            except OSError as error:
                problem = f"cannot read {term.argument!r}: {error.strerror}"
                raise pointed_error(self.text, term.argument_position, problem) from None
            factors.append(Factor(name, column, rule))
        graph = graphs.product(**parts) if len(parts) > 1 else parts[self.names[0]]
        recipe = Recipe(self.text, tuple(factors))
        return FittedGraph(graph, pd.DataFrame(strata), recipe, tuple(notes))

    def _check(self, term: Term) -> None:
        function, argument = _function(term), term.argument
        if term.function is None:
            if re.search(r"\.(csv|tsv|txt|xlsx|parquet)$", term.column.text, re.IGNORECASE):
                problem = f"for an edge-list file write edges(COLUMN, {quoted(term.column.text)})"
                raise pointed_error(self.text, term.column.position, problem)
            return
        if function not in _ARGUMENTS:
            close = difflib.get_close_matches(function, _ARGUMENTS, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"Use one of {', '.join(_ARGUMENTS)}"
            problem = f"there is no graph called {term.function.text!r}. {hint}"
            raise pointed_error(self.text, term.function.position, problem)
        types, wanted = _ARGUMENTS[function]
        fits = isinstance(argument, types)
        if function in _STRATEGIES and isinstance(argument, str):
            fits = re.fullmatch(r"[1-9][0-9]{0,17}", argument) is not None
        if not fits:
            raise pointed_error(self.text, term.argument_position, f"{function} {wanted}")

    def _new_name(self, term: Term) -> str:
        name = term.column.text
        if term.name is not None:
            name = term.name.text
        elif _function(term) in CALENDAR:
            name = f"{name}_{_function(term)}"
        if name in self.names:
            problem = (
                f"two factors are called {name!r}; name one, as in other={_function(term)}(...)"
            )
            raise pointed_error(self.text, (term.name or term.column).position, problem)
        return name


def _function(term: Term) -> str:
    return "complete" if term.function is None else term.function.text.lower()


def _fit_term(term: Term, table: TypedTable, notes: list[str]) -> tuple[graphs.Graph, Rule]:
    function, column, argument = _function(term), term.column.text, term.argument
    if function in CALENDAR:
        return fit_calendar(table, column, function)
    if function in _STRATEGIES:
        assert isinstance(argument, str | list)
        bins = int(argument) if isinstance(argument, str) else argument
        graph, rule = fit_bins(table, column, bins, _STRATEGIES[function])
        if isinstance(bins, int) and len(graph) < bins:
            notes.append(f"ties in {column!r} leave {len(graph)} bins of the {bins} asked for")
        return graph, rule
    if function in READY_MADE:
        feature = function.replace("s", "")
        if feature in CALENDAR and table.frame[column].dtype.kind == "M":
            raise ValueError(f"{column!r} holds dates, so write {feature}({quoted(column)})")
        if function == "weekdays" and table.frame[column].dtype.kind in "iu":
            raise ValueError(
                "numbers do not say which weekday is first. Use "
                f"cycle({quoted(column)}, 0..6) or cycle({quoted(column)}, 1..7)"
            )
        return _fit_ready_made(function, table, column, notes)
    if function == "edges":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            graph = graphs.read_edges(str(argument))
        notes.extend(str(warning.message) for warning in caught)
        return graph, Vertices(list(graph.labels))
    return _fit_shape(function, table, column, argument, notes)


def _fit_ready_made(
    name: str, table: TypedTable, column: str, notes: list[str]
) -> tuple[graphs.Graph, Vertices]:
    """Without the components that have no rows, such as Hawaii: they have nothing to borrow."""
    graph = graphs.load(name)
    labels, aliases = list(graph.labels), aliases_of(name, graph.labels)
    seen = graph.indices(Vertices(labels, aliases).assign(table, column))
    kept = np.isin(graph.components(), graph.components()[seen])
    if not kept.all():
        lost = ", ".join(map(str, compress(labels, ~kept)))
        notes.append(f"the graph leaves out {lost}, with no rows and no neighbour that has any")
        position, inside = np.cumsum(kept) - 1, kept[graph.edges[:, 0]]
        labels = list(compress(labels, kept))
        aliases = {spelling: int(position[at]) for spelling, at in aliases.items() if kept[at]}
        graph = graphs.Graph(labels, position[graph.edges[inside]], graph.weights[inside])
    return graph, Vertices(labels, aliases)


def _fit_shape(
    shape: str, table: TypedTable, column: str, argument: Any, notes: list[str]
) -> tuple[graphs.Graph, Vertices]:
    if isinstance(argument, range | list):
        vertices = listed_vertices(table, column, argument)
    elif shape in ("path", "cycle"):
        vertices = ordered_vertices(table, column, shape)
    else:
        vertices = seen_vertices(table, column)
    labels = vertices.labels
    if isinstance(argument, str):
        centre = listed_vertices(table, column, [argument]).labels[0]
        if centre not in labels:
            notes.append(f"no row of {column!r} is {centre!r}, so the star's centre has no data")
        vertices = Vertices([centre, *(label for label in labels if label != centre)])
    if shape == "cycle" and argument is None and isinstance(labels, range) and len(labels) > 2:
        notes.append(
            f"the cycle joins {labels[-1]} to {labels[0]}, the extremes of {column!r}; if it is "
            f"longer, give its range, as in cycle({quoted(column)}, 1..12)"
        )
    _check_size({column: len(labels)})
    if shape == "complete" and len(labels) > MAX_COMPLETE:
        raise ValueError(
            f"a complete graph on the {len(labels):,} labels of {column!r} has "
            f"{math.comb(len(labels), 2):,} edges. For a measurement use path or bins; for many "
            "classes use star"
        )
    return getattr(graphs, shape)(vertices.labels), vertices


def _check_size(sizes: dict[str, int]) -> None:
    total = math.prod(sizes.values())
    if total > MAX_VERTICES:
        shape = " x ".join(f"{name}[{size:,}]" for name, size in sizes.items())
        largest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"{shape} has {total:,} vertices, and the limit is {MAX_VERTICES:,}. If {largest!r} "
            "is a measurement or an identifier, use bins or leave it out"
        )
