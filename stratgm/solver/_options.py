"""How a problem is to be solved, as one value that every method receives."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stratgm.distributed._backend import Backend


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    tol: float
    max_iter: int
    backend: str | Backend = "local"
    n_jobs: int | None = None
    verbose: bool | None = False
    keep_state: bool = False  # whether the solution carries what a warm start needs besides theta
    checkpoint: str | os.PathLike[str] | None = None
    warns: bool = True  # of no convergence

    def aside(self, tol: float, max_iter: int) -> SolveOptions:
        """For an auxiliary problem, which shows nothing and leaves no state or checkpoint."""
        silent = replace(self, verbose=False, warns=False, keep_state=False, checkpoint=None)
        return replace(silent, tol=tol, max_iter=max_iter)
