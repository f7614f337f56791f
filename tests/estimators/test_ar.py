"""StratifiedAR against CVXPY, least squares and closed forms."""

import itertools

import ar_reference
import numpy as np
import pandas as pd
import pytest
import reference
from ar_reference import recording
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.api import VAR

from stratgm import StratifiedAR, StratifiedCovariance, datasets, graphs
from stratgm.estimators._ar import _coupled, _direct
from stratgm.losses._ar import _newton

NORMS, METHODS = ["inf", 2, 1], ["ml", "maxent"]
ZEROS = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]], dtype=bool)
PLAIN = {"center": "none", "standardize": False}
may_be_inexact = pytest.mark.filterwarnings("ignore:the relaxation is not exact")


def fit(recordings, **options):
    data = {k: x for k, x in enumerate(recordings) if x is not None}
    return StratifiedAR(graphs.path(len(recordings)), n_jobs=1, **options).fit(data)


def assert_optimal(model, recordings):
    assert model.converged_
    optimum = ar_reference.optimum(model, recordings)
    assert reference.relative_gap(model.objective_, optimum) < 1e-5


@pytest.mark.parametrize(
    ("coupling", "norm", "method"), list(itertools.product(reference.COUPLINGS, NORMS, METHODS))
)
def test_every_coupling_norm_and_method_equals_cvxpy(coupling, norm, method):
    recordings = [recording(seed, 60 + 30 * seed) * [0.5, 1, 2] for seed in range(3)]
    options = {"coupling": coupling, "norm": norm, "method": method, "standardize": norm != 2}
    model = fit(recordings, lags=2, alpha=0.15, strength=0.1, **options)
    assert_optimal(model, recordings)
    assert model.exact_.all()
    assert 0 <= model.duality_gap_ <= 1e-6 * max(1, abs(model.objective_))


@pytest.mark.parametrize(
    "options",
    [
        {"penalize_diagonal": True, "alpha": 0.1, "norm": 1},
        {"coupling": "fused", "fuse_diagonal": False, "weighting": "equal"},
        {"zeros": ZEROS, "weighting": "count", "strength": 10.0},
        {"zeros": ZEROS, "coupling": None, "alpha": 5.0, "weighting": "count"},
        {"lags": 0, "alpha": 0.1},
    ],
)
def test_options_equal_cvxpy(options):
    recordings = [recording(seed, 50 + 50 * seed) for seed in range(2)]
    assert_optimal(fit(recordings, **({"strength": 0.1} | options)), recordings)


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
def test_an_empty_vertex_borrows_a_valid_model(coupling):
    recordings = [recording(0, 80, radius=0.9), None, recording(1, 80, radius=0.9)]
    model = fit(recordings, lags=2, coupling=coupling, alpha=0.05, strength=0.1)
    assert_optimal(model, recordings)
    assert model.stable_.all()
    assert np.isfinite(model.log_likelihoods(recordings[0])).all()


@pytest.mark.parametrize("largest", [1000, 0], ids=["newton", "splitting"])
def test_admm_warns_of_the_inexact_vertex(largest, monkeypatch):
    monkeypatch.setattr(_coupled, "MOST_VERTICES", 0)
    monkeypatch.setattr(_newton, "LARGEST_SIZE", largest)
    recordings = [recording(17, length, n=4, radius=0.5) for length in (8, 200)]
    options = {"lags": 3, "alpha": 0.3, "norm": 1, "weighting": "equal", "center": "none"}
    with pytest.warns(RuntimeWarning, match="not exact at vertex 0:"):
        model = fit(recordings, strength=0.003, **options)
    assert_optimal(model, recordings)
    assert list(model.exact_) == [False, True]


@may_be_inexact
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(
    "X",
    [
        recording(7, 200, n=4, radius=0.995),
        recording(3, 60, radius=1.03),
        recording(17, 8, n=4),
        recording(2, 100) * [0.1, 1, 10],
    ],
    ids=["near a unit root", "explosive", "few rows", "uneven scales"],
)
def test_the_duality_gap_closes_on_hard_data(X, norm):
    options = PLAIN | {"lags": 2, "alpha": 0.2, "norm": norm}
    loose, tight = (fit([X], tol=tol, **options) for tol in (1e-3, 1e-10))
    assert_optimal(tight, [X])
    assert tight.duality_gap_ <= 1e-10 * max(1, abs(tight.objective_))
    assert -1e-8 <= loose.objective_ - tight.objective_ <= loose.duality_gap_ + 1e-12


