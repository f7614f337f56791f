"""Choosing the loss of a linear model by name."""

from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_consistent_length

from stratgm._checks import one_of, positive, whole_number
from stratgm._typing import Array
from stratgm.losses._base import Loss
from stratgm.losses._glm import GeneralizedLinearLoss
from stratgm.losses._linear import LinearLoss, SquaredLoss, Statistics, linear_statistics
from stratgm.losses._robust import RobustLoss

REGRESSION_LOSSES = ("squared", "poisson", "huber", "quantile")
RESIDUAL_LOSSES = ("squared", "huber", "quantile")  # a shift of y only moves the intercept


def loss_shape(kind: str, delta: Any, quantile: Any) -> float:
    """The one number that a loss has, if any. The other must be left at its default."""
    positive("delta", delta)
    if not isinstance(quantile, Real) or not 0 < float(quantile) < 1:
        raise ValueError(f"quantile must be a number between 0 and 1, not {quantile!r}")
    for name, changed, owner in (
        ("delta", delta != 1.0, "huber"),
        ("quantile", quantile != 0.5, "quantile"),
    ):
        if changed and kind != owner:
            raise ValueError(f"{name} has no effect with loss={kind!r}; set loss={owner!r}")
    return float(delta if kind == "huber" else quantile)


def check_counts(name: str, values: Array) -> None:
    if len(bad := np.argwhere(values < 0)):
        raise ValueError(
            f"the Poisson loss needs counts or rates that are not negative, but row {bad[0][0]} "
            f"of {name} has {values[tuple(bad[0])]:g}"
        )


def build_loss(
    statistics: Statistics, kind: str, shape: float, intercept: bool, origin: Array | float = 0.0
) -> LinearLoss:
    if kind == "squared":
        return SquaredLoss(statistics, intercept, origin)
    if kind in ("huber", "quantile"):
        return RobustLoss(statistics, kind, shape, intercept, origin)
    return GeneralizedLinearLoss(statistics, kind, intercept)


def linear_loss(
    X: Any,
    y: Any,
    vertex: Any,
    n_vertices: int,
    *,
    loss: str = "squared",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    delta: float = 1.0,
    quantile: float = 0.5,
) -> Loss:
    """The loss of a linear model on unscaled rows, to combine with penalties in `stratgm.solve`.

    A row of the parameter holds the n coefficients and then the intercept. With several outputs,
    or more than two classes, it holds one such run for each in turn.

    Parameters
    ----------
    X : array of shape (N, n)
    y : array of shape (N,), or (N, outputs) for the squared loss
        For the logistic loss, the classes 0, 1, ...
    vertex : integer array of shape (N,)
        The position of each row's vertex, as from ``graph.indices(labels)``.
    n_vertices : int
    loss : {"squared", "logistic", "poisson", "huber", "quantile"}
    fit_intercept : bool, default True
    sample_weight : array of shape (N,), optional
    delta, quantile : float
        As in `stratgm.StratifiedRegressor`.

    Examples
    --------
    >>> import stratgm
    >>> loss = linear_loss([[1.0], [2.0], [1.0]], [-1, -2, 3], [0, 0, 1], 2, fit_intercept=False)
    >>> penalties = [stratgm.penalties.NonNegative()]
    >>> stratgm.solve(loss, stratgm.graphs.path(2), penalties=penalties).theta.round(1).tolist()
    [[0.0], [1.2]]
    """
    one_of("loss", loss, (*REGRESSION_LOSSES, "logistic"))
    shape = loss_shape(loss, delta, quantile)
    X = check_array(X, dtype=np.float64, input_name="X")
    y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    weight = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    vertex, n_vertices = np.asarray(vertex), whole_number("n_vertices", n_vertices)
    check_consistent_length(X, y, vertex, weight)
    if vertex.ndim != 1 or vertex.dtype.kind not in "iu" or not (
        vertex.min() >= 0 and vertex.max() < n_vertices
    ):  # fmt: skip
        raise ValueError(
            f"vertex must hold one position from 0 to {n_vertices - 1} per row; "
            "graph.indices(labels) gives them"
        )
    if weight.ndim != 1 or not (np.isfinite(weight) & (weight >= 0)).all() or not weight.any():
        raise ValueError("sample_weight must be finite, not negative and not all zero")
    if y.ndim != 1 and loss != "squared":
        raise ValueError(f"y must have shape (N,) for loss={loss!r}, not {y.shape}")
    if loss == "poisson":
        check_counts("y", y)
    if loss == "logistic":
        if (y < 0).any() or (y % 1).any() or y.max() > len(y):
            raise ValueError("y must hold the classes 0, 1, ... for loss='logistic'")
        y = y[:, None] == np.arange(max(y.max(), 1) + 1)
    intercept = bool(fit_intercept)
    origin = np.median(y, axis=0) if intercept and loss in RESIDUAL_LOSSES else 0.0
    rows = X, y - origin, vertex.astype(np.int64), n_vertices, weight
    return build_loss(linear_statistics(loss, *rows, intercept), loss, shape, intercept, origin)
