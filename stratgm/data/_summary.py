"""The two passes over the rows that reduce them to all that a fit needs.

The first pass gives per-vertex moments, from which the reader chooses means and scales. The second
gives the statistics of the scaled rows. Scaling first keeps large means out of the squares. Both
results add up across parts of the data, so memory, Parquet files and Ray Datasets differ only in
the `Parts` that run the passes.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

from scipy import fft

from stratgm._typing import Array
from stratgm.data._census import Census
from stratgm.data._reader import Reader, Schema, check_some_left
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling
from stratgm.distributed._choose import count_jobs
from stratgm.solver._problem import loss_weights


@dataclass
class Summary:
    """All that a fit needs from the data. It does not depend on the penalties."""

    schema: Schema
    scaling: Scaling
    statistics: dict[str, Any]  # of the scaled rows; always has "counts"
    census: Census = Census()
    is_indefinite: bool = False  # whether a matrix that was given has a negative eigenvalue

    def weights(self, weighting: str) -> Array:
        """The factor on each vertex's average loss."""
        return loss_weights(self.statistics["counts"], weighting)


class Parts(Protocol):
    """Rows that can be passed over, wherever they are."""

    reader: Reader
    schema: Schema

    def moments(self) -> tuple[Moments, list[Any], Census]:
        """The moments of all rows, the reader's profile of each batch, and its census."""

    def statistics(self, scaling: Scaling, counts: Array) -> dict[str, Any]:
        """The reader's statistics of all rows. ``counts`` helps to share out the work."""


def summarize(parts: Parts, n_jobs: int | None = None) -> Summary:
    moments, profiles, census = parts.moments()
    check_some_left(census.n_rows, census.n_dropped)
    check_enough(census.n_rows)
    if not moments.counts.any():
        raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
    with fft.set_workers(count_jobs(n_jobs)):  # for the means on a product graph
        scaling = parts.reader.scaling(moments, profiles, parts.schema)
    counts = moments.counts
    del moments  # its means are as large as the scaling's
    statistics = parts.statistics(scaling, counts)
    check_predicted(statistics["counts"].sum(), census, parts.reader)
    census.warn(parts.schema.variables)
    return parts.reader.finish(Summary(parts.schema, scaling, statistics, census))


@dataclass
class InMemory:
    """Rows in this process, as a single part."""

    reader: Reader
    rows: Rows
    schema: Schema

    def moments(self) -> tuple[Moments, list[Any], Census]:
        check_enough(len(self.rows))
        n_vertices = self.schema.graph.n_vertices
        batches = (self.reader.moments(part, n_vertices) for part in self.rows.batches(n_vertices))
        profile, census = self.reader.profile(self.rows), self.reader.census(self.rows)
        return reduce(Moments.merge, batches), [profile], census

    def statistics(self, scaling: Scaling, counts: Array) -> dict[str, Any]:
        return self.reader.statistics(scaling.apply(self.rows), len(counts))


def check_enough(n_rows: float) -> None:
    if n_rows < 1.5:  # a Dataset's count may be an estimate
        raise ValueError(f"X has only {n_rows:.0f} sample, which is too few to fit")


def check_predicted(n_rows: float, census: Census, reader: Reader) -> None:
    if census.n_short and not n_rows:
        raise ValueError(
            f"gaps and missing values cut the recordings into {census.n_short:,} pieces, and none "
            f"has more than {reader.lead_in} rows; lower lags, raise max_gap, or fill in the gaps"
        )
