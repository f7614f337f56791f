import numpy as np
import pytest
from scipy import sparse

from stratgm.kernels import _glasso, _logdet
from stratgm.kernels._class_prox import ClassTerms, class_prox_numpy, cut_weights, prox_links
from stratgm.kernels._jit import read_only
from stratgm.kernels._packing import Packing
from stratgm.kernels._sparse_inverse import SparseInverse

CUTS = cut_weights(4, np.array([[0, 1], [1, 2], [0, 2], [2, 3]]), np.array([0.2, 0.5, 0.1, 0.3]))
TERMS = {
    "ridge": ClassTerms(0.5),
    "group": ClassTerms(0.1, group=0.7),
    "fused": ClassTerms(0.1, cuts=CUTS),
    "fused diagonal": ClassTerms(cuts=CUTS, fuses_diagonal=True),
    "laplacian": ClassTerms(adjacency=0.3 * (1 - np.eye(4))),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_class_prox_equals_its_twin(name):
    rng = np.random.default_rng(0)
    links, is_diagonal = rng.uniform(0.1, 1.5, size=(40, 4, 4)), np.arange(40) % 4 == 0
    links[:, :, 0], links[:, :, 2] = rng.normal(size=(40, 4)), links[:, :, 2] / 3
    prox_links(links, is_diagonal, TERMS[name])
    for link, diagonal in zip(links, is_diagonal, strict=True):
        expected = class_prox_numpy(*link.T[:3], TERMS[name], diagonal)
        np.testing.assert_allclose(link[:, 3], expected, atol=1e-9)


@pytest.mark.parametrize(("count", "n", "terms"), [(1, 19, None), (2, 4, ClassTerms(group=0.1))])
def test_a_sweep_equals_its_twin(count, n, terms):
    X = np.random.default_rng(0).normal(size=(count, 40, n))
    S, thresholds = X.mT @ X / 40, np.full((count, n, n), 0.15 / count**2)
    weights, W, expected = 1 + np.arange(count) / 2, S.copy(), S.copy()
    rows = _glasso.update_rows_numpy(
        expected, range(n), S, thresholds, weights, terms or ClassTerms()
    )
    old, new = (
        _glasso.Rows(np.zeros(n + 1, np.intp), np.empty(n * n, np.intp), np.empty((count, n * n)))
        for _ in range(2)
    )
    diagonal, space = np.ones((count, n)), _glasso.workspace(count, n)
    panel = 0, S, thresholds, weights, terms, old, new
    _glasso.update_rows(W, diagonal, *panel, 1e-22, 1.0, np.inf, *space)
    np.testing.assert_allclose(W, expected, atol=1e-8)
    for k, used in enumerate([new.starts[-1]] * count):
        links = sparse.csr_array((new.values[k, :used], new.columns[:used], new.starts), (n, n))
        assert used > 0
        np.testing.assert_allclose(links + np.diag(diagonal[k]), rows[k], atol=1e-8)


@pytest.mark.parametrize("with_left", [True, False])
def test_a_panel_of_several_strips_equals_the_unpacked_matrix(with_left):
    packing, panel, start = Packing(70), np.empty((2, 21, 70)), 0 if with_left else 37
    packed = np.random.default_rng(0).normal(size=(2, packing.size))
    _glasso.unpack_panel(read_only(packed), 37, panel, with_left)
    np.testing.assert_allclose(panel[:, :, start:], packing.unpack(packed)[:, 37:58, start:])


def test_panels_and_sparse_forms_equal_the_unpacked_matrix():
    packing, rng = Packing(9), np.random.default_rng(0)
    packed = rng.normal(size=(2, packing.size)) * (rng.random((2, packing.size)) < 0.6)
    panel, again = np.empty((2, 4, 9)), np.zeros(packing.size)
    _glasso.unpack_panel(read_only(packed), 3, panel, True)
    np.testing.assert_allclose(panel, packing.unpack(packed)[:, 3:7], rtol=1e-15)
    matrix = packing.to_sparse(packed[0])
    np.testing.assert_array_equal(matrix.toarray(), packing.unpack(packed[0]))
    packing.from_sparse(matrix, again)
    np.testing.assert_allclose(again, packed[0], rtol=1e-15)


@pytest.mark.parametrize("kind", ["random", "cliques", "diagonal"])
def test_the_sparse_inverse_equals_numpy(kind):
    rng, packing = np.random.default_rng(0), Packing(840)
    pattern = {
        "random": rng.random((840, 840)) < 0.002,
        "cliques": np.arange(840)[:, None] % 70 == np.arange(840) % 70,
        "diagonal": 0.0,
    }[kind]
    links = np.triu(pattern * rng.normal(size=(840, 840)), 1)
    links = links + links.T
    matrix = links + np.diag(0.5 + np.abs(links).sum(axis=1))
    expected, packed = np.linalg.inv(matrix), packing.pack(matrix[None])
    np.testing.assert_allclose(
        _logdet.inverse(packing, packed)[0], packing.pack(expected), atol=1e-12
    )
    assert _logdet.log_det(packing, packed)[0] == pytest.approx(np.linalg.slogdet(matrix)[1])
    at_once = SparseInverse(sparse.csr_array(matrix), at_once=True)
    np.testing.assert_allclose(at_once.rows(5, 50), expected[5:50], atol=1e-12)
    packed[0, :840] -= 1.001 * np.linalg.eigvalsh(matrix)[0]
    assert _logdet.log_det(packing, packed)[0] == -np.inf
    assert np.isnan(_logdet.inverse(packing, packed)).all()
