"""Whether the penalties give an optimum to matrices that have a negative eigenvalue.

Pairwise and rounded correlations often have one. An optimum exists if the penalties' subgradients
include a Z with S + Z positive definite, which has no closed form. So the model is fitted to
S + t I, for a t at which that is certain. Its covariance W is S + t I + Z for such a Z, and every
t' > t - (the least eigenvalue of W) is then certain too. t falls in this way until 0 is certain,
or until the precision is itself a direction in which the objective falls without end.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._checks import listing, silenced
from stratgm.data._covariances import sample_covariances
from stratgm.data._summary import Summary
from stratgm.kernels._groups import grouped_sums
from stratgm.solver._problem import loss_weights

MOST_FITS = 30
STRIDE = 0.8  # of the way to the least t that is certain; nearer to it the fits are slow


def check_optimum(model: Any, summary: Summary) -> None:
    """Raise unless the covariance model ``model`` has a finite optimum on these statistics."""
    packed, packing = sample_covariances(summary)
    counts, graph = summary.statistics["counts"], summary.schema.graph
    weights, used = loss_weights(counts, model.weighting), np.flatnonzero(counts)
    least = np.linalg.eigvalsh(packing.unpack(packed))[:, 0]
    if model.coupling == "laplacian":  # vertices that it ties can only grow together
        ties = model._coupling(graph, model.strength).ties()
        totals = np.maximum(np.bincount(ties, weights), np.finfo(float).tiny)
        packed = (grouped_sums(packed, ties, len(totals), weights) / totals[:, None])[ties]
    lowest = np.linalg.eigvalsh(packing.unpack(packed[used]))[:, 0].min()
    if lowest > 0:
        return
    trial = copy.copy(model).set_params(warm_start=True, checkpoint=None, verbose=False, tol=1e-7)
    trial._solution = None
    units, shift = np.outer(summary.scaling.scale, summary.scaling.scale), -1.5 * lowest
    for _ in range(MOST_FITS if model.alpha or model.trace or len(used) > 1 else 0):
        scatter = counts[:, None] * (packed + shift * (packing.rows == packing.cols))
        statistics = summary.statistics | {"scatter": scatter}
        with silenced():
            trial._fit_summary(replace(summary, statistics=statistics, is_indefinite=False))
        spectra = np.linalg.eigvalsh(trial.precision_[used] * units)
        room = 1 / spectra.max()
        if STRIDE * room > shift and trial.converged_:
            return
        # At the optimum, the terms that are linear along the precision add up to n at each vertex.
        if shift * np.average(spectra.mean(axis=1), weights=weights[used]) > 1:
            break
        if not trial.converged_:
            break
        shift -= STRIDE * room
    faulty = np.flatnonzero(least < 0.01 * least.min())
    where = f" of {listing((graph.labels[k] for k in faulty.tolist()), len(faulty))}"
    raise ValueError(
        f"the problem has no finite optimum: the matrix{where if len(graph) > 1 else ''} has a "
        f"negative eigenvalue ({least.min():.2g}), and alpha={model.alpha:g} is too small to make "
        "up for it. If it is pairwise or rounded, raise alpha or set ridge above 0; otherwise "
        "check it for a typo."
    )
