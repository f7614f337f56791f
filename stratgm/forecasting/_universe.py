"""Which assets a forecaster with the learnt first stage was fitted to, and which it has now."""

from typing import Any, TypedDict

import numpy as np

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.forecasting import _learnt
from stratgm.forecasting._learnt._assets import vertices_of


class Universe(TypedDict):
    vertex_of: dict[Any, int]  # in the graph of assets, which may hold more than the columns
    fitted: list[Any]  # the columns in `fit`
    positions: Array  # of today's columns among those, or -1
    counts: Array  # the training rows of each regime


class ColumnChange:
    """Carries what is kept by column over to other columns, of which some may be new."""

    def __init__(self, universe: Universe, old: list[Any], new: list[Any]) -> None:
        self.columns = vertices_of(new, {name: at for at, name in enumerate(old)})
        if (self.columns < 0).all():
            raise ValueError(
                f"X has none of the forecaster's columns, {listing(old, len(old))}; "
                "check the names, or fit to the new columns"
            )
        self.vertices = vertices_of(new, universe["vertex_of"])
        self.universe = universe.copy()
        self.universe["positions"] = self.values(universe["positions"], -1)

    def state(self, state: _learnt.State) -> _learnt.State:
        return _learnt.select(state, self.columns, self.vertices)

    def values(self, values: Array, for_new: float) -> Array:
        return np.where(self.columns < 0, for_new, values[self.columns])


def check_columns(given: list[Any], variables: list[Any], others: list[Any]) -> None:
    """Point to ``change_columns`` if the names differ. ``others`` are known, but no variables."""
    present, known = set(given), {*variables, *others}
    if absent := [name for name in variables if name not in present]:
        raise ValueError(
            f"X lacks column {listing(absent, len(absent))}; give NaN for what was not observed, "
            "or pass change_columns=True to let it leave"
        )
    if extra := [name for name in given if name not in known]:
        warn(
            f"column {listing(extra, len(extra))} of X is ignored, as the forecaster does not "
            "have it. Pass change_columns=True to let it join."
        )
