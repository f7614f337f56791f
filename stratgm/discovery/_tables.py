"""Findings as the columns of tables, in the data's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from stratgm._checks import fraction
from stratgm._typing import Array
from stratgm.discovery._evidence import TINY
from stratgm.discovery._findings import Difference, Findings


@dataclass
class Tables:
    """A row is a link with its clearest term, or with ``by_lag`` one term of a link."""

    findings: Findings
    nodes: list[Any]
    variables: list[Any]  # all columns of X
    level: float
    by_lag: bool

    def __post_init__(self) -> None:
        fraction("level", self.level)

    def by_vertex(
        self, chosen: Array, probability: Array, q: Array
    ) -> tuple[Array, dict[str, Any]]:
        """For the Booleans (K, P): each row's vertex, and the other columns."""
        found, (k, link) = self.findings, np.nonzero(chosen)
        row, term = self._terms(link, found.value[k, link], found.variance[k, link])
        k, link = k[row], link[row]
        estimate = found.value[k, link, term], found.variance[k, link, term], found.dof[k, link]
        return k, {
            **self._names(link, term, found.weights()[k, link]),
            **self._interval(link, term, *estimate),
            "probability": probability[k, link],
            "q_value": q[k, link],
        }

    def pooled(self, chosen: Array, q: Array) -> dict[str, Any]:
        """For the Booleans (P,), with the mean of the vertices, weighted by their rows."""
        found, link = self.findings, np.flatnonzero(chosen)
        share = (found.dof * (found.weight > 0))[:, link, None]
        share /= share.sum(axis=0) + TINY
        errors = share * np.sqrt(np.where(share > 0, found.variance[:, link], 0.0))
        # The errors of vertices with the same subjects may be fully correlated.
        variance = errors.sum(axis=0) ** 2 if found.has_overlap else (errors**2).sum(axis=0)
        value, dof = (share * found.value[:, link]).sum(axis=0), found.dof[:, link]
        dof = dof.max(axis=0) if found.has_overlap else dof.sum(axis=0)
        row, term = self._terms(link, value, variance)
        each = (share * found.value[:, link])[:, row, term]
        weight = (share[..., 0] * found.weights()[:, link]).sum(axis=0)
        return {
            **self._names(link[row], term, weight[row]),
            **self._interval(link[row], term, value[row, term], variance[row, term], dof[row]),
            "probability": found.everywhere[link[row]],
            "q_value": q[link[row]],
            "same_sign": ~((each > 0).any(axis=0) & (each < 0).any(axis=0)),
        }

    def differences(self, a: int, b: int, pair: Difference, chosen: Array) -> dict[str, Any]:
        found, link = self.findings, np.flatnonzero(chosen)
        value, variance = found.value[[a, b]][:, link], found.variance[[a, b]][:, link]
        row, term = self._terms(link, value[0] - value[1], variance.sum(axis=0))
        link = link[row]
        ends = [
            self._interval(link, term, value[side, row, term], variance[side, row, term], dof[link])
            for side, dof in enumerate(found.dof[[a, b]])
        ]
        (x, x_low, x_high), (y, y_low, y_high) = (end.values() for end in ends)
        masks = pair.only_first, pair.only_second, pair.changed, pair.equal
        kinds = ["only_first", "only_second", "changed", "equal"]
        return {
            **self._names(link, term, None),
            "kind": np.select([mask[link] for mask in masks], kinds, "undecided"),
            "first": x,
            "second": y,
            "difference": x - y,
            # From the two intervals (Zou 2007), which suits correlations too.
            "lower": x - y - np.hypot(x - x_low, y_high - y),
            "upper": x - y + np.hypot(x_high - x, y - y_low),
            "p_value": pair.p_value[link],
            "q_value": pair.q_value[link],
            "probability": pair.probability[link],
        }

    def _terms(self, link: Array, value: Array, variance: Array) -> tuple[Array, Array]:
        """For each row of the table, its position in ``link`` and its term."""
        is_used = np.arange(value.shape[1]) < self.findings.n_terms[link, None]
        if self.by_lag:
            row, term = np.nonzero(is_used)
            return row, term
        clarity = np.where(is_used, value**2 / (variance + TINY), -1.0)
        return np.arange(len(link)), clarity.argmax(axis=1)

    def _names(self, link: Array, term: Array, weight: Array | None) -> dict[str, Any]:
        found, nodes = self.findings, np.fromiter(self.nodes, object)
        columns = {"source": nodes[found.source[link]], "target": nodes[found.target[link]]}
        if weight is not None:
            columns["weight"] = weight
        target, source, lag = found.terms[link, term].T
        if len(np.unique(found.terms[..., :2])) > len(np.unique([found.source, found.target])):
            variables = np.fromiter(self.variables, object)
            columns |= {"source_variable": variables[source], "target_variable": variables[target]}
        return columns | ({"lag": lag.astype(int)} if found.terms[..., 2].any() else {})

    def _interval(
        self, link: Array, term: Array, value: Array, variance: Array, dof: Array
    ) -> dict[str, Any]:
        found = self.findings
        half = special.stdtrit(dof, (1 + self.level) / 2) * np.sqrt(variance)
        ends = np.where(np.isfinite(variance), [value, value - half, value + half], np.nan)
        if found.is_correlation:
            ends = np.tanh(ends)
        elif found.directed:
            target, source, _ = found.terms[link, term].T
            ends = ends * found.scale[target] / found.scale[source]
        return dict(zip(("estimate", "lower", "upper"), ends, strict=True))
