"""The documentation of the options and results that all estimators share."""

import inspect
from typing import TypeVar

T = TypeVar("T", bound=type)

_PARAMETERS = """\
graph : Graph, NetworkX graph or sparse adjacency matrix, optional
    The regularization graph. By default the complete graph on the labels seen.
by : column name or position, or a list of them, optional
    The columns of X that hold each row's label, in place of ``strata``.
coupling : {"laplacian", "fused", "network", "group", None} or stratgm.penalties.Eigen
    Whether neighbours are close, share links exactly, share whole models, have one
    topology, or are fitted separately.
strength : float, or dict by factor name for a product graph, default 1
    The weight of the coupling.
fuse_diagonal : bool
    Whether the fused coupling includes the diagonal links.
alpha : float, default 0
    The weight of the penalty that removes links.
penalize_diagonal : bool, default False
    Whether ``alpha`` also applies to the diagonal links.
weighting : {"proportional", "count", "equal"}, default "proportional"
    The factor on a vertex's average loss: ``N_k * K / N``, ``N_k``, or 1.
standardize : bool, default True
    Whether to solve with columns of root mean square 1. Results are in the data's units.
missing : {"error", "drop", "model"}, default "error"
    What to do about NaN. "drop" leaves out each row that lacks a value, target, weight or label;
    no lag crosses such a row, and its score or prediction is NaN. "model" fits the likelihood of
    what was observed, and is for the covariance and SEM.
tol : float, default 1e-6
    The relative error of the objective to aim for.
max_iter : int, default 10000
warm_start : bool, default False
    Whether to start from the previous fit.
backend : "local", "ray" or stratgm.distributed.RayBackend, default "local"
n_jobs : int, optional
    The number of cores to use; by default all.
verbose : bool, optional
    By default long fits show a progress bar in a terminal or notebook.
checkpoint : path, optional
    A file in which the state is saved now and then, and from which the same fit resumes."""

_CENTER = """\
center : {"auto", "none", "pooled", "stratum"}, default "auto"
    The mean to subtract. "auto" smooths the strata's means over the graph, as strongly as
    cross-validation chooses."""

_SERIES = """\
center : {"auto", "none", "pooled", "stratum", "series"}, default "auto"
    The mean to subtract. "auto" smooths the strata's means over the graph, as strongly as
    cross-validation chooses. "series" takes each recording's own, also from new data.
max_gap : number, or a duration such as "90min", optional
    A longer step in time cuts a recording in two. By default uneven steps get a warning.
layout : {"time_by_variable", "variable_by_time"}, optional
    The axes of each array in X. The second is that of (trials, channels, times) epochs. By
    default the first, with a warning if X looks transposed."""

_SERIES_ATTRIBUTES = """
n_short_pieces_ : int
    How many pieces between gaps and dropped rows were no longer than the lags."""

_NETWORK = """
link_weights : array of shape (n, n) or (K, n, n), or "adaptive", optional
    Factors on ``alpha`` for the link from j to i. 0 leaves a link free, and inf holds it at zero
    whatever ``alpha`` is. "adaptive" fits three times, with less weight on each link that the fit
    before found to be strong."""

_ATTRIBUTES = """\
graph_ : Graph
vertices_ : sequence of K labels
    The order of axis 0 in every fitted array.
variables_ : list of n column names or positions
counts_ : ndarray of shape (K,)
    The number of samples at each vertex.
n_dropped_ : int
    The number of rows that ``missing="drop"`` left out.
scale_ : ndarray of shape (n,)
    What each column was divided by.
objective_ : float
    The objective, in standardised units.
converged_ : bool
n_iter_ : int
history_ : dict of ndarray
    Seconds, residual, gap and objective by iteration, as in `stratgm.Solution`."""


def shared_docs(cls: T) -> T:
    """Fill in ``{parameters}``, ``{center}`` and ``{attributes}`` in a class's docstring."""
    text = inspect.cleandoc(cls.__doc__ or "")
    is_series = hasattr(cls, "max_gap")
    for key, part in (
        ("parameters", _PARAMETERS + (_NETWORK if hasattr(cls, "link_weights") else "")),
        ("center", _SERIES if is_series else _CENTER),
        ("attributes", _ATTRIBUTES + (_SERIES_ATTRIBUTES if is_series else "")),
    ):
        text = text.replace(f"{{{key}}}", part)
    cls.__doc__ = text
    return cls
