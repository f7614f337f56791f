"""A test of a user's penalty."""

from typing import Any

import numpy as np

from stratgm._checks import positive, whole_number
from stratgm._probing import STEPS, agree, call, check_convex, find_violation, show, through_pickle
from stratgm._typing import Array
from stratgm.penalties._base import Penalty

ROWS = 23


def check_penalty(
    penalty: Penalty, n_columns: int, *, scale: float = 1.0, random_state: Any = 0
) -> None:
    """Raise a ValueError that says what is wrong with a penalty, if its probes find anything.

    It tests shapes, convexity, the prox against `Penalty.value`, that rows do not affect each
    other, and that the penalty can be sent to Ray.

    Parameters
    ----------
    penalty : Penalty
    n_columns : int
        The number of columns of the parameter.
    scale : float, default 1
        The size of the parameters to probe with.
    random_state : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> from stratgm.penalties import Simplex
    >>> check_penalty(Simplex(), 4)
    """
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be an instance of Penalty, not {penalty!r}")
    name, rng = type(penalty).__name__, np.random.default_rng(random_state)
    shape = ROWS + (n_columns == ROWS), whole_number("n_columns", n_columns)
    scales = np.full(n_columns, positive("scale", scale))

    def value(theta: Array) -> Array:
        values = call(penalty, "value", shape[:1], theta)
        if (bad := np.isnan(values) | (values == -np.inf)).any():
            raise ValueError(
                f"{name}.value is {values[bad.argmax()]} at {show(theta[bad.argmax()])}; "
                "return inf outside the domain"
            )
        return values

    def fault(v: Array, step: float, x: Array, what: str) -> ValueError:
        return ValueError(
            f"{name}.prox is wrong: for v = {show(v)} and step = {step:.6g} it returns {show(x)}, "
            + what
        )

    cases = []
    for size in STEPS:
        v = scale * rng.normal(size=shape) * np.geomspace(0.1, 10, shape[0])[:, None]
        v[shape[0] // 2] = 0.0  # where norms divide by zero
        step = size * rng.uniform(0.5, 1.5, shape[0])
        x = call(penalty, "prox", shape, v, step).copy()
        if not (finite := np.isfinite(x).all(axis=1)).all():
            k = finite.argmin()
            raise fault(v[k], step[k], x[k], "which is not finite")
        if not (inside := np.isfinite(value(x))).all():
            k = inside.argmin()
            raise fault(v[k], step[k], x[k], "where value is infinite. Allow for rounding in value")
        cases.append((v, step, x))

    _check_rows(through_pickle(penalty), *cases[1], value(cases[1][2]))
    points = [rng.permutation(x) for _, _, x in cases for _ in range(2)]
    check_convex(name, value, points, np.ones(shape[0], bool))
    for v, step, x in cases:
        doubt = 1e-10 * (np.abs(v) + scale)
        if found := find_violation(value, x, v - x, step, [*points, v], scales, rng, doubt):
            what = "which does not minimise step * value(x) + |x - v|^2 / 2: it falls towards "
            raise fault(v[found.row], step[found.row], x[found.row], what + show(found.point))


def _check_rows(copy: Penalty, v: Array, step: Array, x: Array, values: Array) -> None:
    for rows in (slice(0, 1), slice(3, 10)):
        for method, whole, arguments in (("prox", x, (v, step)), ("value", values, (x,))):
            part = call(copy, method, whole[rows].shape, *(a[rows] for a in arguments))
            if not agree(part, whole[rows]):
                raise ValueError(
                    f"{type(copy).__name__}.{method} gives other results for some rows alone, as "
                    "a worker has them; treat each row on its own, with axis=1 in every sum"
                )
