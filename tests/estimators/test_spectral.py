"""StratifiedSpectral against CVXPY, SciPy and the definitions written out."""

import numpy as np
import optima
import pytest
import reference
from scipy import signal, stats
from sklearn.base import clone

from stratgm import StratifiedCovariance, StratifiedSpectral, datasets, graphs

TRUTH = datasets.make_granger(3, n_vertices=3, density=0.3, n_changes=1, random_state=2)
X, STRATA = TRUTH.sample([70, 50, 90], random_state=0)
WINDOW = np.array([1.0, 2 / 3, 1 / 3])
RAW = {"center": "none", "standardize": False}


def plain(**options):
    defaults = {"window": WINDOW, "n_freqs": 4, "alpha": 0.15, "strength": 0.1} | RAW
    return StratifiedSpectral(**{"graph": graphs.path(3)} | defaults | options)


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize(
    "options", [{"n_freqs": 3, "fuse_diagonal": False}, {"bound": 0.9, "penalize_diagonal": True}]
)
def test_the_objective_is_cvxpys(coupling, options):
    scaled = X * [1, 3, 0.5]
    model = plain(coupling=coupling, **options).fit(scaled, strata=STRATA)
    best = optima.spectral(model, [scaled[k == STRATA] for k in range(3)])
    assert reference.relative_gap(model.objective_, best) < 1e-5
    eigenvalues = np.linalg.eigvalsh(model.precision_)
    assert eigenvalues.min() > 0
    assert model.bound is None or eigenvalues.max() == pytest.approx(model.bound, rel=1e-10)


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
def test_steep_spectra_are_scaled_by_frequency_and_match_cvxpy(coupling):
    red = signal.lfilter([1], [1, -0.9], X, axis=0)
    model = plain(coupling=coupling, n_freqs=3)
    assert not model._problem(model._summary(red, strata=STRATA)).link_terms.is_even
    best = optima.spectral(model.fit(red, strata=STRATA), [red[k == STRATA] for k in range(3)])
    assert reference.relative_gap(model.objective_, best) < 1e-5


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
def test_known_zeros_and_an_empty_vertex(coupling):
    model = plain(coupling=coupling, zeros=[(0, 2)], n_freqs=3).fit({0: X[:70], 2: X[120:]})
    best = optima.spectral(model, [X[:70], X[:0], X[120:]], np.eye(3, k=2, dtype=bool))
    assert reference.relative_gap(model.objective_, best) < 1e-5
    assert not model.precision_[:, :, 0, 2].any()


def test_an_empty_vertex_that_alpha_makes_singular_is_warned_of():
    with pytest.warns(RuntimeWarning, match="vertices 1 have no data"):
        plain(penalize_diagonal=True, strength=0.01).fit({0: X[:70], 2: X[120:]})


@pytest.mark.parametrize("n_freqs", [1, 2, 5, 8])
def test_without_a_penalty_it_inverts_the_estimate(n_freqs):
    trials = [X[:20] * [1, 100, 0.1], X[20:70] * [1, 100, 0.1]]
    model = StratifiedSpectral(window=WINDOW, n_freqs=n_freqs, center="none").fit({"a": trials})
    expected = np.linalg.inv(optima.blackman_tukey(trials, WINDOW, n_freqs))
    np.testing.assert_allclose(model.precision_[0], expected, rtol=1e-6)
    np.testing.assert_allclose(
        model.at("a").link_norms, np.sqrt(np.mean(abs(expected) ** 2, axis=0)), rtol=1e-6
    )


def test_one_lag_is_the_static_model():
    options = {"alpha": 0.1, "strength": 0.3, "tol": 1e-12}
    model = StratifiedSpectral(max_lag=0, **options).fit(X, strata=STRATA)
    static = StratifiedCovariance(**options).fit(X, strata=STRATA)
    np.testing.assert_allclose(model.precision_[:, 0], static.precision_, atol=1e-5)
    np.testing.assert_allclose(
        *(m.score_samples(X, strata=STRATA) for m in (model, static)), rtol=1e-5
    )


