"""The search: over the grids, and at each of their points along the other options in log space."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from stratgm.estimators._contract import Internals
from stratgm.selection._fitting import fingerprint
from stratgm.selection._line_search import Line
from stratgm.selection._ranges import Range, Scales
from stratgm.selection._space import Space, is_allowed
from stratgm.selection._study import Point, Study, Trial
from stratgm.selection._tracing import Trace

EXTENSION = 6.0  # decades by which a range may grow at either end
SWEEPS = 4
WORTH_A_SWEEP = 5.0  # resolutions gained along the other options, before one is searched again
ORDER_PATIENCE = 3  # lag orders in a row that are worse than the best, before the search ends
TRACE_POINTS = 20  # on the trade-off curve, and as many again near the best topology
TRIALS_PER_AXIS = 9  # a guess, for the progress bar


def search(study: Study, space: Space) -> Trial:
    """Evaluate candidates, and return the best."""
    rounds = [{}] if space.order is None else [{space.order: p} for p in space.grids[space.order]]
    per_point = TRIALS_PER_AXIS * len(space.searched) * (1 + study.job.count_freedom)
    study.expected = len(space.combinations({})) * max(per_point, 1)
    misses = 0
    for fixed in rounds:
        before, points = study.best, space.combinations(fixed)
        if not space.searched:
            study.evaluate(points, chained=True)
        for point in points if space.searched else ():
            _Descent(study, point, space.searched).run()
        misses = misses + 1 if study.best is before else 0
        if misses == ORDER_PATIENCE:
            break
    return study.require_best()


class _Descent:
    """Coordinate descent on the searched options. ``position`` is in decades from their starts."""

    def __init__(self, study: Study, fixed: Point, names: list[str]) -> None:
        self.study, self.fixed, self.names = study, fixed, names
        self.position: dict[str, float] = {}
        self.ranges: dict[str, Range] = {}
        self.off: set[str] = set()  # terms that stay at 0 until they prove their worth
        self.is_rough = study.job.count_freedom  # counts of links move in jumps

    def run(self) -> None:
        options = self.study.options(self.fixed)
        model = self.study.folding.data.model(options)
        if model.coupling in (None, "group"):  # neither has a strength for each factor
            rest = [name for name in self.names if not name.startswith("strength")]
            self.names = ["strength"] * bool(model.coupling and rest != self.names) + rest
        try:
            scales = Scales(model, self.study.folding.whole(options))
            scales.check()
        except ValueError:
            self.names = []  # the same fault comes up in the trial below, which records it
        self.ranges = {name: scales.range(name) for name in self.names}
        self.position = dict.fromkeys(self.names, 0.0)

        strengths = [name for name in self.names if name.startswith("strength")]
        others = [name for name in self.names if name not in strengths]
        self.off = {name for name in others if self._may_be_zero(name)}
        if self.is_rough or not math.isfinite(self._cost()):
            self.off = set()
        settled: dict[str, tuple[dict[str, float], float]] = {}
        if len(strengths) > 1:
            # One factor's coupling can stand in for another's, which hides valleys from the axes.
            self._along(dict.fromkeys(strengths, 1), first=True)
            for name in strengths[len(strengths) == 2 :]:
                self._along(dict.fromkeys(strengths, -1) | {name: 1}, first=True)
        for sweep in range(SWEEPS):
            for name in strengths + others:
                if name not in settled or self._has_moved(*settled[name], name):
                    first = not sweep and (name in others or len(strengths) < 2)
                    self._along({name: 1}, first)
                    settled[name] = self._state(), self._cost()
        self._try_zeros()

    def point(self, shift: float = 0.0, signs: dict[str, int] | None = None) -> Point:
        """The current point, or that with the names in ``signs`` switched on and shifted."""
        values, signs = {}, signs or {}
        for name, span in self.ranges.items():
            value = span.start * 10 ** (self.position[name] + shift * signs.get(name, 0))
            values[name] = 0.0 if name in self.off - set(signs) else float(f"{value:.12g}")
        return self.fixed | values

    def _cost(self) -> float:
        return self.study.evaluate([self.point()])[0].cost

    def _state(self) -> dict[str, float]:
        return {name: -99.0 if name in self.off else at for name, at in self.position.items()}

    def _may_be_zero(self, name: str) -> bool:
        return is_allowed(self.study.folding.data, name.partition(".")[0], 0.0)

    def _has_moved(self, then: dict[str, float], cost: float, name: str) -> bool:
        """Whether the others have moved enough for this option's best value to change."""
        if not self.is_rough and cost - self._cost() < WORTH_A_SWEEP * self.study.resolution:
            return False
        now, reach = self._state(), 1.0 if name in self.off else 0.2
        return any(abs(now[other] - then[other]) > reach for other in self.names if other != name)

    def _along(self, signs: dict[str, int], first: bool) -> None:
        names = list(signs)
        if names == ["alpha"] and self.is_rough:
            self._trace()
            return

        def costs(shifts: list[float]) -> list[float]:
            return [t.cost for t in self.study.evaluate([self.point(s, signs) for s in shifts])]

        ends = [
            sign * (math.log10(end / self.ranges[name].start) - self.position[name])
            for name, sign in signs.items()
            for end in (self.ranges[name].low, self.ranges[name].high)
        ]
        low, high = min(ends), max(ends)
        limits = float(math.floor(low - EXTENSION)), float(math.ceil(high + EXTENSION))
        if not (first or self.is_rough):
            home = -self.position[names[0]]  # from a plateau, the way back is towards the start
            low, high = min(home, 0.0), max(home, 0.0)
        without = self._cost() if self.off & set(names) else math.nan
        widest = 0.5 if all(self.ranges[name].is_smooth for name in names) else 0.25
        line = Line(costs, (low, high), limits, self.study.resolution, without, widest)
        step = 1.0 if first or math.isfinite(without) else 0.5
        shift = line.search(0.25, 4) if self.is_rough else line.search(step, 1)
        if not line.known[shift] >= without:
            self.off -= set(names)
        for name in names:
            self.position[name] += shift * signs[name]

    def _trace(self) -> None:
        span, trace = self.ranges["alpha"], Trace(self.study, self.point())
        trace.follow(span.high, TRACE_POINTS)
        if len(self.names) > 1:
            trace.add([self.point()["alpha"]])
        trace.refine(TRACE_POINTS)
        best = min(trace.trials, key=lambda alpha: trace.trials[alpha].cost)
        self.position["alpha"] = math.log10(best / span.start)

    def _try_zeros(self) -> None:
        """Where nothing weaker was clearly worse, try without the term."""
        (best,) = self.study.evaluate([self.point()])
        for name in self.ranges:
            if best.point[name] and self._may_be_zero(name) and _is_open(self.study, name, -1):
                (trial,) = self.study.evaluate([best.point | {name: 0.0}])
                best = trial if trial.cost <= best.cost else best


