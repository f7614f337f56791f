"""Kernels from the quick pipeline mean what they mean in Python."""

import gc
import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stratgm.kernels import _jit

pytestmark = pytest.mark.skipif(not _jit.COMPILING, reason="nothing is compiled")


def compiled(function, **options):
    """As `jit`, without the cache."""
    return numba.njit(**_jit._DEFAULTS, **options)(function)


def subscripts(a, small, i, j):
    a[i, j, -1] = 7
    a[-1][j][i] += a[0, np.uintp(1), small[0]]
    a[i, j][small[1]] = a[j, i, 0] ** 2
    a[1, 1:, 0][j] = len(a[i]) + a[i].size + a[i, j].shape[0] + a[i].strides[0]
    return a[i], a[j, i]


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
@pytest.mark.parametrize("step", [1, 2])
def test_subscripts_count_from_either_end_and_give_views(dtype, step):
    kernel, small = compiled(subscripts), np.array([-2, 3], np.int8)
    for i, j in [(0, 1), (-1, 2), (2, -3), (-3, -1)]:
        ours, python = (
            np.arange(60 * step, dtype=dtype).reshape(3, 4, -1)[..., ::step] for _ in "ab"
        )
        for found, right in zip(
            kernel(ours, small, i, j), subscripts(python, small, i, j), strict=True
        ):
            assert_array_equal(found, right, strict=True)
            assert np.shares_memory(found, ours)
        assert_array_equal(ours, python)


def loops(start, stop, step):
    total, last, before = 0, -99, 0
    for last in range(start, stop):
        for inner in range(last):
            if inner == 3:
                break
            total, before = total + before * inner, total % 7
    for turn in range(start, stop, step):
        total = 3 * total + turn
    return total, last, before


def test_loops_may_be_empty_run_backwards_and_break():
    kernel = compiled(loops)
    for start in range(-3, 7):
        for stop in range(-3, 7):
            for step in (1, 2, -1, -3):
                assert kernel(start, stop, step) == loops(start, stop, step)


def extremes(a, b):
    return min(a, b), max(a, b), max(a, 1), min(a, b, 0.5)


def test_min_and_max_treat_nan_and_ties_as_python_does():
    kernel, values = compiled(extremes), [np.nan, -np.inf, -0.0, 0.0, 2.5]
    for a in values:
        for b in values:
            assert repr(kernel(a, b)) == repr(tuple(map(float, extremes(a, b))))


def allocations(n, m):
    return np.zeros(n), np.zeros((n, 2, m), np.int32), np.zeros((m, n), np.bool_), np.empty((0, m))


def test_allocations_have_numpys_shapes_and_refuse_impossible_ones():
    kernel = compiled(allocations)
    for found, right in zip(kernel(3, 5), allocations(3, 5), strict=True):
        assert_array_equal(found, right, strict=True)
        assert found.flags.c_contiguous
    for shape in [(-1, 2), (2, -1), (2**62, 1)]:
        with pytest.raises(ValueError, match="shape"):
            kernel(*shape)


def branches(given, first, second):
    """Paths on which an array dies at different places, and on some of them twice."""
    kept = np.zeros((2, 10_000))
    for turn in range(3):
        row, own, made = given[turn], kept[1], np.zeros(10_000)
        if first:
            own[0] += 1
            if second:
                own[1] += row[0] + made[0]
        kept[0, turn] = turn
    return kept


@pytest.mark.parametrize("first", [False, True])
def test_arrays_are_freed_exactly_once(first):
    kernel, given = compiled(branches), np.ones((3, 2))
    kernel(given, first, True)
    gc.collect()
    references = sys.getrefcount(given)
    tracemalloc.start()
    try:
        for second in [False, True] * 20:
            assert_array_equal(kernel(given, first, second), branches(given, first, second))
        leaked, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert leaked < 80_000 < peak
    assert sys.getrefcount(given) == references


def test_bounds_are_checked_on_request():
    with pytest.raises(IndexError):
        compiled(lambda a: a[0, 2], boundscheck=True)(np.ones((2, 2)))


@pytest.mark.skipif(not _jit.HAS_PIPELINE, reason="Numba's own pipeline compiles more")
def test_a_kernel_compiles_nothing_but_itself_and_each_subroutine_once():
    scaled = _jit.subroutine(lambda x, factor: max(x, 0.0) * factor)
    kernel = compiled(lambda x: np.zeros(min(2, 3))[0] + scaled(x, 2) + scaled(x, 3) ** 2)
    with numba.core.event.install_recorder("numba:compile") as recorder:
        assert kernel(1.0) == 11
    assert sum(event.is_start for _, event in recorder.buffer) == 2


@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            compiled(lambda x: x.missing)(1.0)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_another_version_of_numba_compiles_without_the_pipeline():
    script = """
import sys, numba
numba.__version__ = "0.99.0"
from stratgm.kernels._jit import jit, subroutine
half = subroutine(lambda x: x / 2)
assert jit(unroll=False)(lambda x: max(half(x), 1))(6) == 3
assert "stratgm.kernels._pipeline" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