@pytest.mark.parametrize("options", [{"max_lag": 20}, {"method": "multitaper", "bandwidth": 5.0}])
def test_spectra_are_in_hertz_and_agree_with_welchs(options):
    x, _ = datasets.make_granger(
        3, n_vertices=1, density=0.5, spectral_radius=0.6, random_state=1
    ).sample(40_000, random_state=0)
    model = StratifiedSpectral(n_freqs=20, sampling_rate=200, **options).fit(x)
    frequencies, spectrum = model.spectrum()
    _, welch = signal.csd(
        x.T[None], x.T[:, None], 200, nperseg=40, return_onesided=False, detrend=False
    )
    welch = welch.transpose(2, 0, 1)[:21:2]
    np.testing.assert_allclose(frequencies, np.arange(0, 101, 10))
    assert np.linalg.norm(spectrum[0] - welch) < 0.06 * np.linalg.norm(welch)
    assert np.linalg.norm(spectrum[0] - welch.conj()) > 0.2 * np.linalg.norm(welch)
    squared = signal.coherence(x[:, 0], x[:, 1], nperseg=40, detrend=False)[1][::2]
    np.testing.assert_allclose(model.coherence()[1][0, :, 0, 1] ** 2, squared, atol=0.04)


def test_multitaper_is_the_mean_of_tapered_periodograms():
    trials, expected = [X[:64], X[64:104]], 0
    for x in trials:
        tapers = signal.windows.dpss(len(x), len(x) / 16, len(x) // 8 - 1)
        transform = np.fft.fft(tapers[:, :, None] * x, axis=1)[:, :: len(x) // 8]
        products = np.einsum("tfi,tfj->fij", transform, transform.conj())
        expected = expected + products / len(tapers) * len(x) / 104
    model = StratifiedSpectral(method="multitaper", n_freqs=8, **RAW).fit({0: trials})
    np.testing.assert_allclose(model.precision_[0], np.linalg.inv(expected), rtol=1e-6)


def test_partial_coherence_is_the_coherence_of_what_the_rest_leaves():
    model = plain(alpha=0.0, sampling_rate=40).fit(X, strata=STRATA)
    S = model.spectrum(band=(5, 10))[1][2, 0]
    left = S[:2, :2] - np.outer(S[:2, 2], S[2, :2]) / S[2, 2]
    frequencies, partial = model.partial_coherence(band=(5, 10))
    assert list(frequencies) == [10]
    assert partial[2, 0, 0, 1] == pytest.approx(
        abs(left[0, 1]) / np.sqrt(left[0, 0] * left[1, 1]).real
    )
    assert list(model.spectrum(n_freqs=2)[0]) == [0, 20]
    with pytest.raises(ValueError, match="holds none of the 3 frequencies"):
        model.spectrum(band=(1, 2))
    with pytest.raises(ValueError, match="fit it with n_freqs=3"):
        model.spectrum(n_freqs=3)


def test_a_band_has_its_own_network():
    noise = np.random.default_rng(0).normal(size=(6000, 5))
    x = noise[:, :3].copy()
    for pair, band, source in (([0, 1], (8, 14), 3), ([1, 2], (35, 42), 4)):
        sections = signal.butter(4, band, "bandpass", fs=100, output="sos")
        x[:, pair] += 2 * signal.sosfilt(sections, noise[:, source])[:, None]
    model = StratifiedSpectral(sampling_rate=100, alpha=0.02).fit(x)
    assert list(model.in_band((8, 14)).network(threshold=0.2).edges) == [(0, 1)]
    assert list(model.in_band((35, 42)).network(threshold=0.2).edges) == [(1, 2)]
    assert list(model.network(threshold=0.2).edges) == [(0, 1), (1, 2)]


@pytest.mark.parametrize(("n_freqs", "length"), [(6, 6), (5, 5), (5, 8), (4, 11)])
def test_the_score_is_the_density_of_a_periodic_process(n_freqs, length):
    model = StratifiedSpectral(window=WINDOW, n_freqs=n_freqs, alpha=0.05).fit(X[:70] + 3)
    folded = np.minimum(np.arange(length), length - np.arange(length))
    nearest = np.minimum(np.floor(folded * n_freqs / length + 0.5), n_freqs // 2).astype(int)
    theta = model.precision_[0, nearest]
    theta[length // 2 + 1 :] = theta[length // 2 + 1 :].conj()
    blocks = np.fft.ifft(theta, axis=0).real
    precision = np.block([[blocks[t - s] for s in range(length)] for t in range(length)])
    new = X[100 : 100 + length] + 3
    density = stats.multivariate_normal(np.tile(model.mean_[0], length), np.linalg.inv(precision))
    assert model.score(new) * length == pytest.approx(density.logpdf(new.ravel()))


@pytest.mark.parametrize("coupling", reference.COUPLINGS)
@pytest.mark.parametrize(
    ("strength", "penalize_diagonal"), [(0.05, True), (0.1, False), (0.6, False)]
)
def test_alpha_max_is_where_the_last_link_goes(coupling, strength, penalize_diagonal):
    model = plain(
        coupling=coupling, strength=strength, penalize_diagonal=penalize_diagonal, tol=1e-12
    )
    top = model.alpha_max(X, strata=STRATA)
    assert (
        not model.set_params(alpha=1.001 * top).fit(X, strata=STRATA).topology(threshold=1e-7).any()
    )
    assert model.set_params(alpha=0.999 * top).fit(X, strata=STRATA).topology(threshold=1e-6).any()


@pytest.mark.parametrize("name", ["parzen", "bartlett", "bohman"])
@pytest.mark.parametrize("max_lag", [1, 2, 7, 20])
def test_the_recommended_windows_have_no_negative_transform(name, max_lag):
    window = StratifiedSpectral(window=name, max_lag=max_lag).fit(X).window_
    assert len(window) == max_lag + 1
    assert window[0] == 1 > window[-1] > 0
    assert (2 * np.fft.rfft(window, 4096).real - 1).min() > -1e-12


@pytest.mark.parametrize("options", [{"window": "boxcar", "max_lag": 6}, {"window": np.ones(7)}])
def test_a_window_that_makes_the_estimate_indefinite_is_refused(options):
    with pytest.raises(ValueError, match="spectrum of vertex 'walk' indefinite at .* Hz"):
        StratifiedSpectral(alpha=0.1, bound=5.0, **options).fit({"walk": X.cumsum(axis=0)})


def test_the_default_window_grows_with_the_data_but_fits_the_recordings():
    x = np.random.default_rng(0).normal(size=(10_000, 2))
    fits = [StratifiedSpectral().fit(x[:81]), StratifiedSpectral().fit(x)]
    fits.append(StratifiedSpectral().fit(x, series=np.arange(10_000) // 8))
    assert [(len(m.window_) - 1, m.precision_.shape[1]) for m in fits] == [
        (6, 12),
        (20, 40),
        (4, 8),
    ]


def test_a_singular_spectrum_needs_a_penalty_or_a_bound():
    parts = {"fine": X[:70], "twice": X[70:, [0, 1, 1]]}
    model = StratifiedSpectral(coupling=None, center="none")
    with pytest.raises(ValueError, match="no finite optimum: the data of vertex 'twice'"):
        model.fit(parts)
    assert clone(model).set_params(alpha=0.1).fit(parts).converged_
    assert clone(model).set_params(bound=10.0).fit(parts).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "square"}, "window must be an array of weights, or a name"),
        ({"window": signal.windows.bartlett(5)}, "pass the half"),
        ({"window": [1.0, np.nan]}, "finite weights"),
        ({"window": WINDOW, "max_lag": 2}, "max_lag is for a named window"),
        ({"bandwidth": 0.1}, "bandwidth is for method='multitaper'"),
        ({"method": "multitaper", "window": WINDOW}, "takes bandwidth"),
        ({"method": "multitaper", "bandwidth": 4.0}, "exceeds sampling_rate"),
        ({"method": "multitaper", "bandwidth": 0.0}, "bandwidth must be a finite positive"),
        ({"n_freqs": 0}, "n_freqs must be"),
        ({"bound": 0.0}, "bound must be"),
        ({"sampling_rate": -1}, "sampling_rate must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        StratifiedSpectral(**options).fit(X)
