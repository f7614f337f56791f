"""Metadata reaches a search as it reaches scikit-learn's own."""

import numpy as np
import pytest
import sklearn
import zoo
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from stratgm import Tuned

pytestmark = pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")

GRID = {"strength": [0.1, 1.0]}


@pytest.fixture(autouse=True)
def _routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("alias", [True, "site"])
def test_the_requests_of_the_estimator_and_the_splitter_are_enough(alias):
    model, X, y, strata = zoo.problem("logistic")
    tuned, groups = Tuned(model, GRID, cv=GroupKFold(2)), np.arange(len(X)) % 5
    expected = clone(tuned).fit(X, y, strata=strata, groups=groups)
    for method in ("fit", "predict", "predict_proba", "score"):
        getattr(model, f"set_{method}_request")(strata=alias)
    given = {"strata" if alias is True else alias: strata}
    pipeline = make_pipeline(FunctionTransformer(), tuned).fit(X, y, groups=groups, **given)
    np.testing.assert_allclose(
        pipeline.predict_proba(X, **given), expected.predict_proba(X, strata=strata)
    )
    assert clone(tuned).fit(X, y, groups=groups, **given).best_score_ == expected.best_score_


def test_a_search_takes_requests_for_what_a_time_series_needs():
    model, X, _, strata = zoo.problem("granger")
    series, cv = np.arange(len(X)) // 20, KFold(2)
    model.set_params(strength=1.0, fuse_diagonal=True)
    tuned = Tuned(model, {"alpha": [0.05]}, cv=2)
    for estimator in (tuned, plain := clone(model)):
        estimator.set_fit_request(strata=True, series=True)
        estimator.set_score_request(strata=True, series=True)
    given = {"strata": strata, "series": series}
    scores = [
        cross_val_score(m, X, cv=cv, params=given, error_score="raise") for m in (tuned, plain)
    ]
    np.testing.assert_allclose(*scores)
