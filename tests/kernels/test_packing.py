import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stratgm.kernels._packing import Packing


def test_the_order_of_the_columns():
    matrix = np.array([[1, 4 + 5j, 6 + 7j], [4 - 5j, 2, 8 + 9j], [6 - 7j, 8 - 9j, 3]])
    packing = Packing(3, is_complex=True)
    assert_allclose(packing.pack(matrix), np.r_[1:4, np.sqrt(2) * np.r_[4:10]])
    assert packing.rows.tolist() == [0, 1, 2, 0, 0, 0, 0, 1, 1]
    assert packing.cols.tolist() == [0, 1, 2, 1, 1, 2, 2, 2, 2]
    assert_allclose(Packing(3).pack(matrix.real), np.r_[1:4, np.sqrt(2) * np.r_[4, 6, 8]])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7, 65])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_packing_is_an_isometry_that_keeps_symmetry_and_zeros(batch, n, is_complex):
    packing = pickle.loads(pickle.dumps(Packing(n, is_complex)))
    packed = np.random.default_rng(0).standard_normal((*batch, packing.size))
    packed[..., (packing.rows == 0) & (packing.cols == n - 1)] = 0
    matrices = packing.unpack(packed)
    assert matrices.shape == (*batch, n, n)
    assert_array_equal(matrices, matrices.conj().swapaxes(-1, -2))
    assert not matrices[..., 0, -1].any()
    assert_allclose(np.linalg.norm(matrices, axis=(-1, -2)), np.linalg.norm(packed, axis=-1))
    assert_allclose(packing.pack(matrices), packed, rtol=1e-15)
    assert_allclose(packing.unpack(packed, single=True), matrices, rtol=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_integer_and_strided_matrices_are_accepted(is_complex):
    packing = Packing(2, is_complex)
    matrix = np.array([[2**40 + 1, 0, 3], [3, 0, 4]])[:, ::2]
    assert_allclose(packing.unpack(packing.pack(matrix)), matrix, rtol=1e-15)


@pytest.mark.parametrize("is_complex", [False, True])
def test_large_matrices_have_the_same_order(is_complex):
    packing, (a, b) = Packing(70, is_complex), np.random.default_rng(0).normal(size=(2, 70, 70))
    matrix = a + a.T + (1j * (b - b.T) if is_complex else 0)
    upper = matrix[np.triu_indices(70, 1)]
    packed = packing.pack(np.asfortranarray(matrix))
    assert_allclose(packed, np.r_[matrix.diagonal().real, np.sqrt(2) * upper.view(float)])
    assert_array_equal(matrix[packing.rows, packing.cols][70 :: 1 + is_complex], upper)


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"matrices must have shape \(\.\.\., 3, 3\)"):
        Packing(3).pack(np.eye(4))
    with pytest.raises(ValueError, match=r"packed must have shape \(\.\.\., 6\)"):
        Packing(3).unpack(np.ones(9))
