"""From the ``params`` argument to grids and the names whose range comes from the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from stratgm._checks import listing, non_negative
from stratgm.selection._data import TrainingData
from stratgm.selection._study import Point

NOT_MODELS = ("by", "backend", "n_jobs", "verbose", "warm_start", "checkpoint")
# The values of these score different rows, or different transforms of them.
NOT_COMPARABLE = ("missing", "copula", "max_gap")
# Student's degrees of freedom, about evenly spaced in 1 / df. Each needs statistics of its own.
TAILS = (np.inf, 30.0, 15.0, 9.0, 6.0, 4.0, 3.0, 2.2)


@dataclass
class Space:
    grids: dict[str, list[Any]] = field(default_factory=dict)
    searched: list[str] = field(default_factory=list)
    order: str | None = None  # a grid of lag orders that was not given, and may be left early

    @classmethod
    def of(cls, params: Any, data: TrainingData) -> Space:
        space, estimator = cls(), data.estimator
        for name, values in as_mapping(params, data).items():
            check_name(name, data, "params")
            if values is not None and not (isinstance(values, str) and values == "auto"):
                space.grids[name] = _grid(name, values)
            elif name == "strength" and estimator.coupling != "group":
                factors = [f for f, g in data.schema.graph.factors.items() if g.weights.any()]
                space.searched += [f"strength.{factor}" for factor in factors] or [name]
            elif name == "df":
                space.grids[name] = list(TAILS)
            elif orders := _lag_orders(name, data):
                space.grids[name], space.order = orders, name
            else:
                space.searched.append(name)
        space.searched = [name for name in dict.fromkeys(space.searched) if name not in space.grids]
        # Statistics are computed anew whenever one of their options changes, so those go first.
        slow = data.internals.summary_options
        names = sorted(space.grids, key=lambda name: (name != space.order, name not in slow))
        space.grids = {name: space.grids[name] for name in names}
        return space

    def combinations(self, fixed: Point) -> list[Point]:
        grids = {name: values for name, values in self.grids.items() if name not in fixed}
        return [fixed | dict(zip(grids, row, strict=True)) for row in product(*grids.values())]

    def lead_in(self, data: TrainingData) -> int:
        """The most rows that any candidate conditions on."""
        if not data.internals.is_series:
            return 0
        slow = {n: v for n, v in self.grids.items() if n in data.internals.summary_options}
        deepest = max(Space(slow).combinations({}), key=data.lead_in)
        data.check(data.model(deepest))
        return data.lead_in(deepest)


def as_mapping(params: Any, data: TrainingData) -> Mapping[str, Any]:
    if isinstance(params, Mapping):
        return params
    if params is None:
        estimator, graph = data.estimator, data.schema.graph
        is_group = estimator.coupling == "group" and len(graph) > 1
        params = []
        if is_group or (estimator.coupling and graph.weights.any()):
            params.append("strength")
        if data.internals.is_network and data.schema.n_variables > 1:
            params.append("alpha")
    names = (
        [params] if isinstance(params, str) or not isinstance(params, Iterable) else list(params)
    )
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"params must be a list of names or a dict by name, not {params!r}")
    return dict.fromkeys(names)


def check_name(name: Any, data: TrainingData, argument: str) -> None:
    names = [key for key in data.estimator.get_params(deep=False) if key not in NOT_MODELS]
    names += [f"strength.{factor}" for factor in data.schema.graph.factors]
    if name in names and name in NOT_COMPARABLE:
        raise ValueError(
            f"{argument} names {name!r}, which changes what is scored, so its values cannot be "
            "compared; set it on the estimator"
        )
    names = [key for key in names if key not in NOT_COMPARABLE]
    if name not in names:
        raise ValueError(
            f"{argument} names {name!r}, which cannot be tuned; the estimator has "
            f"{listing(sorted(names), len(names), 40)}"
        )


def _grid(name: str, values: Any) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    grid = [v.item() if isinstance(v, np.generic) else v for v in values] if is_list else []
    if not grid:
        raise ValueError(f"params[{name!r}] must be 'auto' or a list of values, not {values!r}")
    if all(isinstance(value, Real) for value in grid):
        # Neighbours start from each other: penalties from strong to weak, orders upwards.
        return sorted(set(grid), reverse=not all(isinstance(value, Integral) for value in grid))
    return grid


def numbers(argument: str, values: Any) -> list[float]:
    """Values of a penalty, from strong to weak."""
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{argument} must list at least one number, not be {values!r}")
    return sorted({non_negative(f"each of {argument}", value) for value in values}, reverse=True)


def _lag_orders(name: str, data: TrainingData) -> list[int]:
    """The orders that the recordings can bear, if the option is a whole number of rows."""
    current = getattr(data.estimator, name, None)
    if not isinstance(current, Integral) or isinstance(current, bool):
        return []
    if data.lead_in({name: int(current) + 1}) == data.lead_in({}):
        return []
    recordings = data.recordings
    # Pieces that gaps leave too short are left out, but a whole recording would be refused.
    is_cut = recordings.n_dropped or getattr(data.estimator, "max_gap", None) is not None
    shortest = recordings.typical if is_cut else int(recordings.lengths[0])
    per_vertex = recordings.counts.sum() / len(np.unique(data.ties()[recordings.counts > 0]))
    schwert = 12 * (per_vertex / 100) ** 0.25  # the usual ceiling on the order of an AR model
    most = int(max(1, min(schwert, shortest / 4, per_vertex / (2 * data.schema.n_variables + 2))))
    return list(range(0 if is_allowed(data, name, 0) else 1, most + 1))


def is_allowed(data: TrainingData, name: str, value: Any) -> bool:
    try:
        data.model({name: value})
    except ValueError:
        return False
    return True
