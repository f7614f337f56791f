"""What was left out of the rows. Like their statistics, it adds up across parts of the data."""

from __future__ import annotations

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Census:
    n_rows: int = 0  # that were kept
    n_dropped: int = 0  # for a missing value
    n_short: int = 0  # pieces of recordings in which no row can be predicted

    def __add__(self, other: Census) -> Census:
        return Census(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
