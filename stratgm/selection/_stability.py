"""Stability selection (Meinshausen and Buehlmann 2010)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning

from stratgm._checks import warn, whole_number
from stratgm._typing import Array
from stratgm.selection import _splits
from stratgm.selection._data import Folding, TrainingData
from stratgm.selection._fitting import Candidate, Fold, Outcome, Task
from stratgm.selection._ranges import Scales
from stratgm.selection._space import numbers
from stratgm.selection._study import Study
from stratgm.selection._tracing import Trace

STEP = 1.25  # between the default alphas
MOST_STEPS = 30
N_ALPHAS = 6  # at most, by default


@dataclass(frozen=True, eq=False)
class LinkStability:
    """The result of `stability_selection`.

    Attributes
    ----------
    alphas : ndarray of shape (A,)
        From the largest to the smallest.
    frequencies : ndarray of shape (A, K, n, n)
        The share of the resamples that have the link from j to i, at [a, k, i, j]. For a model
        with no network, (A, K, coefficients).
    frequency : ndarray of shape (K, n, n)
        The greatest over the alphas.
    n_resamples : int
        Those that could be fitted.
    vertices, variables : list
    directed : bool
        False if ``frequency[k]`` is a symmetric matrix.
    """

    alphas: Array
    frequencies: Array = field(repr=False)
    n_resamples: int
    vertices: list[Any] = field(repr=False)
    variables: list[Any] = field(repr=False)
    directed: bool = field(repr=False)

    @property
    def frequency(self) -> Array:
        return self.frequencies.max(axis=0)

    def topology(self, *, threshold: float = 0.8) -> Array:
        """The links whose ``frequency`` is at least ``threshold``."""
        return self.frequency >= _share("threshold", threshold, closed=True)


def stability_selection(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    alphas: Any = None,
    n_resamples: int = 100,
    fraction: float = 0.5,
    block_length: int | None = None,
    random_state: Any = 0,
    verbose: bool | None = None,
    **per_row: Any,
) -> LinkStability:
    """How often each link survives when the model is fitted to random parts of the data.

    Parameters
    ----------
    estimator : stratified estimator
        It is copied, never changed.
    X, y, **per_row
        As in the estimator's ``fit``.
    alphas : number or list of numbers, optional
        By default the estimator's ``alpha``. If that is 0, values down to where a vertex has
        about ``sqrt(0.8 P)`` of its P possible links, which suits sparse networks.
    n_resamples : int, default 100
    fraction : float, default 0.5
        The share of each vertex's rows that a resample has, drawn without replacement.
    block_length : int, optional
        Draw blocks of about this many consecutive rows. By default single rows, or for a time
        series about the square root of a vertex's rows. Lags never cross a gap.
    random_state : int, generator or None, default 0
    verbose : bool, optional

    Returns
    -------
    LinkStability

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedCovariance
    >>> from stratgm.selection import stability_selection
    >>> X = np.random.default_rng(0).normal(size=(300, 4))
    >>> X[:, 1] += X[:, 0]
    >>> stability = stability_selection(StratifiedCovariance(alpha=0.3), X, n_resamples=20)
    >>> np.argwhere(stability.topology()[0]).tolist()
    [[0, 1], [1, 0]]
    """
    n_resamples, fraction = whole_number("n_resamples", n_resamples), _share("fraction", fraction)
    data, rng = TrainingData(estimator, X, y, per_row), _splits.generator(random_state)
    study = Study(Folding(data, data.lead_in({})), None)
    blocks = _blocks(data, study.folding.lead_in, block_length)
    if alphas is None and data.estimator.alpha:
        alphas = data.estimator.alpha
    grid = None if alphas is None else numbers("alphas", np.atleast_1d(alphas))

    counts, errors, n_slow = np.zeros(()), [], 0
    with study.running("resampling", verbose):
        grid = grid or _sparse_alphas(study)
        batch = 8 if study.is_local else 128
        for done in range(0, n_resamples, batch):
            size = min(batch, n_resamples - done)
            for outcomes in _resample(study, grid, blocks, fraction, size, rng):
                if error := next((o.error for o in outcomes if o.error), ""):
                    errors.append(error)
                    continue
                counts = counts + [outcome.links(outcome.shape) for outcome in outcomes]
                n_slow += not all(outcome.converged for outcome in outcomes)
            study.report((done + size) / n_resamples, f"{done + size} of {n_resamples}")

    if len(errors) == n_resamples:
        raise ValueError(f"no resample could be fitted; raise fraction. The first: {errors[0]}")
    if errors:
        message = f"{len(errors)} of {n_resamples} resamples failed and do not count: {errors[0]}"
        warn(message, FitFailedWarning)
    if n_slow:
        message = f"the fits of {n_slow} resamples did not converge; raise max_iter"
        warn(message, ConvergenceWarning)
    fitted = n_resamples - len(errors)
    names = list(data.schema.graph.labels), data.variables(), not data.internals.is_undirected
    return LinkStability(np.array(grid), counts / fitted, fitted, *names)


def _share(name: str, value: Any, closed: bool = False) -> float:
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (closed and value == 1)):
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}")
    return float(value)


def _blocks(data: TrainingData, lead_in: int, length: int | None) -> Array:
    """The number of each row's block."""
    rows = data.rows
    if length is None and rows.recording is None:
        return np.arange(len(rows))
    if length is None:
        span = len(rows) / len(np.unique(_splits.timelines(rows)))
        length = max(round(math.sqrt(span)), 4 * (lead_in + 1))
    length = whole_number("block_length", length, lead_in + 1)
    runs = _splits.timelines(rows) if rows.recording is None else rows.recording
    starts = np.r_[0, np.flatnonzero(np.diff(runs)) + 1]
    sizes = np.diff(starts, append=len(rows))
    parts = np.maximum(sizes // length, 1)
    age = np.arange(len(rows)) - np.repeat(starts, sizes)
    within = age * np.repeat(parts, sizes) // np.repeat(sizes, sizes)
    return np.repeat(np.cumsum(parts) - parts, sizes) + within


def _resample(
    study: Study, alphas: list[float], blocks: Array, fraction: float, count: int, rng: Any
) -> list[list[Outcome]]:
    data, lead_in = study.folding.data, study.folding.lead_in
    rows, classes, ties = data.rows, data.classes(), data.ties()
    folds, failed = [], []
    for _ in range(count):
        split = _splits.subsample(rows, blocks, classes, fraction, rng)
        part = _splits.subset(rows, _splits.mended(split, rows, ties, classes, lead_in)[0], lead_in)
        try:
            summary = data.internals.summarize(part, data.schema)
        except ValueError as error:
            failed.append([Outcome(error=str(error))])
            continue
        # Penalties must weigh as much against fewer rows as against all.
        weight = len(rows) / len(part) if data.estimator.weighting == "count" else 1.0
        folds.append(Fold(summary, None, weight))
    candidates = [Candidate({"alpha": alpha}) for alpha in alphas]
    tasks: list[Task] = [(index, candidates, None) for index in range(len(folds))]
    return failed + [result[0] for _, result in (study.map(tasks, folds) if folds else ())]


def _sparse_alphas(study: Study) -> list[float]:
    """With q of P links selected, a frequency of 0.9 admits ``q^2 / (0.8 P)`` false ones."""
    data, trace = study.folding.data, Trace(study, {})
    alphas = [trace.find_top(Scales(data.estimator, study.folding.whole({})).alpha_max)]
    for _ in range(MOST_STEPS):
        alphas.append(alphas[-1] / STEP)
        (trial,) = trace.add(alphas[-1:])
        if trial.error:
            raise ValueError(trial.error)
        shape = trial.outcomes[0].shape
        possible = shape[1] * (shape[1] - 1 if len(shape) == 3 else 1)
        if trial.total("n_links") >= math.sqrt(0.8 * possible / (1 + data.internals.is_undirected)):
            break
    return alphas[:0:-1][:: math.ceil((len(alphas) - 1) / N_ALPHAS)][::-1]
