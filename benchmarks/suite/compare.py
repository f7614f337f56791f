"""Run all solvers of one problem in turn."""

import contextlib
import math
import os
import platform
import re
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path

from suite import r_peers
from suite.case import GAP, OURS, ByIteration, Case, Solver, relative_gap
from suite.isolation import Record, added_memory, in_child
from suite.search import by_iteration, by_tolerance, timed

TIGHT = 1e-9, 1e-8  # the second is for when the first takes too long
PEERS = "scikit-learn", "gglasso", "regain", "skglm", "cvxpy", "clarabel"
PACKAGES = "stratgm", "numpy", "scipy", "numba", *PEERS


def compare(case: Case, thread_counts: Sequence[int], patience: float, peers: bool) -> Record:
    """``patience`` multiplies every time limit."""
    for tol in TIGHT:
        tight = in_child(
            partial(_tight, case, tol, thread_counts[-1]), _hard_limit(case.ours, patience)
        )
        if math.isfinite(tight.get("objective", math.inf)):
            break
    else:
        return {"error": f"no reference optimum: {tight.get('error', 'infinite objective')}"}

    best, source = tight["objective"], OURS
    while True:
        solvers = {
            solver.name: _search(solver, case, best, thread_counts, patience)
            for solver in (case.ours, *(case.peers if peers else ()))
        }
        lowest, name = min((found.get("lowest", math.inf), n) for n, found in solvers.items())
        was_off = relative_gap(best, lowest) > GAP / 10 if lowest < best else False
        best, source = min((best, source), (lowest, name))
        if not was_off:  # otherwise every search aimed at the wrong mark
            break

    ours = solvers[OURS]
    if "setting" in ours:
        measure = partial(_memory, case, ours["setting"]["tol"])
        limit = _hard_limit(case.ours, patience)
        peaks = [in_child(partial(measure, count), limit).get("memory") for count in thread_counts]
        ours["memory"] = max(filter(None, peaks)) if all(peaks) else None
    return {
        "best": best,
        "best_by": source,
        "tight": tight,
        "packed_bytes": 8 * case.packed_size,
        "threads": list(thread_counts),
        "solvers": solvers,
    }


def machine() -> Record:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = {}
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    versions |= {name: found[1] for name in r_peers.PACKAGES if (found := r_peers.find(name))}
    return {
        "processor": names[0] if names else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "gigabytes": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "versions": {"Python": platform.python_version(), **versions},
    }


def _hard_limit(solver: Solver, patience: float) -> float:
    """Room for a last run that starts just in time, and for compilation."""
    return 4 * patience * solver.seconds + 300


def _tight(case: Case, tol: float, threads: int) -> Iterator[Record]:
    outcome = timed(partial(case.ours.run, tol, threads), threads).result
    objective = case.objective(outcome.parameters)
    yield {"tol": tol, "objective": objective, "converged": outcome.converged}


def _search(
    solver: Solver, case: Case, best: float, thread_counts: Sequence[int], patience: float
) -> Record:
    try:
        compilation = solver.warm_up() if solver.warm_up else None
    except r_peers.NotInstalledError as error:
        return {"error": str(error)}
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}

    def updates() -> Iterator[Record]:
        if solver is case.ours:
            solver.run(case.ours.tolerances[0], thread_counts[-1])  # loads the compiled kernels
        search = by_iteration if isinstance(solver, ByIteration) else by_tolerance
        yield from search(solver, case, best, thread_counts, patience * solver.seconds)

    return in_child(updates, _hard_limit(solver, patience)) | {"compilation": compilation}


def _memory(case: Case, tol: float, threads: int) -> Iterator[Record]:
    # This loads the compiled kernels and BLAS's buffers. It has one job, since the heaps of other
    # threads would keep pages that hide their later use.
    timed(partial(case.ours.run, tol, 1), threads)
    fit = partial(timed, partial(case.ours.run, tol, threads), threads)
    yield {"memory": added_memory(fit)[1]}
