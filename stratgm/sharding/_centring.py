"""The means and scales of a fit in pieces, equal to those of a fit in one place.

A reader chooses them from the moments of all rows as one vertex. Only the centres of "stratum" and
"auto" differ by vertex, and the Laplacian systems of "auto" are solved across the cuts.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._mean_smoothing import COARSE_FROM, Extent, Search, Smoother, Spectrum, probes
from stratgm.data._reader import Reader, Schema
from stratgm.data._scaling import Moments, Scaling
from stratgm.graphs import Graph
from stratgm.solver._cut import Cut, Seam
from stratgm.solver._piece import FlowSide
from stratgm.solver._rounds import Rounds

# A small graph is solved exactly in one place, so its means must come out as exactly here.
FINER = 1e-6


class CentringPiece(Smoother, FlowSide):
    def __init__(self, graph: Graph, ends: Array, moments: Moments) -> None:
        self.graph, self.ends, self.moments = graph, ends, moments

    def as_one(self) -> tuple[Moments, Array, Extent]:
        """The piece as one vertex, and the squares within its own vertices."""
        moments, extent = self.moments, Extent.of(self.moments.counts, self.graph.weights, False)
        mean = moments.pooled_mean() if extent.total else moments.means[0]
        return around(moments, mean, mean), moments.squares, extent

    def begin(self, pooled: Array, unit: Array, vertices: Array, n_vertices: int) -> Any:
        """Set up the smoothing of the means. ``vertices`` are the piece's in the whole graph."""
        data = (self.moments.means - pooled) / unit
        super().__init__(self.graph, self.moments.counts, data, probes(n_vertices, vertices))
        self.unit, self.outflow = unit, np.zeros((len(self.ends), self.rhs.shape[1]))
        return self.missed, self.rhs.shape[1], self.systems.is_separable

    def centres(self, center: str | None, pooled: Array) -> Array:
        if center == "stratum":
            return np.where(self.moments.counts[:, None] > 0, self.moments.means, pooled)
        centres = np.tile(pooled, (len(self.graph), 1))
        if hasattr(self, "best"):
            centres += self.best.view(pooled.dtype) * self.unit
        return self.moments.keeping_constants(centres) if center == "auto" else centres

    def matrix(self) -> tuple[Graph, Array, Array, Array, Array]:
        ones = np.ones(self.rhs.shape[1])
        return (
            self.graph,
            self.weights,
            ones,
            self.shifts[self.ends, None],
            self.shifts.sum() * ones,
        )

    def right_side(self) -> Array:
        return self.rhs.copy()

    def solve(self, rhs: Array, is_warm: bool, accuracy: float) -> Array:
        return self.system.solve(rhs, self.z if is_warm else None, accuracy)


def around(moments: Moments, centres: Array, mean: Array) -> Moments:
    """One vertex at ``mean``, with the squared distances of the rows from their ``centres``."""
    total = moments.counts.sum()
    squares = moments.mean_square(centres) * total if total else moments.squares
    return Moments(np.array([total]), mean[None], squares)


class _AcrossPieces:
    """The `Smoothing` of the whole graph."""

    def __init__(self, rounds: Rounds, seam: Seam, width: int, is_small: bool) -> None:
        self.rounds, self.seam, self.is_small = rounds, seam, is_small
        self.cut = Cut(seam, width) if seam.graph.n_edges else None

    def smooth(self, strength: float, pull: float, accuracy: float) -> tuple[float, Array]:
        rounds, accuracy = self.rounds, accuracy * (FINER if self.is_small else 1.0)
        if self.cut is None:
            scores = rounds.round("smooth", strength, pull, accuracy / np.sqrt(len(self.seam.rows)))
        else:
            rounds.waiting.append(("prepare", (strength, pull)))
            self.cut.graph, self.cut.is_prepared = self.seam.graph.scaled(strength), False
            rounds.solve_flows(self.cut, accuracy, accuracy, reduction=1.0)
            scores = rounds.round("score")
        traces, missed = zip(*scores, strict=True)
        return sum(traces), np.sum(missed, axis=0)

    def keep(self) -> None:
        self.rounds.waiting.append(("keep", ()))

    def spectrum(self, count: float, pull: float) -> Spectrum:
        """Each piece's own eigenvectors stand in for those of the whole."""
        values, sizes, powers, rest = zip(*self.rounds.round("spectrum", count, pull), strict=True)
        return (
            np.concatenate(values),
            np.concatenate(sizes),
            np.hstack(powers),
            np.sum(rest, axis=0),
        )


def choose_scaling_in_pieces(
    rounds: Rounds,
    seam: Seam,
    is_connected: bool,
    reader: Reader,
    profiles: list[Any],
    schema: Schema,
    kept: Path | None,
) -> Scaling:
    """Each piece writes its centres. The result's means are those of no vertex in particular.

    ``kept`` is a snapshot that has the smoothed means already.
    """
    parts, within, extents = zip(*rounds.round("as_one"), strict=True)
    whole, schema = reduce(Moments.merge, parts), replace(schema, graph=Graph(1))
    if not whole.counts.any():
        raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
    center = getattr(reader, "center", None)
    if center not in ("auto", "stratum"):
        scaling = reader.scaling(whole, profiles, schema)
        rounds.round("write_means", None, scaling.means[0])
        return scaling
    reader.scaling(whole, profiles, schema)  # refuses constant columns
    extent = reduce(add, extents) + Extent.of(np.empty(0), seam.graph.weights, is_connected)
    pooled, squares = whole.means[0], np.sum(within, axis=0)
    kept = kept if center == "auto" else None
    if center == "auto" and extent.n_seen > 1 and not kept:
        unit = np.sqrt(whole.squares / extent.total)
        missed, widths, separable = zip(*rounds.round("smooth_from", pooled, unit), strict=True)
        smoothing = _AcrossPieces(rounds, seam, widths[0], extent.n_vertices < COARSE_FROM)
        Search(smoothing, extent, squares / unit**2, np.sum(missed, axis=0)).run(all(separable))
    whole = reduce(Moments.merge, rounds.round("write_means", center, pooled, kept))
    return reader.scaling(whole, profiles, schema)
