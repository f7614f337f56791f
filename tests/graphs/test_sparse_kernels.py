import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from stratgm import graphs
from stratgm.graphs._laplacian._factorization import Factorization
from stratgm.graphs._laplacian._matrix import Pattern, ShiftedLaplacian
from stratgm.kernels import _sparse_factor as factor
from stratgm.kernels import _sparse_iterative as iterative

rng = np.random.default_rng(0)
GRAPH = graphs.Graph(30, rng.integers(0, 30, (90, 2)), rng.uniform(0.1, 5, 90))
ADJACENCY, PATTERN = GRAPH.adjacency().toarray(), Pattern(30, GRAPH.edges)
SHIFTS, (B, X) = rng.uniform(0.1, 1, 30), rng.standard_normal((2, 30, 5))


def test_factor_kernels_match_their_twins():
    analysis = Factorization(PATTERN)
    order, indptr, vertices = analysis.order, analysis.indptr, analysis.vertices
    values, pivots = analysis.factor(GRAPH.weights, SHIFTS)
    shares, expected = factor.eliminate_numpy(ADJACENCY[order][:, order], SHIFTS[order])
    assert analysis.n_entries == np.count_nonzero(shares)
    assert_allclose(sparse.csc_array((values, vertices, indptr), (30, 30)).toarray()[order], shares)
    assert_allclose(pivots, expected)
    x = B.copy()
    factor.substitute(order, indptr, vertices, values, pivots, x, np.empty(5))
    assert_allclose(x[order], factor.substitute_numpy(shares, pivots, B[order]))


def test_iterative_kernels_match_their_twins():
    matrix, x = ShiftedLaplacian(PATTERN, GRAPH.weights, SHIFTS), np.empty_like(X)
    assert_allclose(matrix.multiply(X, x), iterative.multiply_numpy(ADJACENCY, SHIFTS, X))

    groups, coarse = np.arange(30, dtype=np.uint32) % 4, np.zeros((4, 5))
    arrays, rest = (matrix.indptr, matrix.indices, matrix.weights), (matrix.diagonal, groups, B)
    iterative.relax_down(*arrays, *rest, x, coarse, np.empty(5))
    for found, twin in zip((x, coarse), iterative.relax_down_numpy(ADJACENCY, *rest), strict=True):
        assert_allclose(found, twin)

    expected = iterative.relax_up_numpy(ADJACENCY, *rest, x, coarse)
    iterative.relax_up(*arrays, *rest, x, coarse, np.empty(5))
    assert_allclose(x, expected)

    expected = iterative.combine_numpy(B[0], x, B[1], X)
    iterative.combine(B[0], x, B[1], X)
    assert_allclose(x, expected)


def test_postorder_matches_its_twin():
    parent, position = np.array([3, 4, 3, 6, 7, 6, -1, -1]), np.empty(8, np.int64)
    factor.postorder(parent, np.ones(9, np.int64), position)
    assert position.tolist() == factor.postorder_numpy(parent).tolist() == [0, 5, 1, 2, 6, 3, 4, 7]
