"""What `walk_forward` and the command line may ask of a forecaster beyond its public interface.

Only this module reads a forecaster's private state, so that the state can change without them.
"""

from collections.abc import Hashable, Iterator

from numpy.typing import ArrayLike

from stratgm._typing import Array
from stratgm.forecasting._filter import State
from stratgm.forecasting._forecaster import CovarianceForecaster


class ForecasterInternals:
    """All but `check_options` and `least_rows` need a fitted forecaster."""

    def __init__(self, model: CovarianceForecaster) -> None:
        self.model = model

    def check_options(self) -> None:
        """Refuse bad options before any data is read."""
        self.model._checked_options()

    @property
    def least_rows(self) -> int:
        """The length of the shortest history that can be fitted."""
        return self.model._least_rows()

    @property
    def names(self) -> list[Hashable] | None:
        """Of the variables, if they came in a data frame."""
        return self.model._names

    @property
    def feature_names(self) -> list[Hashable] | None:
        """Of the caller's features, if they came in a data frame."""
        return self.model._features["columns"]

    @property
    def first_state(self) -> State:
        """The iterated EWMA as it stood before the first training row."""
        return self.model._first_state

    def forecasts_of(
        self, X: ArrayLike, features: ArrayLike | None
    ) -> Iterator[tuple[slice, Array]]:
        """Chunks of the rows that follow those seen, with the forecast made before each row.

        `predict` gives the forecast made after each row instead, and holds all of them at once.
        """
        history = self.model._read(X, features)
        for rows, steps, vertex in self.model._run(history, restart=False):
            yield rows, self.model._forecasts(steps.roots[:-1], vertex[:-1])
