"""A saved model, and the columns of a new table that it needs.

A model from ``stratgm fit`` has the roles of its columns in its notes. For one saved from Python
they are inferred from the names that the estimator remembers. Flags override either.
"""

import copy
from argparse import Namespace
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from stratgm.cli._console import Console, UsageError
from stratgm.cli._data import ONE_STEP, ArrangedRows, arrange, select
from stratgm.cli._files import has_column, named_columns
from stratgm.cli._graph._expression import Factor, Recipe
from stratgm.cli._graph._vertices import Vertices
from stratgm.cli._models import Kind, kind_of
from stratgm.cli._roles import Roles
from stratgm.data._inputs import by_columns
from stratgm.estimators._contract import Internals
from stratgm.forecasting._contract import ForecasterInternals
from stratgm.graphs import Graph
from stratgm.storage._model_file import load_with_notes
from stratgm.tables import TableFile


@dataclass
class SavedModel:
    model: BaseEstimator  # as it was saved, so perhaps a Tuned
    estimator: BaseEstimator  # the fitted one, without ``by``, since the commands pass the labels
    kind: Kind
    names: list[Hashable] | None  # of the columns that it takes, if it was fitted to a table
    roles: Roles
    notes: dict[str, Any]
    path: str

    @classmethod
    def load(cls, path: str) -> "SavedModel":
        return cls.of(*load_with_notes(path), path)

    @classmethod
    def of(cls, model: BaseEstimator, notes: dict[str, Any], path: str) -> "SavedModel":
        estimator = copy.copy(getattr(model, "best_estimator_", model))
        kind = kind_of(estimator)
        if kind is None:
            raise ValueError(f"{path} holds a {type(estimator).__name__}, which is not a model")
        try:
            roles = Roles.from_notes(notes) if "columns" in notes else _from_python(estimator, kind)
        except (AttributeError, TypeError):
            raise ValueError(f"{path} is damaged: its notes on columns cannot be read") from None
        if kind.is_forecaster:
            names = ForecasterInternals(estimator).names
        else:
            names = Internals(estimator).schema.names
        roles.variables, estimator.by = [str(name) for name in names or ()], None
        roles.max_gap = getattr(estimator, "max_gap", None)
        return cls(model, estimator, kind, names, roles, notes, path)

    @property
    def inputs(self) -> list[Hashable]:
        """The variables that drive the others, and are not predicted."""
        return getattr(self.estimator, "exog_variables_", [])

    @property
    def n_variables(self) -> int:
        """With the inputs."""
        return len(self.estimator.variables_) + len(self.inputs)

    @property
    def counts(self) -> np.ndarray:
        """The samples of each vertex, without the rows that stand for a forecaster's prior."""
        if not self.kind.is_forecaster:
            return self.estimator.counts_
        return ForecasterInternals(self.estimator).counts

    @property
    def needs_labels(self) -> bool:
        if self.kind.is_forecaster:
            return self.estimator.graph is not None
        return len(self.estimator.graph_) > 1

    def roles_in(self, file: TableFile, args: Namespace, console: Console) -> Roles:
        """The model's roles, overridden by flags, less the optional ones that the file lacks."""
        self._refuse_foreign_flags(args)
        roles, flags = replace(self.roles), vars(args)
        if args.by:
            roles.recipe = self._recipe_over(named_columns(file, args.by))
        if roles.recipe is None and self.needs_labels:
            raise UsageError(f"{self.path} does not name the columns of its labels; pass --by")
        if self.kind.has_target:
            roles.targets = named_columns(file, args.target) or roles.targets
        roles.features = named_columns(file, args.features) or roles.features
        if args.series or args.one_series:
            roles.series, roles.one_series = named_columns(file, args.series), args.one_series
        elif absent := [name for name in roles.series if not has_column(file, name)]:
            console.note(
                f"{file.source} has no column {absent[0]!r}, so each stratum is one series"
            )
            roles.series = []
        for role, then in (("time", "its rows stay in order"), ("weight", "all rows count alike")):
            name = getattr(roles, role) if role in flags else None
            if flags.get(role) is not None:
                name = file.resolve(flags[role])
            elif name is not None and not has_column(file, name):
                console.note(f"{file.source} has no column {name!r}, so {then}")
                name = None
            setattr(roles, role, name)
        roles.max_gap = roles.max_gap if args.max_gap is None else args.max_gap
        roles.keep_order = roles.keep_order or args.keep_order
        if args.returns is not None:
            roles.returns = None if args.returns == "none" else args.returns
        if args.columns or self.names is None:
            roles.variables = self._by_position(file, args, roles, console)
        return roles

    def needs_all_rows(self, args: Namespace) -> str | None:
        """What keeps a new table from being read in batches."""
        if self.kind.is_timed:
            return "a model of time series"
        return "returns" if (args.returns or self.roles.returns) not in (None, "none") else None

    def read(
        self, file: TableFile, roles: Roles, args: Namespace, console: Console, lead_in: int
    ) -> ArrangedRows:
        table = select(
            file, roles, roles.recipe, self.kind, self.estimator, args.drop_missing, console
        )
        if not len(table.lines):  # a batch may lose all its rows
            return ArrangedRows(table, table.frame, table.lines, None, None, {})
        labels = None if roles.recipe is None else roles.recipe.apply(table)
        data = arrange(file, table, labels, roles, self.kind, lead_in, console)
        if self.kind.is_series:
            self.estimator.max_gap, self.estimator.layout = ONE_STEP, None
        if self.kind.is_forecaster:
            data.arguments["restart"] = args.restart
            if roles.features:
                data.arguments["features"] = data.arguments["features"].to_numpy()
        return data

    def columns_of(self, variables: list[Hashable], roles: Roles) -> list[str]:
        """What the table calls these variables of a stratified model."""
        every = Internals(self.estimator).schema.variables
        return [roles.variables[every.index(name)] for name in variables]

    def matrix(self, variables: pd.DataFrame) -> pd.DataFrame | np.ndarray:
        """Columns in the model's order, as the estimator knows them."""
        return (
            variables.to_numpy() if self.names is None else variables.set_axis(self.names, axis=1)
        )

    def _refuse_foreign_flags(self, args: Namespace) -> None:
        kind, is_predicting = self.kind, "steps" in args
        applies = {
            "target": kind.has_target or (is_predicting and kind.predictor.needs == "some"),
            "weight": not kind.is_timed,
            "time": kind.is_timed,
            **dict.fromkeys(("returns", "keep_order"), kind.is_timed or kind.takes("matrices")),
            "steps": kind.can_forecast or kind.is_forecaster,
            "future": bool(self.inputs),
            **dict.fromkeys(("series", "one_series", "max_gap"), kind.is_series),
            **dict.fromkeys(("features", "restart"), kind.is_forecaster),
            **dict.fromkeys(("horizon", "portfolio", "confidence"), kind.is_forecaster),
        }
        for name, does in applies.items():
            value = vars(args).get(name)
            if not does and (value or (name, value) == ("restart", False)):
                flag = name.replace("_", "-")
                raise UsageError(f"--{flag} does not apply to {self.path}, a {kind.name} model")
        if args.series and args.one_series:
            raise UsageError("pass either --series or --one-series")

    def _recipe_over(self, columns: list[str]) -> Recipe:
        known = self.roles.recipe
        if known is None or "recipe" not in self.notes:
            return _recipe_for(self.estimator.graph_, columns)
        if len(columns) != len(known.columns):
            raise UsageError(f"--by needs a column for each of {', '.join(known.columns)}")
        is_reordered = set(columns) == set(known.columns)
        new = dict(zip(known.columns, known.columns if is_reordered else columns, strict=True))
        factors = tuple(factor._replace(column=new[factor.column]) for factor in known.factors)
        return replace(known, factors=factors)

    def _by_position(
        self, file: TableFile, args: Namespace, roles: Roles, console: Console
    ) -> list[str]:
        names = named_columns(file, args.columns)
        if not names:
            used = [*roles.others, *(roles.recipe.columns if roles.recipe else ())]
            taken = {file.resolve(name) for name in used}
            taken.update(named_columns(file, vars(args).get("keep")))
            names = [name for name in file.columns if name not in taken]
        if roles.indicators:
            if set(names) != set(roles.columns):
                raise UsageError(f"{self.path} takes the columns {', '.join(roles.columns)}")
            return roles.variables
        if len(names) != self.n_variables:
            raise ValueError(
                f"{self.path} takes {self.n_variables} variables, not {len(names)}; list them in "
                "its order with --columns"
            )
        if not args.columns:
            console.note(f"{self.path} has no names, so its variables are {', '.join(names)}")
        return roles.variables if set(names) == set(roles.variables) else names