@pytest.mark.parametrize("method", ["interior", "newton", "splitting"])
def test_an_inexact_relaxation_warns_and_keeps_the_inverse_spectrum(method, monkeypatch):
    monkeypatch.setattr(_direct, "blocks_fit", lambda *sizes: method == "interior")
    monkeypatch.setattr(_newton, "LARGEST_SIZE", 1000 * (method == "newton"))
    X, options = recording(17, 8, n=4, radius=0.5), {"lags": 3, "alpha": 0.3, "norm": 1}
    with pytest.warns(RuntimeWarning, match="not exact: .* rank above 4"):
        model = fit([X], center="none", **options)
    assert_optimal(model, [X])
    assert not model.at(0).exact
    assert_allclose(inverse_spectrum_coef(model), model.inverse_spectrum_coef_[0], atol=1e-6)
    assert fit([X], method="maxent", **options).exact_[0]


def inverse_spectrum_coef(model):
    """(2.11), from the fitted coefficients."""
    n = len(model.variables_)
    filters = np.hstack([np.eye(n), *-model.coef_[0]])
    X = filters.T @ np.linalg.solve(model.noise_covariance_[0], filters)
    return ar_reference.block_sums(X, n)


@pytest.mark.parametrize("radius", [0.8, 1.03])
@pytest.mark.parametrize("n_vertices", [1, 2])
def test_without_a_penalty_it_is_least_squares_even_if_unstable(radius, n_vertices):
    X = recording(1, 80, radius=radius) * [1, 10, 0.1]
    model = fit([X] * n_vertices, lags=2, center="none", strength=1e-3, tol=1e-10)
    peer = VAR(X).fit(2, trend="n")
    assert_allclose(model.coef_[0], peer.coefs, rtol=2e-3, atol=1e-4)
    assert_allclose(model.noise_covariance_[0], peer.sigma_u_mle, rtol=2e-3)
    assert_allclose(model.forecast(X, 3, label=0), peer.forecast(X[-2:], 3), rtol=2e-3)
    assert model.exact_.all()
    assert model.stable_[0] == peer.is_stable() == (radius < 1)
    density = stats.multivariate_normal(cov=peer.sigma_u_mle).logpdf(peer.resid)
    assert_allclose(model.log_likelihoods(X), density.sum(), rtol=1e-6)


def test_maximum_entropy_matches_the_autocovariances_of_the_linked_pairs():
    X = recording(0, 100)
    model = fit([X], lags=2, method="maxent", zeros=ZEROS, tol=1e-13, **PLAIN)
    sequence = np.fft.irfft(model.spectrum(n_freqs=512)[1][0], axis=0)
    for lag in range(3):
        sample = X[lag:].T @ X[: 100 - lag] / 100
        assert_allclose(sequence[lag][~ZEROS], sample[~ZEROS], atol=1e-5)
    assert not model.inverse_spectrum_coef_[..., ZEROS].any()
    assert not model.partial_coherence()[1][..., ZEROS].any()


def test_no_lags_is_the_graphical_lasso():
    X = recording(0, 100, n=5)
    model = StratifiedAR(lags=0, alpha=0.2, tol=1e-12).fit(X)
    static = StratifiedCovariance(alpha=0.1, tol=1e-12).fit(X)
    assert_allclose(model.inverse_spectrum_coef_[:, 0], static.precision_, atol=1e-5)
    assert model.score(X) == pytest.approx(static.score(X), rel=1e-6)
    assert_allclose(model.forecast(X)[0], X.mean(axis=0))


def test_spectrum_and_coherence_agree_with_welch():
    X = recording(0, 40_000, radius=0.6) * [1, 2, 3]
    model = StratifiedAR(lags=2, sampling_rate=50.0).fit(X)
    welch = {"fs": 50.0, "nperseg": 64, "detrend": False}
    frequencies, cross = signal.csd(X[:, 1], X[:, 0], **welch)
    found, spectrum = model.spectrum(n_freqs=64)
    assert_allclose(found, frequencies)
    assert_allclose(2 * spectrum[0, 1:-1, 0, 1], cross[1:-1], atol=0.1 * np.abs(cross).max())
    squared = signal.coherence(X[:, 0], X[:, 1], **welch)[1]
    assert_allclose(model.coherence(n_freqs=64)[1][0, :, 0, 1] ** 2, squared, atol=0.06)


