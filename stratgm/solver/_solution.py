"""The result of a fit, and the record of the iterations that lead to it."""

import time
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from stratgm._checks import warn
from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.distributed._backend import Parcel
from stratgm.solver._admm import Iteration


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`. Pass it back as ``start`` to warm-start a similar problem.

    Attributes
    ----------
    theta : ndarray of shape (K, d)
        One row of parameters per vertex, in the graph's order.
    objective : float
        The objective at ``theta``.
    gap : float
        The estimated relative distance of ``objective`` from the optimum.
    converged : bool
        Whether ``gap`` reached ``tol``.
    n_iter : int
    history : dict of ndarray of shape (n_iter,)
        ``"seconds"``, ``"residual"``, ``"gap"`` and ``"objective"``. The objective is NaN in
        the iterations that did not evaluate it, and the gap is then a forecast.
    duality_gap : float
        A proven bound on how far ``objective`` is above the optimum, or NaN if the method has none.
    """

    theta: Array = field(repr=False)
    objective: float
    gap: float
    converged: bool
    n_iter: int
    history: dict[str, Array] = field(repr=False)
    _state: Parcel | None = field(default=None, repr=False)
    duality_gap: float = field(default=np.nan, kw_only=True)

    def _moved_to(self, other: "Solution") -> Self:
        """The record of this run, with the result of another."""
        # The other run's dual point bounds another problem.
        gap = float(np.maximum(self.duality_gap + other.objective - self.objective, 0.0))
        return replace(self, theta=other.theta, objective=other.objective, duality_gap=gap)


Start = Solution | Array | None
"""Where a method starts: from an earlier solution, from a parameter, or from its own guess."""


class Record(Progress):
    """Keeps the iterations of a fit and shows its progress."""

    def __init__(self, tol: float, verbose: bool | None) -> None:
        super().__init__("fitting", verbose)
        self.tol = tol
        self.steps: list[Iteration] = []
        self.seconds: list[float] = []
        self.started = time.perf_counter()

    def add(self, step: Iteration) -> None:
        self.steps.append(step)
        self.seconds.append(time.perf_counter() - self.started)
        if self.enabled:
            digits = np.log(np.clip(step.gap, self.tol, 1.0)) / np.log(min(self.tol, 0.5))
            self.update(
                digits, f"iteration {len(self.steps)}, gap {step.gap:.0e} of {self.tol:.0e}"
            )

    def solution(self, theta: Array, state: Parcel | None = None) -> Solution:
        last, n_iter = self.steps[-1], len(self.steps)
        residual, objective, gap, *_ = np.array(self.steps).T.copy()
        history = {"seconds": np.array(self.seconds), "residual": residual, "gap": gap}
        history["objective"] = objective
        return Solution(
            theta,
            float(last.objective),
            float(last.gap),
            last.converged,
            n_iter,
            history,
            state,
            duality_gap=last.duality_gap,
        )


def warn_of_no_convergence(n_iter: int, max_iter: int, gap: float, tol: float) -> None:
    warn(
        f"no convergence in {n_iter} iterations: the objective is within about {gap:.1e} of the "
        f"optimum, relatively, and tol is {tol:.1e}. "
        f"Raise {'max_iter or ' * (n_iter >= max_iter)}tol, or regularise more.",
        ConvergenceWarning,
    )