def _from_python(estimator: BaseEstimator, kind: Kind) -> Roles:
    """The roles that an estimator remembers of a data frame."""
    by, roles = by_columns(estimator.by), Roles()
    if not all(isinstance(name, str) for name in by):
        by = []
    if kind.is_forecaster and estimator.graph is None:
        features = by or ForecasterInternals(estimator).feature_names or ()
        roles.features = [str(name) for name in features]
        return roles
    roles.recipe = _recipe_for(estimator.graph_, by) if by else None
    if not kind.is_forecaster:
        named = Internals(estimator).schema.named_columns
        roles.targets = [named["y"]] if "y" in named and kind.has_target else []
        roles.series = by_columns(named.get("series"))
        roles.weight, roles.time = named.get("sample_weight"), named.get("time")
    return roles


def _recipe_for(graph: Graph, columns: list[str]) -> Recipe:
    """A recipe that takes the labels of an existing graph from these columns."""
    if graph.factors:
        parts = {name: list(factor.labels) for name, factor in graph.factors.items()}
        columns = list(parts) if set(columns) == set(parts) else columns
    else:
        labels = list(graph.labels)
        is_compound = all(type(v) is tuple and len(v) == len(labels[0]) for v in labels)
        lists = [list(dict.fromkeys(p)) for p in zip(*labels, strict=True)] if is_compound else []
        lists = lists or [labels]
        names = columns if len(columns) == len(lists) else map(str, range(len(lists)))
        parts = dict(zip(names, lists, strict=True))
    if len(columns) != len(parts):
        raise UsageError(
            f"the model's labels have {len(parts)} part(s); --by needs one column each"
        )
    pairs = zip(parts.items(), columns, strict=True)
    return Recipe("", tuple(Factor(name, column, Vertices(v)) for (name, v), column in pairs))
