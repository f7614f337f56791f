"""Autoregressions that are also driven by known inputs and a constant."""

from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any

import numpy as np

from stratgm._checks import whole_number
from stratgm._typing import Array
from stratgm.data._inputs import as_frame, read_table
from stratgm.data._reader import Schema
from stratgm.data._recordings import into_recordings
from stratgm.estimators._autoregression import AutoregressiveEstimator
from stratgm.estimators._base import estimator_class
from stratgm.estimators._granger._design import Design
from stratgm.estimators._granger._reader import GrangerReader
from stratgm.estimators._masks import positions
from stratgm.graphs import complete
from stratgm.kernels import _recursion


@estimator_class
class ExogenousEstimator(AutoregressiveEstimator):
    """The inputs are columns of X, but not among ``variables_``.

    A subclass also sets ``exog_coef_``, ``exog_variables_``, ``_means`` of all columns of X, and
    ``_offset`` (K, n), the constant that is left in the model of the centred columns.
    """

    _: KW_ONLY
    lags: int = 1
    exog: Any = None
    exog_lags: int = 0

    if TYPE_CHECKING:  # in a dataclass, bare annotations would become options

        def __post_init__(self) -> None:
            self.exog_coef_: Array
            self.exog_variables_: list[Any]
            self._means: Array
            self._offset: Array

    def forecast(
        self,
        X: Any,
        steps: int = 1,
        *,
        label: Any = None,
        time: Any = None,
        return_covariance: bool = False,
        exog: Any = None,
    ) -> Any:
        """Continue one recording with the model of one vertex.

        Parameters
        ----------
        X : array or data frame
            The recording so far, with the columns given to `fit` and at least ``lags`` rows.
        steps : int, default 1
        label : hashable
            The vertex; not needed if there is only one.
        time : array or column name, optional
            The order of the rows.
        return_covariance : bool, default False
        exog : array or data frame of shape (steps, m)
            The future inputs, if the model has any.

        Returns
        -------
        forecast : ndarray of shape (steps, n)
        covariance : ndarray of shape (steps, n, n)
            If asked for: that of each step's error, taking the coefficients as known.
        """
        k = self._vertex_index(label)
        design = self._design
        past, level = self._last_rows(X, time, design.depth, self._means[k])
        future = self._read_inputs(exog, whole_number("steps", steps)) - level[design.inputs]
        driven = self._driven(k, past[design.depth - design.input_lags :, design.inputs], future)
        own = past[-design.lags :, design.targets]
        return self._forecast(k, own, level[design.targets], driven, return_covariance)

    def simulate(
        self, n_samples: int, *, label: Any = None, random_state: Any = None, exog: Any = None
    ) -> Array:
        """Draw a stationary recording from one vertex's model, shape (n_samples, n).

        If the model has inputs, ``exog`` of shape (n_samples, m) gives them. Before its first
        row they are taken to rest at their mean.
        """
        unforced = super().simulate(n_samples, label=label, random_state=random_state)
        k, design = self._vertex_index(label), self._design
        before = np.zeros((design.input_lags, len(design.inputs)))
        inputs = self._read_inputs(exog, n_samples) - self._means[k, design.inputs]
        driven = self._driven(k, before, inputs)
        coef = self.coef_[k]
        rest = np.linalg.solve(np.eye(coef.shape[1]) - coef.sum(axis=0), self._offset[k])
        return unforced + _recursion.advance(coef, np.tile(rest, (len(coef), 1)), driven)

    @property
    def _design(self) -> Design:
        """Of the fitted model, whatever the options have become since."""
        lags = self.coef_.shape[1], self.exog_coef_.shape[1] - 1
        inputs = positions(self.exog_variables_, self._schema.variables, "exog")
        return Design(self._schema.n_variables, inputs, *lags)

    def _design_for(self, schema: Schema) -> Design:
        return GrangerReader.of(self).design(schema)

    def _check_options(self) -> None:
        super()._check_options()
        whole_number("lags", self.lags)
        whole_number("exog_lags", self.exog_lags, 0)
        if as_frame(self.exog) is not None or np.ndim(self.exog) > 1 or _is_data(self.exog):
            raise ValueError("exog must name columns of X, not hold data; add the inputs to X")

    def _whitening(self) -> tuple[Array, Array, Array]:
        design = self._design
        return self._means, design.filters(design.join(self.coef_, self.exog_coef_)), self._offset

    def _read_inputs(self, exog: Any, steps: int) -> Array:
        """The inputs in time order, shape (steps, m)."""
        names = self.exog_variables_
        if exog is None and not names:
            return np.zeros((steps, 0))
        if not names:
            raise ValueError("exog is given, but the model was fitted without inputs")
        if exog is None:
            raise ValueError(f"the model has the inputs {names}, so exog must give their values")
        if as_frame(exog) is not None:
            wanted = names if self._schema.names else None
            table = read_table(exog, None, {}, wanted, False, dated=True)
            exog = into_recordings(table, complete(["exog"]), None).X
        values = np.asarray(exog, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        if values.shape != (steps, len(names)):
            raise ValueError(f"exog has shape {values.shape}, not {(steps, len(names))}")
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise ValueError(f"exog is not finite at row {bad[0, 0]}, column {names[bad[0, 1]]!r}")
        return values

    def _driven(self, k: int, before: Array, inputs: Array) -> Array:
        """What the constant and the centred inputs add at each step."""
        joined, steps = np.concatenate([before, inputs]), len(inputs)
        driven = np.tile(self._offset[k], (steps, 1))
        for lag, coef in enumerate(self.exog_coef_[k]):
            driven += joined[len(before) - lag :][:steps] @ coef.T
        return driven


def _is_data(exog: Any) -> bool:
    """Whether it holds floats, which are values and not names or positions."""
    return np.size(exog) > 0 and np.asarray(exog).dtype.kind == "f"
