"""The Gaussian copula against known truths, SciPy's probabilities and its invariances."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import optimize, stats

import stratgm
from stratgm import StratifiedCovariance, graphs

pytestmark = pytest.mark.filterwarnings("error")

TRUTH = np.array(
    [[1, 0.7, 0.3, -0.5], [0.7, 1, 0.1, -0.4], [0.3, 0.1, 1, 0.2], [-0.5, -0.4, 0.2, 1]]
)
WORDS = ["never", "some", "often"]


def normal(size, truth=TRUTH, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(truth)), truth, size)


def mixed(Z):
    """A rare symptom, three grades, a skewed amount, and one that is mostly zero."""
    grades = np.digitize(Z[:, 1], [-0.3, 0.9])
    return np.c_[Z[:, 0] > 0.8, grades, np.exp(2 * Z[:, 2]), np.maximum(Z[:, 3] - 0.2, 0) ** 2]


def fitted(X, **options):
    return StratifiedCovariance(copula=True, **options).fit(X)


def test_only_the_order_of_the_values_matters():
    X = mixed(normal(300))
    first, second = fitted(X, alpha=0.05), fitted(np.log1p(X) * [1, 2, 3, 4], alpha=0.05)
    np.testing.assert_array_equal(first.precision_, second.precision_)
    assert first.score(X) == second.score(np.log1p(X) * [1, 2, 3, 4])


@pytest.mark.parametrize("share", [0.0, 0.3])
@pytest.mark.parametrize("observe", [mixed, np.exp])
def test_it_finds_the_correlations_behind_the_columns(observe, share):
    X = observe(normal(30_000))
    assert np.abs(np.corrcoef(X.T) - TRUTH).max() > 0.2
    X[np.random.default_rng(1).random(X.shape) < share] = np.nan
    np.testing.assert_allclose(fitted(X, missing="model").covariance_[0], TRUTH, atol=0.03)


def test_two_binary_items_give_the_tetrachoric_correlation():
    X = 1.0 * (normal(5000)[:, :2] > [0.8, -0.3])
    cuts, both = stats.norm.ppf(X.mean(axis=0)), X.all(axis=1).mean()
    rho = optimize.brentq(
        lambda r: stats.multivariate_normal.cdf(cuts, cov=[[1, r], [r, 1]]) - both, -0.95, 0.95
    )
    assert fitted(X).covariance_[0, 0, 1] == pytest.approx(rho, abs=2e-3)


def test_vertices_with_other_prevalences_keep_their_own_correlations():
    other = np.array([[1, -0.4], [-0.4, 1]])
    Z = np.vstack([normal(20_000)[:, :2], normal(20_000, other, 1) + 1.2])
    model = StratifiedCovariance(copula=True, coupling=None)
    model.fit(1.0 * (Z > 1), strata=np.repeat([0, 1], 20_000))
    np.testing.assert_allclose(model.covariance_, [TRUTH[:2, :2], other], atol=0.03)
    np.testing.assert_allclose(model.mean_[1] - model.mean_[0], 1.2, atol=0.04)


def test_vertices_of_a_few_rows_or_none_borrow():
    X, strata = mixed(normal(3000)), np.arange(3000) % 1000
    model = StratifiedCovariance(graphs.path(1001), copula=True, strength=1e7).fit(X, strata=strata)
    assert np.abs(model.covariance_ - fitted(X).covariance_).max() < 0.05


def test_the_likelihood_of_cells_is_a_distribution_near_the_exact_one():
    X = np.digitize(normal(2000)[:, :3], [-0.3, 0.9]) * 1.0
    model, cells = fitted(X), np.array(list(product(range(3), repeat=3)))
    shares = np.array([np.bincount(column) for column in X.T.astype(int)]) / len(X)
    chances = np.exp(model.score_samples(cells)) * shares[range(3), cells].prod(axis=1)
    edges = stats.norm.ppf(np.c_[np.zeros(3), shares.cumsum(axis=1)].clip(1e-12, 1 - 1e-12))
    law = stats.multivariate_normal(model.mean_[0], model.covariance_[0])
    exact = [
        law.cdf(edges[range(3), cell + 1], lower_limit=edges[range(3), cell]) for cell in cells
    ]
    assert chances.sum() == pytest.approx(1)
    np.testing.assert_allclose(chances, exact, atol=3e-3)


def test_the_likelihood_without_ties_is_the_copulas_density():
    model = fitted(X := np.exp(normal(20_000)))
    expected = -np.linalg.slogdet(TRUTH)[1] / 2
    assert model.score(X) == pytest.approx(expected, abs=0.02)


def test_it_imputes_and_draws_in_the_datas_own_values():
    X = mixed(normal(3000))
    model, holes = fitted(X), X.copy()
    holes[::2, 1] = holes[1::2, 2] = np.nan
    filled = model.impute(holes)
    np.testing.assert_array_equal(filled[~np.isnan(holes)], X[~np.isnan(holes)])
    medians = [np.median(X[X[:, 0] == symptom, 1]) for symptom in (0, 1)]
    assert model.impute(np.c_[[0, 1], np.full((2, 3), np.nan)])[:, 1].tolist() == medians
    assert stats.spearmanr(filled[1::2, 2], X[1::2, 2]).statistic > 0.25
    draws = model.sample(20_000, random_state=0)
    assert np.isin(draws, X).all()
    np.testing.assert_allclose(stats.spearmanr(draws)[0], stats.spearmanr(X)[0], atol=0.04)


def survey():
    X = mixed(normal(200))
    frame = pd.DataFrame(X, columns=list("abcd"), index=np.arange(200)[::-1])
    frame["a"] = pd.Categorical(X[:, 0].astype(int), [0, 1], ordered=True)
    frame["b"] = pd.Categorical.from_codes(X[:, 1].astype(int), WORDS, ordered=True)
    frame.loc[frame.index[:9], "b"] = X[:9, 1] = np.nan
    return X, frame.assign(site=pd.Categorical(["x", "y"] * 100, ordered=True))


@pytest.mark.parametrize("missing", ["drop", "model"])
@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_ordered_categoricals_are_read_in_their_order(library, missing):
    X, frame = survey()
    table = frame if library == "pandas" else pa.Table.from_pandas(frame, preserve_index=False)
    if library == "polars":
        table = pl.from_pandas(frame.astype({"a": int, "b": object})).cast({"b": pl.Enum(WORDS)})
    model = fitted(table, by="site", missing=missing)
    expected = StratifiedCovariance(copula=True, missing=missing).fit(X, strata=frame.site)
    np.testing.assert_allclose(model.precision_, expected.precision_)
    assert model.categories_ == {"b": WORDS}


@pytest.mark.filterwarnings("ignore:the best alpha")
def test_new_rows_are_matched_by_word_also_after_saving(tmp_path):
    _, frame = survey()
    tuned = stratgm.Tuned(
        StratifiedCovariance(by="site", copula=True, missing="model"),
        cv=2,
        params={"alpha": [1.0, 0.05, 0.0]},
    )
    model = tuned.fit(frame).best_estimator_
    assert model.alpha < 1
    stratgm.save(model, tmp_path / "model")
    loaded, expected = stratgm.load(tmp_path / "model"), model.score_samples(frame)
    for words in (frame.b.astype("string"), frame.b.cat.reorder_categories(WORDS[::-1])):
        np.testing.assert_array_equal(loaded.score_samples(frame.assign(b=words)), expected)
    with pytest.raises(ValueError, match="has 'always', which is none of its categories"):
        loaded.score(frame.assign(b="always"))


def test_words_in_parquet_are_refused_for_a_fit_but_can_be_scored(tmp_path):
    frame, path = survey()[1].dropna(), tmp_path / "survey.parquet"
    frame.to_parquet(path)
    with pytest.raises(ValueError, match="column 'b' .* Parquet files .* load them into a data"):
        fitted(path, by="site")
    model = fitted(pd.read_parquet(path), by="site")
    assert model.categories_["b"] == list(WORDS)
    assert model.score(path) == pytest.approx(model.score(frame))


def test_what_makes_no_sense_is_refused():
    X, frame = survey()
    with pytest.raises(ValueError, match="column 'b' of X holds labels in no known order"):
        fitted(frame.assign(b=frame.b.cat.as_unordered()), by="site")
    with pytest.raises(ValueError, match="numbers that do not increase"):
        fitted(frame.assign(a=frame.a.cat.reorder_categories([1, 0])), by="site")
    with pytest.raises(ValueError, match="df has no tails"):
        fitted(X[9:], df=4)
    with pytest.raises(ValueError, match="column 0 of X is constant"):
        fitted(X[9:] * [0, 1, 1, 1])
    with pytest.raises(ValueError, match="needs fit"):
        StratifiedCovariance(copula=True).fit_covariances(TRUTH, 100)
    with pytest.raises(ValueError, match="conditional does not apply"):
        fitted(X[9:]).conditional(X[9:], observed=[0])
    X[:100, 0] = X[100:, 1] = np.nan
    with pytest.raises(ValueError, match="no row has both 0 and 1"):
        fitted(X, missing="model")
