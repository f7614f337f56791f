"""What the checkers of users' losses and penalties share.

Gradients and proxes are tested by one inequality. A vector s is a subgradient of a convex f at x
exactly if ``f(z) >= f(x) + s . (z - x)`` for all z, and x is the prox of v exactly if ``v - x`` is
a subgradient of ``step * f`` at x.
"""

import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from stratgm._typing import Array

Values = Callable[[Array], Array]

STEPS = (0.01, 0.3, 20.0)
MOST_COLUMNS = 24  # that are probed one by one at each point


class Violation(NamedTuple):
    row: int
    point: Array


def call(owner: Any, method: str, shape: tuple[int, ...], *arguments: Any) -> Array:
    """Call a method with read-only arrays, as a worker may, and check the result's shape."""
    name = f"{type(owner).__name__}.{method}"
    frozen = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
    for argument in frozen:
        if isinstance(argument, np.ndarray):
            argument.flags.writeable = False
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(owner, method)(*frozen), dtype=float)
    except Exception as error:
        if "read-only" in str(error):
            raise ValueError(f"{name} writes to its argument; work on a copy") from error
        shapes = ", ".join(str(np.shape(argument)) for argument in arguments)
        raise ValueError(f"{name} raised {error!r} for arguments of shapes {shapes}") from error
    if result.shape != shape:
        raise ValueError(f"{name} returned shape {result.shape}, not {shape}")
    return result


def find_violation(
    value: Values,
    x: Array,
    slope: Array,
    weight: Array,
    others: list[Array],
    scale: Array,
    rng: np.random.Generator,
    doubt: Array | float = 0.0,
) -> Violation | None:
    """A point that shows that ``slope``, give or take ``doubt``, is no subgradient at x.

    The function is ``weight * value``.
    """

    def weighted(values: Array) -> Array:
        return np.where(weight > 0, weight * values, 0.0)

    with np.errstate(all="ignore"):
        here = weighted(value(x))
        typical = np.abs(np.nan_to_num([weighted(value(z)) for z in others], posinf=0.0))
        rounding = 1e-12 * (np.abs(here) + np.median(typical, axis=0))
        rounding += 1e-9 * (np.abs(slope) * (np.abs(x) + scale)).sum(axis=1)
        for z in _points_near(x, others, scale, rng):
            values, terms = value(z), slope * (z - x)
            shortfall = here + terms.sum(axis=1) - weighted(values)
            shortfall -= (doubt * np.abs(z - x)).sum(axis=1)
            bad = (values != np.inf) & (shortfall > rounding + 1e-6 * np.abs(terms).sum(axis=1))
            if bad.any():
                return Violation(int(bad.argmax()), z[bad.argmax()])
    return None


def _points_near(
    x: Array, others: list[Array], scale: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Along single columns, and towards other points, which stays inside any convex domain."""
    columns = np.sort(rng.permutation(x.shape[1])[:MOST_COLUMNS])
    for length in (1e-4, 1e-2, 1.0):
        for j in columns:
            for sign in (1.0, -1.0):
                z = x.copy()
                z[:, j] += sign * length * scale[j]
                yield z
        for other in others:
            yield x + length * (other - x)
        yield x + length * scale * rng.normal(size=x.shape)


def check_convex(name: str, value: Values, points: list[Array], counted: Array) -> None:
    for a, b in zip(points, [*points[1:], points[0]], strict=True):
        ends, middle = np.array([value(a), value(b)]), value((a + b) / 2)
        with np.errstate(invalid="ignore"):
            bad = counted & (middle > ends.mean(axis=0) + 1e-8 * (np.abs(ends).sum(axis=0) + 1e-6))
        if bad.any():
            k = bad.argmax()
            raise ValueError(
                f"{name}.value is not convex: it is {ends[0, k]:.6g} at {show(a[k])} and "
                f"{ends[1, k]:.6g} at {show(b[k])}, but {middle[k]:.6g} halfway. Check its sign"
            )


def through_pickle(thing: Any) -> Any:
    """The copy that a Ray actor would get."""
    try:
        return _round_trip(thing)
    except Exception as error:
        culprits = [f"its attribute {name!r}" for name, a in vars(thing).items() if _fails(a)]
        raise ValueError(
            f"{type(thing).__name__} cannot be pickled, so it cannot run on Ray: "
            f"{' and '.join(culprits) or 'its class'} cannot be sent ({error}). "
            "Hold plain arrays, and open files or locks inside the methods"
        ) from error


def _round_trip(thing: Any) -> Any:
    try:
        return pickle.loads(pickle.dumps(thing))
    except Exception:
        from ray import cloudpickle  # which also sends lambdas and local classes

        return pickle.loads(cloudpickle.dumps(thing))


def _fails(thing: Any) -> bool:
    try:
        _round_trip(thing)
    except Exception:
        return True
    return False


def agree(a: Array, b: Array, tolerance: float = 1e-6) -> bool:
    size = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return np.allclose(a, b, rtol=tolerance, atol=tolerance * size + 1e-12, equal_nan=True)


def show(row: Array) -> str:
    return np.array2string(row, precision=6, separator=", ", threshold=8, max_line_width=200)
