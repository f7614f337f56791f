"""A column that is constant in one group, and matrices with a negative eigenvalue."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stratgm
from stratgm import StratifiedCovariance
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments


def items(value):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 3)), columns=list("abc"))
    return frame.assign(c=frame.c.mask(frame.index < 60, value), g=np.repeat(["u", "v"], 60))


@pytest.mark.parametrize("value", [0.0, 0.1, 1 / 3])
@pytest.mark.parametrize(
    "model",
    [
        StratifiedCovariance(coupling="group", alpha=0.05, strength=0.05),
        StratifiedCovariance(coupling=None),
        stratgm.StratifiedSEM(paths="a ~ b + c"),
        stratgm.StratifiedSpectral(coupling=None, alpha=0.05),
        stratgm.StratifiedAR(coupling=None, alpha=0.05, method="maxent"),
    ],
    ids=["group", "separate", "sem", "spectral", "ar"],
)
def test_a_constant_in_one_group_gets_no_invented_variance(model, value, tmp_path):
    frame, named = items(value), {}
    if hasattr(model, "max_gap"):
        frame, named = frame.assign(t=range(120)), {"time": "t"}
    for part in range(3):
        frame[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False)
    for X in (frame, tmp_path):
        with pytest.raises(ValueError, match="no finite optimum.*'u'"):
            model.set_params(by="g").fit(X, **named)


def test_a_constant_keeps_its_mean_where_the_model_has_an_optimum():
    assert StratifiedCovariance(by="g").fit(items(0.1)).mean_[0, 2] == 0.1
    granger = stratgm.StratifiedGranger(by="g", alpha=0.01, coupling=None).fit(items(0.1))
    assert not granger.coef_[0, 0, 2].any()


def test_batches_that_are_each_constant_may_differ():
    rows = Rows(np.array([[1.0, 7], [1, 7], [2, 7], [2, 7], [3, 9]]), np.array([0, 0, 0, 0, 1]))
    first, second = (Moments.of(rows.take(part), 2) for part in (slice(2), slice(2, None)))
    assert first.merge(second).varies.tolist() == [[True, False], [False, False]]


def pairwise(seed, n=7):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(30, 1)) + 0.6 * rng.normal(size=(30, n))
    matrix = pd.DataFrame(values).mask(rng.random(values.shape) < 0.45).corr().round(2).to_numpy()
    assert np.linalg.eigvalsh(matrix)[0] < -0.01
    return matrix


def least_alpha(matrix):
    """The distance, entry by entry off the diagonal, to the nearest semidefinite matrix."""
    W = cp.Variable(matrix.shape, PSD=True)
    return cp.Problem(cp.Minimize(cp.max(cp.abs(W - matrix))), [cp.diag(W) == 1]).solve("CLARABEL")


def optimum(matrices, alpha, coupling, ridge=0.0):
    thetas = [cp.Variable(S.shape, PSD=True) for S in matrices]
    off = 1 - np.eye(len(matrices[0]))
    terms = [
        cp.trace(S @ T)
        - cp.log_det(T)
        + alpha * cp.sum(cp.abs(cp.multiply(off, T)))
        + ridge / 2 * cp.sum_squares(T)
        for S, T in zip(matrices, thetas, strict=True)
    ]
    return cp.Problem(cp.Minimize(sum(terms) + coupling(thetas[0] - thetas[-1]))).solve("CLARABEL")


@pytest.mark.parametrize("seed", range(3))
def test_an_indefinite_matrix_is_fitted_exactly_when_it_has_an_optimum(seed):
    matrix = pairwise(seed)
    edge = least_alpha(matrix)
    for alpha in (1.2 * edge, edge + 0.3):
        model = StratifiedCovariance(alpha=alpha).fit_covariances(matrix, 30)
        assert model.objective_ == pytest.approx(optimum([matrix], alpha, lambda _: 0), abs=1e-4)
    for alpha in (0, 0.8 * edge):
        with pytest.raises(ValueError, match="negative eigenvalue.*raise alpha"):
            StratifiedCovariance(alpha=alpha).fit_covariances(matrix, 30)
    model = StratifiedCovariance(ridge=0.1).fit_covariances(matrix, 30)
    assert model.objective_ == pytest.approx(optimum([matrix], 0, lambda _: 0, 0.1), abs=1e-4)


@pytest.mark.parametrize(
    ("coupling", "term"),
    [
        ("laplacian", lambda d: 0.1 * cp.sum_squares(d) / 2),
        ("fused", lambda d: 0.1 * cp.sum(cp.abs(d))),
        ("network", lambda d: 0.1 * cp.norm(d, "fro")),
    ],
)
def test_a_neighbour_can_make_up_for_a_negative_eigenvalue(coupling, term):
    matrices = [pairwise(0), 0.5 + 0.5 * np.eye(7)]
    alpha = 0.5 * least_alpha(matrices[0])
    model = StratifiedCovariance(alpha=alpha, coupling=coupling, strength=0.1)
    model.fit_covariances(matrices, 30)
    assert_allclose(model.objective_, optimum(matrices, alpha, term), atol=1e-4)
    with pytest.raises(ValueError, match="matrix of 0 has a negative eigenvalue"):
        model.set_params(coupling=None).fit_covariances(matrices, 30)
