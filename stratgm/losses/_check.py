"""A test of a user's loss."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from stratgm._checks import filtered
from stratgm._probing import STEPS, agree, call, check_convex, find_violation, show, through_pickle
from stratgm._typing import Array
from stratgm.losses._base import Loss, defines


def check_loss(loss: Loss, *, scale: Any = 1.0, random_state: Any = 0) -> None:
    """Raise a ValueError that says what is wrong with a loss, if its probes find anything.

    It tests shapes, convexity, the gradient and the prox against `Loss.value`, that ranges of
    vertices give the same results as the whole, and that the loss can be sent to Ray. Use a small
    instance with several vertices whose data differ, and one vertex without data.

    Parameters
    ----------
    loss : Loss
    scale : float or array of shape (d,), default 1
        How far from ``loss.start()`` to probe.
    random_state : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> class Mean(Loss):
    ...     per_vertex = ("means",)
    ...     def __init__(self, means):
    ...         super().__init__(np.ones(len(means)), means.shape[1])
    ...         self.means = means
    ...     def value(self, theta):
    ...         return ((theta - self.means) ** 2).sum(axis=1)
    ...     def gradient(self, theta):
    ...         return 2 * (theta - self.means)
    >>> check_loss(Mean(np.eye(3)))
    """
    check_structure(loss)
    _check_per_vertex(loss)
    probe = _Probe(loss, scale, np.random.default_rng(random_state))
    check_convex(probe.name, probe.value, probe.points, probe.counted)
    if defines(loss, "gradient"):
        probe.check_gradient()
    # The default prox warns of what it cannot solve, and here that is a finding.
    with filtered("error", ConvergenceWarning):
        probe.check_prox()
        probe.check_blocks()


def check_structure(loss: Loss) -> None:
    """What every solve checks. It leaves the slicing to a loss that has its own ``take``."""
    if not isinstance(loss, Loss):
        raise ValueError(f"loss must be an instance of stratgm.losses.Loss, not {loss!r}")
    name = type(loss).__name__
    if not hasattr(loss, "layout"):
        raise ValueError(f"{name}.__init__ must call super().__init__(counts, layout)")
    if not defines(loss, "prox") and not defines(loss, "gradient"):
        raise ValueError(f"{name} must define prox or gradient")
    if isinstance(loss.per_vertex, str):
        raise ValueError(f"{name}.per_vertex must be a tuple: write ({loss.per_vertex!r},)")
    if not defines(loss, "take"):
        if not loss.per_vertex:
            raise ValueError(f"{name}.per_vertex is empty; {_advice(loss)}")
        _check_per_vertex(loss)


def _check_per_vertex(loss: Loss) -> None:
    name = type(loss).__name__
    for attribute in loss.per_vertex:
        if not hasattr(loss, attribute):
            raise ValueError(f"{name}.per_vertex names {attribute!r}, which is no attribute")
        if _length(getattr(loss, attribute)) != len(loss.counts):
            raise ValueError(
                f"{name}.per_vertex names {attribute!r}, which does not have one entry for each "
                f"of the {len(loss.counts)} vertices; pad it, or leave it out and slice it in take"
            )


def _take(loss: Loss, vertices: slice) -> Loss:
    """``loss.take(vertices)``, if that is a loss of just those vertices."""
    what = f"{type(loss).__name__}.take(slice({vertices.start}, {vertices.stop}))"
    try:
        block = loss.take(vertices)
    except Exception as error:
        raise ValueError(f"{what} raised {error!r}") from error
    if not isinstance(block, Loss):
        raise ValueError(f"{what} must return a loss, not {block!r}")
    if not np.array_equal(block.counts, loss.counts[vertices]):
        raise ValueError(f"{what} does not have the counts of those vertices. Check take")
    for attribute in block.per_vertex:
        if _length(getattr(block, attribute, None)) != len(block.counts):
            raise ValueError(f"{what} does not slice {attribute!r}, which per_vertex names")
    return block


def _length(thing: Any) -> int | None:
    try:
        return len(thing)
    except TypeError:
        return None


def _advice(loss: Loss) -> str:
    listed = {"counts", *loss.per_vertex}
    sized = [n for n, a in vars(loss).items() if n not in listed and _length(a) == len(loss.counts)]
    if sized:
        return f"it probably lacks {', '.join(map(repr, sized))}"
    return "it must name every attribute with one entry per vertex, and vertices must not interact"


class _Probe:
    def __init__(self, loss: Loss, scale: Any, rng: np.random.Generator) -> None:
        self.original, self.name, self.rng = loss, type(loss).__name__, rng
        self.shape = len(loss.counts), loss.layout.size
        self.loss = _take(loss, slice(0, self.shape[0]))  # the caller's loss gains no state
        self.counted, self.metric = loss.counts > 0, loss.layout._column_metric
        self.scale = np.asarray(scale, dtype=float)
        if self.scale.shape not in ((), self.shape[1:]) or not (self.scale > 0).all():
            raise ValueError(f"scale must be one positive number or {self.shape[1]} of them")
        self.scale = self.scale / np.sqrt(self.metric)
        self.start = call(self.loss, "start", self.shape)
        if not (inside := self.is_inside(self.start)).all():
            raise ValueError(
                f"{self.name}.value is {self.value(self.start)[inside.argmin()]} at the first "
                f"guess of vertex {inside.argmin()}; define start() to return a point inside "
                "the domain"
            )
        self.points = [self.inside_point() for _ in range(4)]
        call(self.loss, "work", self.shape[:1])
        if self.loss.curvature(self.start) is not None:
            call(self.loss, "curvature", (self.shape[0], 2), self.start)

    def value(self, theta: Array) -> Array:
        values = call(self.loss, "value", self.shape[:1], theta)
        if (bad := self.counted & (np.isnan(values) | (values == -np.inf))).any():
            raise ValueError(
                f"{self.name}.value is {values[bad.argmax()]} for vertex {bad.argmax()} at "
                f"{show(theta[bad.argmax()])}; return inf outside the domain"
            )
        return values

    def is_inside(self, theta: Array) -> Array:
        return self.value(theta) != np.inf

    def inside_point(self) -> Array:
        move = self.scale * self.rng.normal(size=self.shape)
        for attempt in range(40):
            outside = ~self.is_inside(self.start + move)
            move[outside] *= -0.7 if attempt < 39 else 0.0
            if not outside.any():
                break
        return self.start + move / 2

    def check_gradient(self) -> None:
        for x in self.points[:2]:
            gradient = call(self.loss, "gradient", self.shape, x)
            gradient = np.where(self.counted[:, None], gradient, 0.0)
            if not np.isfinite(gradient).all():
                k = int(np.isfinite(gradient).all(axis=1).argmin())
                raise ValueError(
                    f"{self.name}.gradient is not finite for vertex {k} at {show(x[k])}"
                )
            weight = 1.0 * self.counted
            found = find_violation(
                self.value, x, gradient, weight, self.points, self.scale, self.rng
            )
            if found is None:
                continue
            k, move = found.row, found.point - x[found.row]
            length, moved = np.linalg.norm(move), x.copy()
            moved[k] = found.point
            measured = (self.value(moved)[k] - self.value(x)[k]) / length
            columns = np.flatnonzero(move)
            sign = np.sign(move[columns[0]]) if len(columns) == 1 else 1.0
            along = f"column {columns[0]}" if len(columns) == 1 else show(move / length)
            raise ValueError(
                f"{self.name}.gradient does not match value: for vertex {k} at {show(x[k])} it "
                f"gives the slope {sign * gradient[k] @ move / length:.6g} along {along}, but "
                f"value has the slope {sign * measured:.6g}. Both are averages over the samples"
            )

    def check_prox(self) -> None:
        cases, held = [], []
        for size in STEPS:
            step = size * self.rng.uniform(0.5, 1.5, self.shape[0]) * self.counted
            cases.append((self.start + self.scale * self.rng.normal(size=self.shape), step))
        cases.append((self.points[0], np.zeros(self.shape[0])))
        for v, step in cases:
            held.append(call(self.loss, "prox", self.shape, v, step, 0.0))
            if len(held) > 1 and np.shares_memory(held[-1], held[-2]):
                raise ValueError(f"{self.name}.prox returns the same array again; return a copy")
            self._judge(v, step, held[-1].copy())

    def _judge(self, v: Array, step: Array, x: Array) -> None:
        def fault(k: Any, what: str) -> ValueError:
            return ValueError(
                f"{self.name}.prox is wrong: for vertex {k}, v = {show(v[k])} and step = "
                f"{step[k]:.6g} it returns {show(x[k])}, {what}"
            )

        if not (finite := np.isfinite(x).all(axis=1)).all():
            raise fault(finite.argmin(), "which is not finite. The step is 0 at an empty vertex")
        # With step 0 the result may be on the open domain's edge, so look just inside.
        nudged = x + 1e-9 * (step == 0)[:, None] * (self.start - x)
        if not (inside := self.is_inside(nudged)).all():
            raise fault(inside.argmin(), "where value is infinite")
        pull, doubt = (v - x) * self.metric, 1e-9 * (np.abs(v) + self.scale) * self.metric
        found = find_violation(
            self.value, x, pull, step, [*self.points, v], self.scale, self.rng, doubt
        )
        if found is not None:
            metric = " (squares are weighted by layout.metric)" * bool((self.metric != 1).any())
            raise fault(
                found.row,
                f"which does not minimise step * value(x) + |x - v|^2 / 2{metric}: "
                f"it falls towards {show(found.point)}",
            )

    def check_blocks(self) -> None:
        n_vertices, x = self.shape[0], self.points[0]
        step = self.rng.uniform(0.5, 1.5, n_vertices) * self.counted
        methods: dict[str, Callable[[slice], tuple[Any, ...]]] = {
            "value": lambda rows: (x[rows],),
            "gradient": lambda rows: (x[rows],),
            "prox": lambda rows: (x[rows], step[rows], 0.0),
        }
        if not defines(self.loss, "gradient"):
            del methods["gradient"]
        everything, half = slice(0, n_vertices), n_vertices // 2
        ranges = [slice(0, half), slice(half, n_vertices), slice(n_vertices - 1, n_vertices)]
        blocks = [(r, through_pickle(_take(self.original, r))) for r in ranges if r.stop > r.start]
        for method, arguments in methods.items():
            shape = self.shape[:1] if method == "value" else self.shape
            whole = call(self.loss, method, shape, *arguments(everything))
            for rows, block in blocks:
                counted = self.counted[rows]
                try:
                    call(block, "start", x[rows].shape)
                    part = call(block, method, whole[rows].shape, *arguments(rows))
                    if not agree(part[counted], whole[rows][counted]):
                        raise ValueError(f"{self.name}.{method} gave other results")
                except ValueError as error:
                    cure = f"Check per_vertex: {_advice(self.original)}"
                    raise ValueError(
                        f"{self.name} does not work on the vertices {rows.start}:{rows.stop} "
                        f"alone, as it must in a worker: {error}. "
                        + ("Check take" if defines(self.loss, "take") else cure)
                    ) from error
