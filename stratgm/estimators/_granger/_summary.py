"""The standard errors and Wald tests of a Granger model's least-squares refit."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.estimators._granger._design import Design
from stratgm.estimators._network import labelled_frame
from stratgm.graphs import Graph
from stratgm.losses._lagged_moments import LaggedMoments

if TYPE_CHECKING:
    import pandas

MOST_ROWS_SHOWN = 100
NOTE = (
    "Each p-value is for one test that was planned in advance. They ignore any selection of links "
    "before the refit; NetworkDiscovery gives an error rate for a whole network."
)


@dataclass(frozen=True, eq=False, repr=False)
class GrangerSummary:
    """Granger models refitted by least squares. Print it for the tables.

    Attributes
    ----------
    parameters : pandas.DataFrame
        One row per vertex and free coefficient: the vertex's label, ``kind`` ("lag", "input" or
        "intercept"), ``source``, ``target``, ``lag``, ``estimate``, ``std_error``, ``z`` and the
        normal ``p_value``.
    tests : pandas.DataFrame
        One row per vertex and link or input, for the hypothesis that all its lags are zero: the
        vertex's label, ``source``, ``target``, Wald's ``chi_square`` on ``df`` degrees of freedom
        with its ``p_value``, and ``f_p_value`` from the F distribution with ``df_residual``.
    """

    parameters: pandas.DataFrame
    tests: pandas.DataFrame

    def __repr__(self) -> str:
        style: dict[str, Any] = {"index": False, "max_rows": MOST_ROWS_SHOWN}
        parts = ["Granger model, refitted by least squares"]
        for title, table in (("Wald tests", self.tests), ("Coefficients", self.parameters)):
            text = table.to_string(float_format="{:.4g}".format, **style) if len(table) else "none"
            parts.append(f"{title}\n{text}")
        return "\n\n".join([*parts, textwrap.fill(NOTE, 88)])


@dataclass(frozen=True)
class Refit:
    """What the tables need of a model. The moments are of the standardised columns."""

    design: Design
    moments: LaggedMoments
    coef: Array  # (K, n, w), in the data's units
    scale: Array
    means: Array  # (K, columns)
    intercept: Array | None  # (K, n), if it was fitted
    has_mean: bool  # whether a mean or an intercept took a degree of freedom

    def summary(self, graph: Graph, names: list[Any]) -> GrangerSummary:
        parameters: list[tuple[Any, ...]] = []
        tests: list[tuple[Any, ...]] = []
        for k in np.flatnonzero(self.moments.counts):
            self._add_vertex(int(k), names, parameters, tests)
        vertex, *labels, estimate, error = _columns(parameters, "ioooiff")
        with np.errstate(divide="ignore", invalid="ignore"):
            z = estimate / error
        columns = dict(zip(("kind", "source", "target", "lag"), labels, strict=True))
        columns |= {"estimate": estimate, "std_error": error, "z": z}
        first = labelled_frame(graph, vertex, columns | {"p_value": 2 * special.ndtr(-np.abs(z))})
        vertex, source, target, wald, df, left = _columns(tests, "ioofii")
        columns = {"source": source, "target": target, "chi_square": wald, "df": df}
        columns |= {"p_value": special.chdtrc(df, wald), "df_residual": left}
        columns |= {"f_p_value": special.fdtrc(df, left, wald / df)}
        return GrangerSummary(first, labelled_frame(graph, vertex, columns))

    def _add_vertex(
        self, k: int, names: list[Any], parameters: list[Any], tests: list[Any]
    ) -> None:
        design, count = self.design, self.moments.counts[k]
        every, units = np.arange(self.moments.centres.shape[1]), design.units(self.scale)
        products = self.moments[k : k + 1].block(every, every)[0] * count
        levels = self.moments.centres[k] + np.tile(self.means[k] / self.scale, design.depth + 1)
        for i, target in enumerate(design.targets):
            free = np.flatnonzero(self.coef[k, i])
            at, beta = design.regressors[free], self.coef[k, i, free] / units[i, free]
            left = max(count - len(free) - self.has_mean, 0)
            squares = max(products[target, target] - beta @ products[at, target], 0.0)
            noise = squares / left if left else np.nan
            inverse = np.linalg.inv(products[np.ix_(at, at)])
            errors = np.sqrt(noise * inverse.diagonal()) * units[i, free]
            lags, sources = np.divmod(at, design.n_columns)
            if self.intercept is not None:
                variance = noise * (1 / count + levels[at] @ inverse @ levels[at])
                constant = self.intercept[k, i], np.sqrt(variance) * self.scale[target]
                parameters.append((k, "intercept", None, names[target], 0, *constant))
            for j, *values in zip(sources, lags, self.coef[k, i, free], errors, strict=True):
                kind = "input" if j in design.inputs else "lag"
                parameters.append((k, kind, names[j], names[target], *values))
            for j in np.setdiff1d(sources, target):
                own = sources == j
                wald = beta[own] @ np.linalg.solve(inverse[np.ix_(own, own)], beta[own])
                wald = wald / noise if noise else np.inf
                tests.append((k, names[j], names[target], wald, own.sum(), left))


def _columns(rows: list[tuple[Any, ...]], types: str) -> list[Array]:
    """``types`` has i, f or o for each column: whole numbers, real numbers or labels."""
    dtypes = {"i": np.int64, "f": np.float64, "o": object}
    return [np.fromiter((row[c] for row in rows), dtypes[t]) for c, t in enumerate(types)]
