"""Path models of rows with gaps, beyond what lavaan's values cover."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stratgm
from stratgm import IdentificationWarning, StratifiedSEM

pytestmark = pytest.mark.filterwarnings("error")

PATHS = "m ~ x; y ~ m"


def chain(size=400, share=0.2):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(size, 3)), columns=list("xmy"))
    frame["m"] += 1 + 0.8 * frame.x
    frame["y"] -= 0.5 * frame.m
    return frame.mask(rng.random(frame.shape) < share).assign(site=np.arange(size) % 2)


def model(**options):
    return StratifiedSEM(**{"paths": PATHS, "by": "site", "missing": "model"} | options)


def test_rows_with_gaps_are_scored_conditioned_and_imputed():
    frame = chain()
    fit = model(refit=True, coupling=None, center="stratum").fit(frame)
    assert fit.score(frame) * len(frame) == pytest.approx(fit.summary().log_likelihood)
    X, scores, filled = frame.to_numpy()[:, :3], fit.score_samples(frame), fit.impute(frame)
    covariances = fit.conditional(frame)[1]
    for r in np.flatnonzero(np.isnan(X).sum(axis=1) == 1)[:10]:
        o, mean, C = ~np.isnan(X[r]), fit.mean_[r % 2], fit.covariance_[r % 2]
        slopes = C[:, o] @ np.linalg.inv(C[o][:, o])
        assert scores[r] == pytest.approx(
            stats.multivariate_normal.logpdf(X[r, o], mean[o], C[o][:, o])
        )
        np.testing.assert_allclose(filled[r], mean + slopes @ (X[r] - mean)[o])
        np.testing.assert_allclose(covariances[r], C - slopes @ C[o], atol=1e-10)


def test_gaps_that_depend_on_the_outcome_bias_dropping_and_not_the_model():
    frame = chain(6000, 0).assign(site=0)
    frame.loc[frame.y > -0.5, "m"] = np.nan
    dropped, modelled = (model(missing=how).fit(frame).coef_[0, 2, 1] for how in ("drop", "model"))
    assert abs(dropped + 0.5) > 0.2
    assert modelled == pytest.approx(-0.5, abs=0.04)


def test_a_group_that_never_measures_a_variable_needs_the_others():
    frame = chain(2000, 0)
    frame.loc[frame.site == 1, "m"] = np.nan
    fit = model().fit(frame)
    np.testing.assert_allclose(fit.coef_[1, [1, 2], [0, 1]], [0.8, -0.5], atol=0.08)
    with pytest.warns(IdentificationWarning, match="never observed"):
        assert not fit.summary().identified
    with pytest.raises(ValueError, match="column 'm' has no value at vertex 1"):
        model(coupling=None).fit(frame)


def test_a_singular_limit_is_refused_until_epsilon_is_set():
    frame = chain()
    frame["y"] = (2 * frame.m).where(frame.y.notna())
    with pytest.raises(ValueError, match="Set epsilon above 0"):
        model().fit(frame)
    assert model(epsilon=0.01).fit(frame).converged_


def test_a_saved_model_and_parquet_give_the_same_summary(tmp_path):
    frame = chain()
    fit = model().fit(frame)
    stratgm.save(fit, tmp_path / "model")
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=64)
    for other in stratgm.load(tmp_path / "model"), model().fit(tmp_path / "rows.parquet"):
        pd.testing.assert_frame_equal(other.summary().parameters, fit.summary().parameters)


@pytest.mark.parametrize("how", [{"criterion": "bic"}, {"cv": 2}])
def test_tuning_keeps_the_true_paths(how):
    ordered = model(paths=None, zeros=~np.tri(3, dtype=bool), refit=True)
    tuned = stratgm.Tuned(ordered, {"alpha": [20.0, 0.5, 0.0]}, **how).fit(chain(1500))
    found, true = set(tuned.best_estimator_.network(0).edges), {("x", "m"), ("m", "y")}
    assert found >= true if "cv" in how else found == true  # held-out likelihood keeps spare paths
