"""Saved results as Markdown tables, with a verdict on each target."""

import json
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence

from suite.case import GAP, OURS, relative_gap
from suite.isolation import Record
from suite.problems import Problem

MEMORY_MULTIPLE = 30
COMPILATION_SECONDS = 15
Results = Mapping[str, Record]


def markdown(problems: Mapping[str, Problem], results: Results) -> str:
    sections = {
        "Targets": _targets(problems, results),
        "Every solver": solver_table(problems, results),
        "Import and compilation": _startup(problems, results),
        "Hardware": _hardware(results.values()),
    }
    return "\n\n".join(f"### {heading}\n\n{text}" for heading, text in sections.items())


def verdict(problem: Problem, result: Record, results: Results) -> tuple[str, str, str]:
    """The target, the figure, and whether the target is met."""
    ours = result.get("solvers", {}).get(OURS, result)
    seconds = _seconds(ours)
    if seconds is None:
        return "reaches the gap", ours.get("error") or "no result", _met(False)
    reached = relative_gap(ours["objective"], result["best"]) <= GAP
    ratio, against, is_bound = _speedup(result, seconds)
    if problem.passes:
        passes = seconds / result["pass_seconds"]
        figure = f"{passes:.1f} passes" + ("" if reached else ", short of the gap")
        met = _met(reached and passes <= problem.passes)
        return f"at most {problem.passes:g} passes", f"{figure}; {against}", met
    if problem.speedup:
        target = "level" if problem.speedup == 1 else f"{problem.speedup:g} times as fast"
        is_met = ratio is not None and ratio >= problem.speedup
        return target, against, "unknown" if is_bound and not is_met else _met(is_met)
    if problem.growth:
        name, most_time, most_memory = problem.growth
        target = f"at most {most_time:g} times the time and {most_memory:g} times the memory"
        small = results.get(name, {}).get("solvers", {}).get(OURS, {})
        if not (small.get("times") and small.get("memory") and ours.get("memory")):
            return target, f"needs {name}", "unknown"
        time, memory = seconds / statistics.median(small["times"]), ours["memory"] / small["memory"]
        met = _met(time <= most_time and memory <= most_memory)
        return target, f"{time:.1f} and {memory:.1f} times", met
    converged = reached and ours["converged"]
    return "converges", "converges" if converged else "does not converge", _met(converged)


def solver_table(problems: Mapping[str, Problem], results: Results) -> str:
    def rows() -> Iterator[Sequence[object]]:
        for name in filter(results.__contains__, problems):
            for solver, found in results[name].get("solvers", {}).items():
                memory = "" if found.get("memory") is None else f"{found['memory'] / 1e6:,.1f}"
                if "times" not in found:
                    yield name, solver, _failure(found, results[name]), *[""] * 5, memory, ""
                    continue
                yield (
                    name,
                    solver,
                    _figure(statistics.median(found["times"])),
                    _figure(statistics.median(found["cpu_times"])),
                    len(found["times"]),
                    found["threads"],
                    found["iterations"] or "",
                    f"{relative_gap(found['objective'], results[name]['best']):.1e}",
                    memory,
                    ", ".join(f"{key}={value}" for key, value in found["setting"].items()),
                )

    header = "Problem|Solver|Seconds|CPU seconds|Runs|Threads|Iterations|Gap|Memory, MB|Setting"
    return _table(header.split("|"), rows())


def _targets(problems: Mapping[str, Problem], results: Results) -> str:
    rows: list[Sequence[object]] = []
    for name, problem in problems.items():
        if name not in results:
            rows.append((problem.title, "", "not run", "", ""))
            continue
        result = results[name]
        memory = result.get("solvers", {}).get(OURS, {}).get("memory")
        multiple = memory and memory / result["packed_bytes"]
        used = f"{multiple:.1f}: {_met(multiple <= MEMORY_MULTIPLE)}" if multiple else ""
        rows.append((problem.title, *verdict(problem, result, results), used))
    memory_heading = f"Memory in packed arrays, at most {MEMORY_MULTIPLE}"
    return _table(("Problem", "Target", "Measured", "Verdict", memory_heading), rows)


def _startup(problems: Mapping[str, Problem], results: Results) -> str:
    rows: list[Sequence[object]] = []
    if check := results.get("startup", {}).get("import"):
        loads = " and ".join(check.get("loads", ())) or "neither"
        figure = check.get("error") or f"{check['seconds']:.1f} s, loads {loads}"
        target = "loads neither Ray nor Matplotlib"
        rows.append(("`import stratgm`", target, figure, _met(check.get("loads") == [])))
    for name, fit in results.get("startup", {}).get("first_fit", {}).items():
        empty, cached = fit["empty"], fit["cached"]
        error = empty.get("error") or cached.get("error")
        figure = error or f"{empty['seconds']:.1f} s; {cached['seconds']:.1f} s in later processes"
        met = _met(not error and empty["seconds"] < COMPILATION_SECONDS)
        rows.append((f"First fit of {name}", f"under {COMPILATION_SECONDS} s", figure, met))
    longest: dict[str, float] = {}
    for result in results.values():
        for solver, found in result.get("solvers", {}).items():
            if found.get("compilation"):
                longest[solver] = max(longest.get(solver, 0.0), found["compilation"])
    rows += [(f"First call of {peer}", "", f"{s:.1f} s", "") for peer, s in longest.items()]
    return _table(("Step", "Target", "Measured", "Verdict"), rows)


def _hardware(results: Iterable[Record]) -> str:
    lines = []
    for machine in map(json.loads, sorted({json.dumps(result["machine"]) for result in results})):
        versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
        size = f"{machine['cores']} cores, {machine['gigabytes']} GB"
        lines.append(f"{machine['processor']}, {size}, Linux. {versions}.")
    return "\n\n".join(lines)


def _speedup(result: Record, seconds: float) -> tuple[float | None, str, bool]:
    """Over the fastest peer: the ratio, its wording, and whether it is only a lower bound."""
    peers = {name: found for name, found in result["solvers"].items() if name != OURS}
    times = {name: _seconds(found) or found.get("not_before") for name, found in peers.items()}
    failed = "".join(f"; {name} gives no result" for name, time in times.items() if not time)
    known = [(time, name) for name, time in times.items() if time]
    if not known:
        return None, f"no peer's time{failed}", True
    time, name = min(known)
    is_bound = "times" not in peers[name]
    text = f"{'over ' * is_bound}{_figure(time / seconds)} times as fast as {name}{failed}"
    return time / seconds, text, is_bound


def _failure(found: Record, result: Record) -> str:
    parts = [f"over {_figure(found['not_before'])}"] if found.get("not_before") else []
    if "lowest" in found:
        parts.append(f"least gap {relative_gap(found['lowest'], result['best']):.1e}")
    if found.get("error"):
        parts.append(" ".join(found["error"].split()).replace("|", "/")[:120])
    return "; ".join(parts)


def _seconds(found: Record) -> float | None:
    return statistics.median(found["times"]) if "times" in found else None


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _met(is_met: bool) -> str:
    return "met" if is_met else "**missed**"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
