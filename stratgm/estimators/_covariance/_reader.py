"""How the covariance model reads rows, and under a copula turns them into normal scores."""

from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._inputs import Table
from stratgm.data._reader import Schema, reader_class
from stratgm.data._rows import Rows
from stratgm.data._scaling import Scaling
from stratgm.data._summary import Summary
from stratgm.estimators._covariance._categories import label_columns, recoded, with_codes
from stratgm.estimators._covariance._margins import Margins
from stratgm.estimators._covariance._ties import behind_scores
from stratgm.estimators._kept_rows import GapsReader, count_seen, first_covariances, kept_rows
from stratgm.kernels._groups import grouped_products
from stratgm.kernels._packing import Packing


@reader_class
class CovarianceReader(GapsReader):
    """Under a copula the statistics are those of the normal variables, and have the "margins"."""

    df: float | None
    copula: bool

    allows_complex = True
    only_for_the_loss = ("scatter",)

    @property
    def keeps_rows(self) -> bool:
        return super().keeps_rows or self.reweights_rows or self.copula

    @property
    def reweights_rows(self) -> bool:
        return self.df is not None and self.df < np.inf

    def table(self, X: Any, per_row: dict[str, Any], wanted: list[Any] | None = None) -> Table:
        if not self.copula:
            return super().table(X, per_row, wanted)
        X, categories = with_codes(X, label_columns(self.by, per_row), wanted)
        return replace(super().table(X, per_row, wanted), categories=categories)

    def rows(self, table: Table, schema: Schema) -> Rows:
        return super().rows(recoded(table, schema.categories or {}), schema)

    def finish(self, summary: Summary) -> Summary:
        if not self.copula:
            return super().finish(summary)
        rows = kept_rows(summary)
        count_seen(rows, summary.schema)
        margins = Margins.of(rows.X, rows.weight)
        scores = replace(rows, X=margins.scores(rows.X))
        if margins.is_tied.any():
            summary = self._behind_ties(summary, scores, margins)
        else:
            summary = self.reduce(summary, scores)
        return replace(summary, statistics=summary.statistics | {"margins": margins})

    def _behind_ties(self, summary: Summary, scores: Rows, margins: Margins) -> Summary:
        summary = replace(self, standardize=False).reduce(summary, scores)
        counts = summary.statistics["counts"]
        if "patterns" in summary.statistics:
            covariances, seen = _by_pairs(summary), summary.statistics["centring"].seen
        else:
            covariances, seen = first_covariances(summary), np.outer(counts, np.ones(len(margins)))
        means, covariances = behind_scores(margins, summary.scaling.means, covariances, seen)
        scale = np.sqrt(np.einsum("k,kii->i", counts, covariances) / counts.sum())
        scale = scale ** bool(self.standardize)
        scatter = counts[:, None] * Packing(len(scale)).pack(covariances / np.outer(scale, scale))
        statistics = {"counts": counts, "scatter": scatter}
        if "patterns" in summary.statistics:
            statistics["pairs"] = summary.statistics["patterns"].pair_counts
        return replace(summary, scaling=Scaling(means, scale), statistics=statistics)


def _by_pairs(summary: Summary) -> Array:
    """Covariances from the rows that have both variables. A vertex without any takes the pooled."""
    patterns, variables = summary.statistics["patterns"], summary.schema.variables
    X, pairs = np.nan_to_num(patterns.X), patterns.pair_counts
    for i, j in np.argwhere(~pairs.any(axis=0))[:1].tolist():
        raise ValueError(
            f"no row has both {variables[i]!r} and {variables[j]!r}, and a copula with ties is "
            "estimated pair by pair; remove one of the two, or set copula=False"
        )
    sums = grouped_products(X, X, patterns.vertex, len(pairs), patterns.weight)
    pooled = sums.sum(axis=0) / pairs.sum(axis=0)
    return np.where(pairs > 0, sums / np.where(pairs > 0, pairs, 1.0), pooled)
