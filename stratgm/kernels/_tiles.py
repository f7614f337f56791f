"""Moving and multiplying tiles of small matrices. Entry (i, j) of a tile is at i * n + j."""

import math

from numpy.typing import NDArray

from stratgm.kernels._jit import subroutine
from stratgm.kernels._lanes import add_inner, conj, gather, load, real, scatter, store, zero

_ROOT_TWO = math.sqrt(2.0)
_ROOT_HALF = math.sqrt(0.5)


@subroutine
def read_tile(packed: NDArray, rows: tuple, n: int, tile: NDArray) -> None:
    """Unpack the given rows into both triangles of the tile."""
    column = n
    for i in range(n):
        store(tile, i * n + i, gather(packed, rows, i, 0.0))
        for j in range(i + 1, n):
            entry = gather(packed, rows, column, zero(tile)) * _ROOT_HALF
            store(tile, i * n + j, entry)
            store(tile, j * n + i, conj(entry))
            column += tile.ndim - 1


@subroutine
def write_conjugate(tile: NDArray, n: int, packed: NDArray, rows: tuple) -> None:
    """Pack the conjugate of the tile's upper triangle into the given rows."""
    column = n
    for i in range(n):
        scatter(packed, rows, i, real(load(tile, i * n + i)))
        for j in range(i + 1, n):
            scatter(packed, rows, column, conj(load(tile, i * n + j)) * _ROOT_TWO)
            column += tile.ndim - 1


@subroutine
def multiply(
    left: NDArray,
    left_strides: tuple[int, int],
    right: NDArray,
    right_strides: tuple[int, int],
    n: int,
    upper_only: bool,
    out: NDArray,
) -> None:
    """Set out = left right^H, reading each factor with its (row, column) strides.

    Blocks of 3 x 3 sums stay in registers. A block that overhangs repeats the last row or column.
    """
    left_row, left_column = left_strides
    right_row, right_column = right_strides
    for i0 in range(0, n, 3):
        i1 = i0 + (i0 + 1 < n)
        i2 = i1 + (i1 + 1 < n)
        for j0 in range(i0 * upper_only, n, 3):
            j1 = j0 + (j0 + 1 < n)
            j2 = j1 + (j1 + 1 < n)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zero(out)
            for k in range(n):
                b0 = load(right, j0 * right_row + k * right_column)
                b1 = load(right, j1 * right_row + k * right_column)
                b2 = load(right, j2 * right_row + k * right_column)
                a = load(left, i0 * left_row + k * left_column)
                s00 = add_inner(s00, a, b0)
                s01 = add_inner(s01, a, b1)
                s02 = add_inner(s02, a, b2)
                a = load(left, i1 * left_row + k * left_column)
                s10 = add_inner(s10, a, b0)
                s11 = add_inner(s11, a, b1)
                s12 = add_inner(s12, a, b2)
                a = load(left, i2 * left_row + k * left_column)
                s20 = add_inner(s20, a, b0)
                s21 = add_inner(s21, a, b1)
                s22 = add_inner(s22, a, b2)
            store(out, i0 * n + j0, s00)
            store(out, i0 * n + j1, s01)
            store(out, i0 * n + j2, s02)
            store(out, i1 * n + j0, s10)
            store(out, i1 * n + j1, s11)
            store(out, i1 * n + j2, s12)
            store(out, i2 * n + j0, s20)
            store(out, i2 * n + j1, s21)
            store(out, i2 * n + j2, s22)
