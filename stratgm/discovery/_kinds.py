"""Which tests each estimator's links get."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.discovery._binary import IsingTests
from stratgm.discovery._gaussian import (
    CorrelationTests,
    GrangerTests,
    InverseSpectrumTests,
    Nodes,
    Tests,
)
from stratgm.discovery._regression import Moments
from stratgm.discovery._units import Units
from stratgm.estimators._ar import StratifiedAR
from stratgm.estimators._blocks import Blocks
from stratgm.estimators._contract import Internals
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.estimators._granger import StratifiedGranger
from stratgm.estimators._granger._reader import GrangerReader
from stratgm.estimators._ising import StratifiedIsing
from stratgm.estimators._link_weights import held_links
from stratgm.estimators._masks import zeros_mask
from stratgm.estimators._spectral import StratifiedSpectral

KINDS = {
    StratifiedGranger: "granger",
    StratifiedCovariance: "covariance",
    StratifiedAR: "inverse spectrum",
    StratifiedSpectral: "inverse spectrum",
    StratifiedIsing: "ising",
}


def kind_of(estimator: Any) -> str:
    for cls, kind in KINDS.items():
        if isinstance(estimator, cls):
            return kind
    names = ", ".join(cls.__name__ for cls in KINDS)
    raise ValueError(f"estimator must be one of {names}, not {estimator!r}")


@dataclass(frozen=True)
class Family:
    """An estimator's possible links, for any units and lag order."""

    kind: str
    nodes: Nodes
    inputs: Array  # the exogenous columns
    input_lags: int
    held: Array  # the links known to be absent, by vertex or once for all

    @classmethod
    def of(cls, estimator: Any, schema: Schema) -> Family:
        kind, internals = kind_of(estimator), Internals(estimator)
        columns, inputs, input_lags = np.arange(schema.n_variables), np.zeros(0, int), 0
        if kind == "granger":
            design = GrangerReader.of(estimator).design(schema)
            columns, inputs = design.targets, np.array(design.inputs, int)
            input_lags = design.input_lags
        codes = np.arange(len(columns))
        if getattr(estimator, "blocks", None) is not None:
            codes = Blocks.read(estimator.blocks, internals.reader.variables(schema)).codes
        names, directed = internals.nodes(schema), kind == "granger"
        held = held_links(estimator.link_weights, names, len(schema.graph), directed)
        if (zeros := zeros_mask(estimator.zeros, names, directed)) is not None:
            held = held | zeros
        allowed = ~held.all(axis=0) & ~np.eye(len(names), dtype=bool)
        if not allowed.any():
            cause = f"there is only the node {names[0]!r}" if len(names) < 2 else "all are zeros"
            raise ValueError(f"there is no link to look for: {cause}")
        members = [columns[codes == code] for code in range(len(names))]
        return cls(kind, Nodes(members, allowed, schema.n_variables), inputs, input_lags, held)

    def tests(self, units: Units, lags: int) -> Tests:
        if self.kind == "ising":
            return IsingTests(units, self.nodes)
        if self.kind == "granger":
            return self.autoregression(units.moments(max(lags, self.input_lags)), lags)
        if not lags and all(len(own) == 1 for own in self.nodes.members):
            return CorrelationTests(units.moments(0), self.nodes)
        return InverseSpectrumTests(units.moments(3 * lags), self.nodes, lags)

    def autoregression(self, moments: Moments, lags: int) -> GrangerTests:
        """Undirected models have one too, which gives their order and their residuals."""
        nodes = self.nodes
        if self.kind != "granger":
            nodes = Nodes(nodes.members, np.ones_like(nodes.allowed), nodes.n_columns)
        inputs = self.inputs[:, None] + nodes.n_columns * np.arange(self.input_lags + 1)
        return GrangerTests(moments, nodes, lags, inputs.ravel())
