"""Whether a history is long enough to learn from, and how much of it only starts the averages."""

from typing import Any

import numpy as np

from stratgm._checks import listing, warn, whole_number
from stratgm._typing import Array

LEAST_BLOCK = 5  # rows between the cuts of the forward splits
FEW = 10  # observations, too few to tell what a column is
PERSISTENT = 0.9  # an autocorrelation that prices have and returns do not


def least_rows(warmup: int, n_splits: int) -> int:
    n_blocks = whole_number("n_splits", n_splits) + 1
    return whole_number("warmup", warmup) + LEAST_BLOCK * n_blocks


def warmup_of(X: Array, variables: list[Any], warmup: int, n_splits: int, borrows: bool) -> int:
    """``warmup``, or more until the columns move. One that ``borrows`` a level may start late."""
    needed = least_rows(warmup, n_splits)
    if len(X) < needed:
        raise ValueError(
            f"X has {len(X)} rows, but warmup={warmup} and n_splits={n_splits} "
            f"need at least {needed}; lower them, or give a longer history"
        )
    _check_variation(X, variables)
    moves = np.abs(X) > 0
    if borrows:
        if len(moving := np.flatnonzero(moves.any(axis=1))) < needed:
            raise ValueError(
                f"only {len(moving)} rows of X hold anything but NaN and zeros, and "
                f"warmup={warmup} and n_splits={n_splits} need {needed}"
            )
        return int(moving[warmup - 1] + 1)
    first_move = moves.argmax(axis=0)
    if len(X) <= first_move.max() + needed - warmup:
        raise ValueError(
            f"column {variables[first_move.argmax()]!r} of X is zero until row "
            f"{first_move.max()}, which leaves too few rows to learn from; remove it"
        )
    return int(max(warmup, first_move.max() + 1))


def _check_variation(X: Array, variables: list[Any]) -> None:
    """Refuse constant columns, and warn of those that look like prices."""
    seen = ~np.isnan(X)
    counts, filled = seen.sum(axis=0), np.where(seen, X, 0)
    is_flat = np.fmin.reduce(X, axis=0) == np.fmax.reduce(X, axis=0)
    if len(constant := np.flatnonzero(is_flat & (counts > FEW))):
        columns = listing((variables[j] for j in constant), len(constant))
        raise ValueError(f"column {columns} of X is constant, so it has no variance; remove it")
    squares = (filled**2).sum(axis=0)
    is_shifted = 2 * filled.sum(axis=0) ** 2 > counts * squares
    # Prices that grew a hundredfold have a mean below their standard deviation.
    persists = (filled[1:] * filled[:-1]).sum(axis=0) > PERSISTENT * squares
    never_falls = (filled >= 0).all(axis=0) & ((filled > 0).sum(axis=0) > 3 * FEW)
    if len(levels := np.flatnonzero((is_shifted | persists | never_falls) & (counts > FEW))):
        columns = listing((variables[j] for j in levels), len(levels))
        warn(
            f"column {columns} of X stays on one side of zero, but rows are taken to have mean "
            "zero. Pass returns or differences, not prices or levels."
        )
