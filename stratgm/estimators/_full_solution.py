"""A solution with what wrapping methods found besides theta.

Warm starts travel as solutions, so whatever a method needs to go on from one rides along here.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Self

from stratgm._typing import Array
from stratgm.distributed._backend import Parcel
from stratgm.solver._solution import Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class FullSolution(Solution):
    axes: Array | None = field(default=None, repr=False)  # along which theta is given
    low_rank: Array | None = field(default=None, repr=False)  # the packed L of hidden factors
    paired_state: Parcel | None = field(default=None, repr=False)  # of ADMM on theta and L
    shifts: Array | None = field(default=None, repr=False)  # of the means by EM, in scaled units

    @classmethod
    def of(cls, solution: Solution, **changes: Any) -> FullSolution:
        return cls(**vars(solution) | changes)

    def _moved_to(self, other: Solution) -> Self:
        other = FullSolution.of(other)
        moved = super()._moved_to(other)
        return replace(moved, low_rank=other.low_rank, shifts=other.shifts)