def _is_open(study: Study, name: str, side: int) -> bool:
    """Whether nothing on this side proved clearly worse, in the best series along this option."""
    series: dict[Any, list[Trial]] = {}
    for trial in study.trials:
        if trial.point.get(name):
            series.setdefault(fingerprint(trial.point | {name: None}), []).append(trial)
    lines = [sorted(line, key=lambda t: t.cost) for line in series.values() if len(line) > 1]
    if not lines:
        return False
    least, *others = min(lines, key=lambda line: (line[0].cost, -len(line)))
    return not any(
        side * (t.point[name] - least.point[name]) > 0 and t.cost > least.cost + study.resolution
        for t in others
    )


def edges(study: Study, space: Space, best: Trial) -> list[str]:
    """What to tell the user about each option whose best value is at an end of its range."""
    notes, data = [], study.folding.data
    for name, value in best.point.items():
        if isinstance(value, bool) or not isinstance(value, Real) or value in (0, math.inf):
            continue
        start, option = f"the best {name}, {value:.4g}, is", name.partition(".")[0]
        if name in space.grids:
            grid = space.grids[name]
            if len(grid) < 2 or not all(isinstance(v, Real) for v in grid):
                continue
            is_least = isinstance(value, Integral) and not is_allowed(data, option, int(value) - 1)
            if value == max(grid) or (value == min(grid) and not is_least):
                end = "largest" if value == max(grid) else "smallest"
                notes.append(f"{start} the {end} of its grid; give params more values beyond it")
        elif _is_open(study, name, 1):
            options = {key: x for key, x in best.point.items() if "." not in key}
            top = Internals(data.model(options)).meaning_of_top_strength
            meaning = {"alpha": ": no link is worth keeping", "strength": f": {top}"}
            reason = meaning.get(option, "")
            notes.append(f"{start} at the top of its range, with nothing worse above it{reason}")
        elif _is_open(study, name, -1) and not any(
            trial.point.get(name) == 0 and not trial.error for trial in study.trials
        ):
            notes.append(f"{start} at the bottom of its range, with nothing worse below it")
    return notes
