"""Steps shared by the routes that replace decompositions by single-precision products."""

import numpy as np
from numpy.typing import NDArray

# Products from twice this size on are formed panel by panel, above the diagonal only.
_PANEL = 96


def hermitian_product(left: NDArray, right: NDArray, out: NDArray) -> None:
    """Set out = left @ right for stacks (B, n, n), given that the product is Hermitian."""
    n = out.shape[-1]
    height = -(-n // max(1, n // _PANEL))
    for start in range(0, n, height):
        stop = start + height
        np.matmul(left[:, start:stop], right[:, :, start:], out=out[:, start:stop, start:])
        if stop < n:
            out[:, stop:, start:stop] = out[:, start:stop, stop:].conj().swapaxes(1, 2)


def diagonals(matrices: NDArray) -> NDArray:
    """Return a writable view of the diagonals: (B, n, n) -> (B, n)."""
    return np.einsum("bii->bi", matrices)


def norms(stack: NDArray) -> NDArray:
    """Return the Frobenius norms of packed or dense matrices, as a (B, 1) column."""
    flat = stack.reshape(len(stack), -1)
    return np.sqrt(np.vecdot(flat, flat).real, dtype=np.float64)[:, None]


def normalise(packed: NDArray) -> NDArray:
    """Scale nonzero rows to norm 1, which single precision can hold. Return the norms, (B, 1)."""
    norm = norms(packed)
    packed *= 1 / np.where(norm > 0, norm, 1.0)
    return norm
