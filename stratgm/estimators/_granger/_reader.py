"""The sums of lagged products that a Granger model is fitted from, inputs included."""

from typing import Any

import numpy as np

from stratgm.data._inputs import by_columns
from stratgm.data._lags import lagged_products
from stratgm.data._reader import Schema, SeriesReader, reader_class
from stratgm.data._recordings import predicted_rows
from stratgm.data._rows import Rows
from stratgm.estimators._granger._design import Design
from stratgm.estimators._masks import positions
from stratgm.kernels._groups import grouped_sums


@reader_class
class GrangerReader(SeriesReader):
    lags: int
    exog: Any
    exog_lags: int

    @property
    def lead_in(self) -> int:
        return max(self.lags, self.exog_lags if by_columns(self.exog) else 0)

    def design(self, schema: Schema) -> Design:
        inputs = positions(by_columns(self.exog), schema.variables, "exog")
        if len(set(inputs)) < len(inputs):
            raise ValueError(f"exog names a column twice: {self.exog!r}")
        if len(inputs) == schema.n_variables:
            raise ValueError("exog names every column of X, which leaves no variable to predict")
        return Design(schema.n_variables, inputs, self.lags, self.exog_lags if inputs else 0)

    def variables(self, schema: Schema) -> list[Any]:
        names = schema.variables
        return [names[j] for j in self.design(schema).targets]

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        depth = self.lead_in
        counts, products = lagged_products(rows, depth, n_vertices)
        index = predicted_rows(rows, depth)
        vertex = rows.vertex[index]
        sums = [grouped_sums(rows.X[index - lag], vertex, n_vertices) for lag in range(depth + 1)]
        return {"counts": counts, "products": products, "sums": np.hstack(sums)}
