"""Our threads, and those of BLAS."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import zoo
from threadpoolctl import threadpool_info, threadpool_limits

from stratgm._checks import silenced, warn
from stratgm.distributed._threads import blas_threads, fan_out


def counts():
    return sorted(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.parametrize("for_scipy", [False, True])
def test_only_one_blas_has_threads(for_scipy):
    with blas_threads(2, for_scipy):
        *others, main = counts()
    assert main == 2
    assert set(others) <= {1}


@pytest.mark.parametrize("name", ["covariance", "ar"])
def test_a_fit_leaves_the_limits_as_they_were(name):
    with threadpool_limits(2):
        before = counts()
        zoo.fitted(name, coupling=None, alpha=0.1)
        assert counts() == before


def test_calls_are_dealt_back_and_forth_and_answered_in_order():
    def call(number):
        return number, threading.current_thread() is threading.main_thread()

    with ThreadPoolExecutor(4) as pool:
        answers = fan_out(pool, call, [(number,) for number in range(5)], 2)
    assert answers == list(enumerate([True, False, False, True, True]))


def test_limits_that_end_out_of_turn_restore_the_first():
    with threadpool_limits(2):
        before, first, second = counts(), blas_threads(1), blas_threads(1)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert set(counts()) == {1}
        second.__exit__(None, None, None)
        assert counts() == before


def test_silence_holds_for_a_fits_own_threads_and_no_other(recwarn):
    with silenced(), ThreadPoolExecutor(1) as pool:
        fan_out(pool, warn, [("ours",), ("ours too",)])
        pool.submit(warn, "another's").result()
    assert [str(warning.message) for warning in recwarn] == ["another's"]
