"""What selection, forecasting, pictures and the command line may ask of an estimator."""

from typing import Any

from stratgm._typing import Array
from stratgm.estimators._base import Schema, StratifiedEstimator
from stratgm.estimators._network import NetworkEstimator


class Internals:
    def __init__(self, model: StratifiedEstimator) -> None:
        self.model = model

    def check_options(self) -> None:
        self.model._check_options()

    @property
    def is_series(self) -> bool:
        return self.model._is_series

    @property
    def lead_in(self) -> int:
        return self.model._lead_in() if self.is_series else 0  # type: ignore[attr-defined]

    @property
    def is_network(self) -> bool:
        return isinstance(self.model, NetworkEstimator)

    @property
    def is_undirected(self) -> bool:
        return isinstance(self.model, NetworkEstimator) and not self.model._is_directed

    def bytes_needed(self, n_vertices: int, n_edges: int, n_variables: int) -> float:
        return self.model._bytes_needed(n_vertices, n_edges, n_variables)

    @property
    def schema(self) -> Schema:
        return self.model._schema

    def vertex_index(self, label: Any) -> int:
        return self.model._vertex_index(label)

    def link_weights(self, threshold: float = 0.0) -> Array:
        assert isinstance(self.model, NetworkEstimator)
        return self.model._weights_above(slice(None), threshold)

    def mean_log_likelihood(self, X: Any, **per_row: Any) -> float:
        return self.model._score(X, **per_row)
