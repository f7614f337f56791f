"""Find a solver's quickest way to the gap, and time it.

Each search yields updates of one record, so that what it found survives a time limit:

- "trace": (seconds, objective) pairs, and "lowest": the least objective seen
- "setting", "threads", "iterations", "objective", "times", "cpu_times", once the gap is reached
- "not_before": seconds within which it surely did not reach the gap
- "memory": added bytes at the peak

On one thread the clock is the CPU time, which other work on the machine hardly disturbs.
"""

import functools
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from suite.case import GAP, ByIteration, ByTolerance, Case, Outcome, relative_gap
from suite.isolation import Record, added_memory

REPEATS = 7
BISECTIONS = 2
PROBE_SECONDS = 0.3
# A run goes on to this multiple of its time to the gap, to challenge the best objective known.
OVERRUN = 1.5


class Timed(NamedTuple):
    result: Any
    seconds: float
    cpu_seconds: float


def timed(function: Callable[[], Any], threads: int) -> Timed:
    with threadpool_limits(threads):
        _await_idle_threads()
        wall, cpu = time.perf_counter(), time.process_time()
        result = function()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    wall, cpu = getattr(result, "clock", None) or (wall, cpu)
    return Timed(result, cpu if threads == 1 else wall, cpu)


def _await_idle_threads() -> None:
    """OpenBLAS's workers spin for about 0.1 s after a call, which the next run would be charged."""
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.001:
            return


def by_tolerance(
    solver: ByTolerance, case: Case, best: float, thread_counts: Sequence[int], seconds: float
) -> Iterator[Record]:
    """Tighten by steps until the gap is reached, bisect, then repeat on each thread count."""
    deadline = time.monotonic() + seconds
    threads = thread_counts[-1]
    trace: list[tuple[float, float]] = []

    def call(tol: float, threads: int) -> Timed:
        return timed(lambda: solver.run(tol, threads), threads)

    def attempt(tol: float) -> tuple[Timed, bool]:
        run, memory = added_memory(lambda: call(tol, threads))
        trace.append((run.seconds, case.objective(run.result.parameters)))
        found.update(trace=sorted(trace), lowest=min(value for _, value in trace), memory=memory)
        return run, relative_gap(trace[-1][1], best) <= GAP

    found: Record = {}
    loose = tight = None
    for tol in solver.tolerances:
        run, reached = attempt(tol)
        # A solver held to one tolerance is reported at whatever gap that gives.
        if reached or len(solver.tolerances) == 1:
            tight = tol
            break
        loose = tol
        yield found | {"not_before": run.seconds}
    if tight is None:
        yield {"not_before": None, "error": "never reaches the gap"}
        return

    for step in range(BISECTIONS + 1):
        yield found | _summary(case, {"tol": tight}, threads, [run])
        if step == BISECTIONS or loose is None or time.monotonic() > deadline:
            break
        middle = float(f"{math.sqrt(loose * tight):.1e}")
        other, reached = attempt(middle)
        loose, tight, run = (loose, middle, other) if reached else (middle, tight, run)

    runs: dict[int, list[Timed]] = {count: [] for count in thread_counts}
    for count in list(thread_counts) * REPEATS:
        if time.monotonic() > deadline and (runs[count] or count == threads):
            break
        runs[count].append(call(tight, count))
    runs[threads] = runs[threads] or [run]
    medians = {count: _median(group) for count, group in runs.items() if group}
    fastest = min(medians, key=lambda count: medians[count])
    yield _summary(case, {"tol": tight}, fastest, runs[fastest])


