"""Saved results as Markdown tables."""

import json
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence

from suite.case import GAP, OURS, relative_gap
from suite.isolation import Record
from suite.problems import Problem

Results = Mapping[str, Record]


def markdown(problems: Mapping[str, Problem], results: Results) -> str:
    sections = _ratios(problems, results), _startup(problems, results), _hardware(results.values())
    return "\n\n".join(filter(None, sections))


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


def _ratios(problems: Mapping[str, Problem], results: Results) -> str:
    rows: list[Sequence[object]] = []
    for name in filter(results.__contains__, problems):
        result, title = results[name], problems[name].title
        ours = result.get("solvers", {}).get(OURS, result)
        if (seconds := _seconds(ours)) is None:
            rows.append((title, ours.get("error") or "no result", "", "", ""))
            continue
        peers = sorted(
            _ratio(peer, found, result, seconds)
            for peer, found in result["solvers"].items()
            if peer != OURS
        )
        fastest, *others = [text for _, text in peers] or [""]
        memory = _figure(ours["memory"] / 1e6) if ours.get("memory") else ""
        time = _figure(seconds) + _shortfall(ours, result)
        rows.append((title, time, memory, fastest, "; ".join(others)))
    header = "Problem", "Seconds", "MB", "Fastest peer, and its time over ours", "Other peers"
    return _table(header, rows)


def _ratio(peer: str, found: Record, result: Record, seconds: float) -> tuple[float, str]:
    """The peer's time over ours, and its wording."""
    if time := _seconds(found):
        return time / seconds, f"{peer} {_figure(time / seconds)}{_shortfall(found, result)}"
    if time := found.get("not_before"):
        return time / seconds, f"{peer} over {_figure(time / seconds)}"
    return float("inf"), f"{peer}: {_failure(found, result)}"


def _shortfall(found: Record, result: Record) -> str:
    gap = relative_gap(found["objective"], result["best"])
    return "" if gap <= GAP else f" (stops at a gap of {gap:.0e})"


def _startup(problems: Mapping[str, Problem], results: Results) -> str:
    if not (startup := results.get("startup")):
        return ""

    def seconds(found: Record) -> str:
        return found.get("error") or f"{found['seconds']:.1f}"

    loads = " and ".join(startup["import"].get("loads", ())) or "neither Ray nor Matplotlib"
    rows = [(f"Importing every name, which loads {loads}", "", seconds(startup["import"]))]
    for name, fit in startup["first_fit"].items():
        rows.append((problems[name].title, seconds(fit["empty"]), seconds(fit["cached"])))
    header = "First use", "Extra seconds after installing", "In each later process"
    return _table(header, rows)


def _hardware(results: Iterable[Record]) -> str:
    lines = []
    for machine in map(json.loads, sorted({json.dumps(result["machine"]) for result in results})):
        versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
        size = f"{machine['cores']} cores, {machine['gigabytes']} GB"
        lines.append(f"{machine['processor']}, {size}, Linux. {versions}.")
    return "\n\n".join(lines)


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
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines if lines[2:])
