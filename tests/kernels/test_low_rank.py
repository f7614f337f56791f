"""The warm-started projection on the semidefinite cone, against a whole decomposition."""

import numpy as np
import pytest

from stratgm.kernels._low_rank import PositivePart
from stratgm.kernels._packing import Packing


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("accuracy", [1e-2, 2e-5, 1e-9])
@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_it_keeps_its_accuracy_while_the_matrix_moves(is_complex, accuracy, scale):
    rng, n = np.random.default_rng(0), 60
    packing, spectrum = Packing(n, is_complex), np.r_[20, np.linspace(0.15, -1, n - 1)]
    project = PositivePart(packing)
    A = packing.pack(np.diag(spectrum))
    for step in range(8):
        A += 0.3 ** (step + 4) * rng.normal(size=A.shape)
        A[n - 1] += 2.0 * (step == 5)  # a positive direction that the last basis lacks
        values, vectors = np.linalg.eigh(packing.unpack(A))
        exact = packing.pack(vectors * np.maximum(values, 0) @ vectors.conj().T)
        error = accuracy * np.linalg.norm(A)
        found = project(scale * A[None], np.array([scale * error]))[0] / scale
        assert np.linalg.norm(found - exact) <= error
