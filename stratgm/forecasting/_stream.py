"""Running both stages over new rows, a chunk at a time, so that memory does not grow with them.

The first stage is `_learnt` or `_filter`. Either moves a state of plain arrays along the rows, and
gives each row's residual and the root A of its forecast. The regime that the row's features lead
to gives the residual's covariance C, and the forecast is A C A'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.forecasting import _filter, _learnt
from stratgm.forecasting._history import ReturnHistory
from stratgm.forecasting._learnt._horizons import Share
from stratgm.forecasting._regimes._features import FeatureSpec, Regimes, all_features, own_features

BEFORE, AFTER = slice(-1), slice(1, None)  # of the T + 1 forecasts around T rows
FADED = Share(0, 1, 4)  # how much of a regime's correction is gone

Steps = _filter.Steps | _learnt.Steps


class Position(NamedTuple):
    """Where the rows so far have left the two stages."""

    state: _learnt.State
    vertex: int  # -1 before any row


class Chunk(NamedTuple):
    rows: slice
    roots: Array
    covariances: Array


@dataclass(frozen=True)
class Stream:
    """What `fit` learnt of the regimes. No method changes a `Position` that it is given."""

    regimes: Regimes
    spec: FeatureSpec
    level: Array  # (K,)
    shapes: Array | None  # (K, m, m), or None for identities
    columns: Array  # (n,): each column's place among those m, or -1 if it joined later

    def forecasts(
        self, start: Position, history: ReturnHistory, times: slice, horizon: int = 1
    ) -> Iterator[Chunk]:
        """``times`` is `BEFORE` or `AFTER` each row."""
        for rows, steps, vertex in self._run(start, history):
            yield Chunk(rows, *self._coloured(steps, vertex, times, horizon))

    def end(self, start: Position, history: ReturnHistory) -> Position:
        for _, steps, vertex in self._run(start, history):
            last = Position(steps.state, int(vertex[-1]))
        return last

    def at(self, position: Position, horizon: int = 1) -> tuple[Array, Array]:
        """The root and the forecast, as stacks of one."""
        steps = _advance(position.state, np.empty((0, len(self.columns))))
        return self._coloured(steps, np.array([position.vertex]), slice(None), horizon)

    def _run(self, start: Position, history: ReturnHistory) -> Iterator[tuple[slice, Steps, Array]]:
        """Each chunk of rows, its first stage, and the vertex that goes with each of its roots."""
        labelled = None if self.regimes.bin_edges else self.regimes.graph
        own = own_features(history.features, labelled, self.spec, len(history.X))
        state, previous = start
        for rows in _filter.chunks(*history.X.shape):
            steps = _advance(state, history.X[rows])
            known = all_features(steps.features, own[rows], self.spec)
            vertex = np.concatenate([[previous], self.regimes.locate(known)])
            state, previous = steps.state, vertex[-1]
            yield rows, steps, vertex

    def _coloured(
        self, steps: Steps, vertex: Array, times: slice, horizon: int
    ) -> tuple[Array, Array]:
        roots = (
            steps.roots(times, horizon) if isinstance(steps, _learnt.Steps) else steps.roots[times]
        )
        vertex, shapes = vertex[times], None
        faded = np.where(vertex < 0, 1, FADED.over(horizon))[:, None, None]
        level = self.level[vertex, None, None] * (1 - faded) + faded
        if self.shapes is not None:
            at, identity = self.columns, np.eye(len(self.columns))
            shapes = self.shapes[vertex][:, at[:, None], at] * (1 - faded) + faded * identity
            shapes = np.where(np.outer(at >= 0, at >= 0), shapes, identity)
        return roots, horizon * level * _filter.colour(roots, shapes)


def _advance(state: _learnt.State, X: Array) -> Steps:
    return _learnt.advance(state, X) if _learnt.is_learnt(state) else _filter.advance(state, X)