def test_a_known_network_is_recovered_with_its_names():
    truth = datasets.make_ar(6, density=0.3, random_state=0)
    frame = pd.DataFrame(truth.sample(3000, random_state=0)[0], columns=list("abcdef"))
    model = StratifiedAR(lags=2, alpha=0.35).fit(frame)
    assert (model.topology(threshold=0.1) == truth.topology).all()
    assert 0 < model.topology().sum() < 30
    assert_allclose(inverse_spectrum_coef(model), model.inverse_spectrum_coef_[0], atol=1e-9)
    peaks = model.partial_coherence()[1][0].max(axis=0)
    for a, b, weight in model.network().edges(data="weight"):
        assert weight == pytest.approx(peaks["abcdef".index(a), "abcdef".index(b)])


@pytest.mark.parametrize("method", METHODS)
def test_lags_do_not_cross_recordings(method):
    a, b, series = recording(0, 40), recording(1, 40), np.repeat([0, 1], 40)
    model = StratifiedAR(lags=2, method=method)
    forward = model.fit(np.vstack([a, b]), series=series).coef_
    assert model.counts_[0] == (76 if method == "ml" else 80)
    assert_allclose(model.fit(np.vstack([b, a]), series=series).coef_, forward, atol=1e-10)


def test_one_vertex_honours_max_iter_and_warm_start():
    X, model = recording(0, 200, n=6), StratifiedAR(lags=2, alpha=0.1, tol=1e-9, warm_start=True)
    cold, optimum = model.fit(X).n_iter_, model.objective_
    assert model.history_["objective"][-1] == pytest.approx(optimum)
    assert model.fit(X).n_iter_ <= 2 < cold
    with pytest.warns(ConvergenceWarning, match="within about"):
        short = StratifiedAR(lags=2, alpha=0.1, max_iter=3).fit(X)
    assert short.n_iter_ == len(short.history_["gap"]) == 3
    assert 0 < short.objective_ - optimum <= short.duality_gap_ < np.inf
    assert np.isfinite(short.score(X))


def test_a_warm_start_survives_a_change_of_coupling():
    recordings = [recording(seed, 80) for seed in range(2)]
    model = fit(recordings, alpha=0.1, strength=0.1, coupling=None, warm_start=True)
    separate = model.objective_
    assert model.set_params(coupling="group").fit(dict(enumerate(recordings))).objective_ > separate
    model.set_params(coupling=None).fit(dict(enumerate(recordings)))
    assert model.objective_ == pytest.approx(separate, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": -1}, "lags must be"),
        ({"norm": 3}, "norm must be"),
        ({"method": "ls"}, "method must be"),
        ({"sampling_rate": 0}, "sampling_rate must be"),
        ({"zeros": [(0, 0)]}, "diagonal cannot be zero"),
        ({"lags": 30}, "recording 'b' .* too short"),
        ({"lags": 8, "coupling": None}, "vertex 'b' has a singular covariance .*22 predicted rows"),
    ],
)
def test_bad_options_and_short_recordings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        StratifiedAR(**options).fit({"a": recording(0, 100), "b": recording(1, 30)})


def test_a_column_that_its_past_determines_is_refused():
    X = recording(0, 100)
    X[:, 1] = np.sin(0.3 * np.arange(100))
    with pytest.raises(ValueError, match=r"column 1 .* follows exactly from its own past"):
        StratifiedAR(lags=2, alpha=0.1, center="none").fit(X)
    remedy = StratifiedAR(lags=2, alpha=0.1, center="none", penalize_diagonal=True)
    assert remedy.fit(X).converged_


def test_zeros_can_bound_a_singular_problem():
    X = recording(0, 100)
    X[:, 2] = X[:, 0] + X[:, 1]
    with pytest.raises(ValueError, match="singular covariance"):
        fit([X])
    assert_optimal(fit([X], zeros=ZEROS), [X])


def test_an_unbounded_problem_that_the_checks_miss_is_still_refused():
    with pytest.raises(ValueError, match="no finite optimum"):
        StratifiedAR(lags=1, alpha=0.1, center="none").fit(recording(0, 3, n=8))
