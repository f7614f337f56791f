"""What was left out of the rows, and what looks wrong with them.

Like their statistics it adds up across parts of the data, so that a fit warns once, in the caller's
process, wherever the rows were read.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from stratgm.data._levels import Levels
from stratgm.data._steps import Spacing


@dataclass(frozen=True)
class Census:
    n_rows: int = 0  # that were kept
    n_dropped: int = 0  # for a missing value
    n_short: int = 0  # pieces of recordings in which no row can be predicted
    spacing: Spacing = Spacing()
    levels: Levels = Levels()

    def __add__(self, other: Census) -> Census:
        return Census(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def warn(self, names: list[Any]) -> None:
        self.spacing.warn()
        self.levels.warn(names)
