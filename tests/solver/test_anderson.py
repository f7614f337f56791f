import numpy as np
import pytest

from stratgm.kernels import _mixing
from stratgm.solver._anderson import Anderson, History, Products


def step(anderson, history, residual):
    residual = (np.asarray(residual) / history.unit).astype(np.float32)
    history.advance(*anderson.next_step(Products(history.record(residual, *anderson.position()))))


@pytest.mark.parametrize("unit", [1.0, 2.0**-200, 2.0**200])
def test_steps_equal_textbook_anderson(unit):
    rng, size, memory = np.random.default_rng(0), 2500, 3
    rates, target = rng.uniform(0.05, 1, size), unit * rng.normal(size=size)
    anderson, history = Anderson(memory, 1.5), History(size, memory)
    history.unit, plain, residuals = unit, [], []
    for _ in range(8):
        residuals.append(rates * (target - history.state))
        plain.append(history.state + 1.5 * residuals[-1])
        dg, df = (np.diff(a[-memory - 1 :], axis=0).T for a in (plain, residuals))
        expected = plain[-1] - dg @ np.linalg.lstsq(df, residuals[-1])[0]
        step(anderson, history, residuals[-1])
        np.testing.assert_allclose(history.state, expected, atol=1e-5 * unit)


def test_a_step_that_raises_the_residual_is_undone():
    anderson, history = Anderson(3, 1.0), History(2, 3)
    step(anderson, history, [1.0, 0.0])
    step(anderson, history, [0.5, 0.25])
    assert not np.allclose(history.state, [1.5, 0.25])
    step(anderson, history, [30.0, 0.0])
    np.testing.assert_allclose(history.state, [1.5, 0.25], atol=1e-5)


def test_elementwise_kernels_match_numpy():
    rng = np.random.default_rng(1)
    p, u, z = rng.normal(size=(3, 4, 5))
    rows, columns = rng.random(4), rng.random(5)
    root, out = np.outer(rows, columns), z.copy()
    np.testing.assert_allclose(_mixing.rescale(p, rows, columns), root * p)
    _mixing.add_reflection(out, p, u, rows, columns)
    np.testing.assert_allclose(out, z + root**2 * (2 * p - u / root))
    stepped = _mixing.balanced_step(p, rows, z, columns)
    np.testing.assert_allclose(stepped, p * columns - rows[:, None] * z / columns)
    np.testing.assert_allclose(_mixing.disagreement(z, p, rows, columns), root * (z - p), 1e-7)
    before = out.copy()
    _mixing.add_rescaled(out, p, rows, columns)
    np.testing.assert_allclose(out, before + root * p)
    product = _mixing.dual_product(p, u, rows, columns, z)
    np.testing.assert_allclose(product, np.vdot(u - root * p, z))
    anchors = np.ones((2, 4, 5), np.float32)
    expected = np.square([root * p - 1, u - root * p - 1, u]).sum(axis=2)
    np.testing.assert_allclose(_mixing.movement(p, u, rows, columns, anchors), expected)
    np.testing.assert_allclose(anchors, [root * p, u - root * p], rtol=1e-6)
