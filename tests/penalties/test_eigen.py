"""The eigen-stratified coupling."""

import pickle

import cvxpy as cp
import linear_reference as linear
import numpy as np
import pytest
import reference
import zoo

import stratgm
from stratgm import graphs
from stratgm.losses import Layout, linear_loss
from stratgm.penalties import Eigen, LinkNorm, NonNegative, Ridge
from stratgm.penalties._couplings import make_coupling
from stratgm.penalties._separable import LinkTerms
from stratgm.penalties._splits import Split


def basis(graph, m):
    return np.linalg.eigh(graph.laplacian().toarray())[1][:, :m]


@pytest.mark.parametrize("strength", [0, 0.5])
@pytest.mark.parametrize("extra", ["none", "alpha", "constraint"])
@pytest.mark.parametrize("kind", ["squared", "poisson"])
def test_the_objective_is_cvxpys(kind, extra, strength):
    X, y, vertex, weight = linear.data(kind)
    Q = basis(linear.GRAPH, 3)
    theta = Q @ cp.Variable((3, 4))
    objective = linear.losses(kind, X, y, vertex, weight, theta) + 0.05 * cp.sum_squares(
        theta[:, 0]
    )
    objective += strength * linear.laplacian_energy(theta)
    objective += 0.1 * (extra == "alpha") * cp.sum(cp.abs(theta[:, :3]))
    optimum = reference.minimise(objective, [theta >= 0] * (extra == "constraint"))

    penalties = {"none": [], "alpha": [LinkNorm(0.1)], "constraint": [NonNegative()]}[extra]
    loss = linear_loss(X, y, vertex, 5, sample_weight=weight, loss=kind)
    options = {"coupling": Eigen(3), "strength": strength}
    fit = stratgm.solve(
        loss, linear.GRAPH, penalties=[*penalties, Ridge(0.1, columns=0)], **options
    )
    assert reference.relative_gap(fit.objective, optimum) < 1e-5
    distance = np.abs(fit.theta - Q @ Q.T @ fit.theta).max()
    assert distance < (1e-12 if extra == "none" else np.sqrt(1e-6))  # like any error in theta
    assert (fit.theta == 0).any() == (extra != "none")
    assert extra != "constraint" or fit.theta.min() == 0


@pytest.mark.filterwarnings("ignore:the vertices 6 have no data")
def test_precision_matrices_stay_definite_at_empty_vertices():
    rng, graph = np.random.default_rng(0), graphs.path(7)
    vertex = np.repeat([0, 1, 2, 3], 10)
    X = rng.normal(size=(40, 2)) * (1 + vertex[:, None])  # a falling trend, to be extrapolated
    options = {"center": "none", "standardize": False, "weighting": "equal", "strength": 0.01}
    model = stratgm.StratifiedCovariance(graph, coupling=Eigen(2), alpha=0.02, **options)
    model.fit(X, strata=vertex)
    parts = [cp.Variable((2, 2), symmetric=True) for _ in range(2)]
    theta = [row[0] * parts[0] + row[1] * parts[1] for row in basis(graph, 2)]
    objective = sum(0.04 * cp.abs(each[0, 1]) for each in theta)
    objective += sum(0.005 * cp.sum_squares(theta[k + 1] - theta[k]) for k in range(6))
    for k in range(4):
        objective += cp.trace(X[vertex == k].T @ X[vertex == k] / 10 @ theta[k])
        objective -= cp.log_det(theta[k])
    optimum = reference.minimise(objective, [each >> 0 for each in theta])
    assert reference.relative_gap(model.objective_, optimum) < 1e-5
    assert 0 < np.linalg.eigvalsh(model.precision_).min() < 1e-3


@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_estimator_runs_from_pooled_to_laplacian(name):
    objectives = [zoo.fitted(name, coupling=Eigen(m)).objective_ for m in (1, 2, 4)]
    assert objectives[0] > objectives[1] > objectives[2]
    assert (
        reference.relative_gap(objectives[2], zoo.fitted(name, coupling="laplacian").objective_)
        < 1e-5
    )


def test_strengths_by_factor_choose_the_eigenvectors():
    graph, strata = graphs.grid(a=3, b=3), np.indices((3, 3)).reshape(2, -1).T
    model = stratgm.StratifiedDistribution(graph, coupling=Eigen(3), strength={"a": 0.1, "b": 5})
    means = model.fit(np.arange(9.0) ** 2, strata=strata).mean_.reshape(3, 3)
    assert np.ptp(means, axis=1).max() < 1e-10
    assert np.ptp(means, axis=0).min() > 10


def test_a_block_of_columns_needs_no_other():
    rng, layout = np.random.default_rng(0), Layout([1] * 4, metric=[1, 2, 1, 4])
    coupling, rhs = make_coupling(Eigen(3), linear.GRAPH, 1.0, True), rng.normal(size=(5, 4))
    off_span, results = rng.normal(size=(5, 4)), []
    for columns in (slice(0, 4), slice(0, 1), slice(1, 4)):
        part = layout._take(columns)
        _, center = coupling.plan(part, LinkTerms.of(part, []))
        split = Split(5, part.metric)
        split.rho = np.geomspace(1e-3, 10, 5)
        center.prepare([split])
        z = center.solve(rhs[:, columns].copy(), rhs[:, columns], 0.0)
        results.append((z, center.value(off_span[:, columns])))
    np.testing.assert_allclose(np.hstack([results[1][0], results[2][0]]), results[0][0])
    assert results[1][1] + results[2][1] == pytest.approx(results[0][1])


def test_it_is_a_value():
    assert pickle.loads(pickle.dumps(Eigen(np.int64(3)))) == Eigen(3) != Eigen(4)
    assert repr(Eigen(3)) == "Eigen(m=3)"
    with pytest.raises(AttributeError):
        Eigen(3).m = 4


def test_a_bad_m_is_explained():
    with pytest.raises(ValueError, match="m must be a whole number"):
        Eigen(0)
    with pytest.raises(ValueError, match="at most the number of vertices, 4"):
        zoo.fitted("squared", coupling=Eigen(5))
    with pytest.raises(ValueError, match="at least 2, one for each connected component"):
        zoo.fitted("squared", coupling=Eigen(1), graph=graphs.path(zoo.LABELS, weight=[1, 0, 1]))
    with pytest.warns(UserWarning, match="repeated eigenvalue.*Use m=1"):
        zoo.fitted("squared", coupling=Eigen(2), graph=graphs.cycle(zoo.LABELS))