def by_iteration(
    solver: ByIteration, case: Case, best: float, thread_counts: Sequence[int], seconds: float
) -> Iterator[Record]:
    """Watch each variant's iterates, then repeat the quickest for its least iteration count."""
    first = solver.variants[0]
    threads = _best_threads(solver, thread_counts)  # which also brings its code into memory
    yield {"memory": added_memory(lambda: _probe(solver, first, threads, 1))[1]}

    deadline = time.monotonic() + seconds
    winner: tuple[Mapping[str, Any], _Watch] | None = None
    lowest, tried = math.inf, []
    for variant in solver.variants:
        if tried and time.monotonic() > deadline:
            break
        watch = _Watch(case.objective, best, winner[1].hit.seconds if winner else seconds)
        try:
            timed(functools.partial(watch.follow, solver, variant, threads), threads)
        except (FloatingPointError, ValueError) as error:  # another variant may still work
            watch.error = f"{type(error).__name__}: {error}"
        ending = f"{watch.hit.seconds:.3g} s" if watch.hit else watch.error
        ending = ending or f"gap {relative_gap(watch.lowest, best):.0e} when stopped"
        tried.append(f"{variant}: {ending}")
        if winner is None and watch.lowest <= lowest:
            late = watch.trace[-1][0] if watch.trace and not watch.error else None
            yield {"trace": watch.trace, "not_before": late, "error": watch.error}
        lowest = min(lowest, watch.lowest)
        if watch.hit and (winner is None or watch.hit.seconds < winner[1].hit.seconds):
            winner = variant, watch
            yield _summary(case, variant, threads, [watch.hit]) | {"trace": watch.trace}
        yield {"lowest": lowest, "variants": tried}
    if winner is None:
        return

    # Evaluating the objective disturbs the caches, so time it again without.
    variant, watch = winner
    runs: list[Timed] = []
    deadline = time.monotonic() + seconds / 3
    count = watch.hit.result.iterations
    while len(runs) < REPEATS and time.monotonic() + watch.hit.seconds < deadline:
        run = _probe(solver, variant, threads, count)
        runs.append(run._replace(result=Outcome(min(run.result, key=case.objective), count)))
        yield _summary(case, variant, threads, runs)


def _summary(case: Case, setting: Mapping[str, Any], threads: int, runs: list[Timed]) -> Record:
    outcome = runs[-1].result
    return {
        "setting": dict(setting),
        "threads": threads,
        "iterations": outcome.iterations,
        "converged": outcome.converged,
        "objective": case.objective(outcome.parameters),
        "times": [run.seconds for run in runs],
        "cpu_times": [run.cpu_seconds for run in runs],
        "not_before": None,
        "error": None,
    }


def _median(runs: list[Timed]) -> float:
    return statistics.median(run.seconds for run in runs)


class _Stop(Exception):
    """Raised through a solver to end its iteration; the arguments are its last iterates."""


def _until_stopped(
    solver: ByIteration, observe: Callable[..., None], variant: Mapping[str, Any]
) -> tuple[Any, ...]:
    try:
        solver.run(observe, **variant)
    except _Stop as stop:
        return stop.args
    raise ValueError("stops short of the gap")


def _probe(solver: ByIteration, variant: Mapping[str, Any], threads: int, count: int) -> Timed:
    """Time this many iterations, with the set-up before them."""
    done = itertools.count(1)

    def observe(*iterates: Any) -> None:
        if next(done) == count:
            raise _Stop(*iterates)

    return timed(lambda: _until_stopped(solver, observe, variant), threads)


def _best_threads(solver: ByIteration, thread_counts: Sequence[int]) -> int:
    count = 1
    while True:
        times = {t: _probe(solver, solver.variants[0], t, count).seconds for t in thread_counts}
        if min(times.values()) > PROBE_SECONDS or count >= 16 or len(times) == 1:
            return min(times, key=lambda threads: times[threads])
        count *= 4


class _Watch:
    """Evaluates a solver's iterates with its clock stopped."""

    def __init__(self, objective: Callable[[Any], float], best: float, limit: float) -> None:
        self.objective, self.best, self.limit = objective, best, limit
        self.trace: list[tuple[float, float]] = []
        self.hit: Any = None  # the first `Timed` within the gap
        self.error: str | None = None
        self.lowest, self.count, self.due = math.inf, 0, 1

    def follow(self, solver: ByIteration, variant: Mapping[str, Any], threads: int) -> None:
        self.clock = time.process_time if threads == 1 else time.perf_counter
        self.origin, self.cpu = self.clock(), time.process_time()
        _until_stopped(solver, self, variant)

    def __call__(self, *iterates: Any) -> None:
        now, cpu = self.clock(), time.process_time()
        seconds = now - self.origin
        self.count += 1
        is_last = seconds > self.limit
        if self.count >= self.due or is_last:
            # The least count is found to within 2%; afterwards, precision matters less.
            self.due = self.count + 1 + self.count // (10 if self.hit else 50)
            values = [self.objective(iterate) for iterate in iterates]
            value = min(values)
            self.trace.append((seconds, value))
            self.lowest = min(self.lowest, value)
            if self.hit is None and relative_gap(value, self.best) <= GAP:
                outcome = Outcome(iterates[values.index(value)].copy(), self.count)
                self.hit = Timed(outcome, seconds, cpu - self.cpu)
                self.limit = min(OVERRUN * seconds, self.limit)
        if is_last:
            raise _Stop
        self.origin += self.clock() - now
        self.cpu += time.process_time() - cpu
