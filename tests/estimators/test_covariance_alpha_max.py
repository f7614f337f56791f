"""The least alpha that empties a covariance model, against a closed form and tight fits."""

import numpy as np
import pytest
import zoo

from stratgm import StratifiedCovariance, graphs


def test_for_one_vertex_it_is_the_largest_correlation():
    X = zoo.data()[0]
    largest = np.abs(np.corrcoef(X.T) - np.eye(4)).max()
    assert StratifiedCovariance().alpha_max(X) == pytest.approx(largest)


@pytest.mark.parametrize("coupling", [None, "laplacian", "fused", "network", "group"])
@pytest.mark.parametrize("options", [{}, {"trace": 0.1, "ridge": 0.2}])
def test_it_is_where_the_last_link_goes(coupling, options):
    X, strata, _ = zoo.data()
    graph = graphs.path(zoo.LABELS)
    model = StratifiedCovariance(graph, coupling=coupling, strength=0.15, **options)
    top = model.alpha_max(X, strata=strata)
    assert not model.set_params(alpha=top).fit(X, strata=strata).topology().any()
    assert model.set_params(alpha=0.995 * top, tol=1e-10).fit(X, strata=strata).topology().any()
