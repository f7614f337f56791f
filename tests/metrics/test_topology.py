"""Topology metrics against scikit-learn's."""

import numpy as np
import pytest
from sklearn import metrics as peer

from stratgm import StratifiedGranger, datasets, metrics

RNG = np.random.default_rng(0)
TRUE = RNG.random((2, 7, 7)) < 0.3
SIZES = TRUE + 2 * RNG.random((2, 7, 7))
OFF = ~np.eye(7, dtype=bool)


@pytest.mark.parametrize("directed", [True, False])
def test_scores(directed):
    true, found, counted = TRUE, SIZES > 1.5, OFF
    if not directed:
        true, found, counted = true | true.mT, found | found.mT, np.triu(OFF)
    scores = metrics.topology_scores(true, found * SIZES if directed else found)
    assert scores == metrics.topology_scores(TRUE, SIZES > 1.5, directed=directed)
    pair = true[:, counted].ravel(), found[:, counted].ravel()
    assert scores.false_positives == peer.confusion_matrix(*pair)[0, 1]
    assert scores.true_positive_rate == pytest.approx(peer.recall_score(*pair))
    assert scores.precision == pytest.approx(peer.precision_score(*pair))
    assert scores.f1 == pytest.approx(peer.f1_score(*pair))
    assert scores.error == pytest.approx(1 - peer.accuracy_score(*pair))
    assert scores.matthews == pytest.approx(peer.matthews_corrcoef(*pair))


def test_the_area_over_all_thresholds():
    curve = metrics.roc_curve(TRUE, (cut < SIZES for cut in SIZES.ravel()))
    assert curve.area == pytest.approx(
        peer.roc_auc_score(TRUE[:, OFF].ravel(), SIZES[:, OFF].ravel())
    )


def test_a_path_starts_empty_and_matches_single_fits():
    truth = datasets.make_granger(5, random_state=0)
    X, strata = truth.sample(80, random_state=0)
    model = StratifiedGranger(lags=2, strength=0.03, tol=1e-9)
    curve = metrics.roc_path(truth, model, X, strata=strata)
    assert not hasattr(model, "coef_")
    assert curve.true_positive_rate[0] == curve.false_positive_rate[0] == 0
    single = metrics.topology_scores(
        truth, model.set_params(alpha=curve.alphas[12]).fit(X, strata=strata)
    )
    assert curve.false_positive_rate[12] == single.false_positive_rate > 0
    assert curve.true_positive_rate[12] == single.true_positive_rate


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"estimate has shape \(2, 6, 6\)"):
        metrics.topology_scores(TRUE, TRUE[:, 1:, 1:])
    with pytest.raises(ValueError, match="both links and absent links"):
        metrics.roc_curve(np.eye(7), [TRUE])
    assert np.isnan(metrics.topology_scores(TRUE, 0 * TRUE).precision)
