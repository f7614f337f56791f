"""Time stratgm and its peers to a relative objective gap of 1e-6. See docs/benchmarks.md."""

import argparse
import json
import os
import time
from pathlib import Path

from suite import report, startup
from suite.compare import compare, machine
from suite.isolation import Record
from suite.problems import Problem, problems

ROOT = Path(__file__).resolve().parents[1]
START, END = "<!-- results -->", "<!-- end of results -->"


def main() -> None:
    parser = argument_parser()
    options = parser.parse_args()
    known = problems(options.sectors, options.stocks)
    names = select(parser, options, known)
    cores = len(os.sched_getaffinity(0))
    thread_counts = sorted(set(options.threads or (1, min(4, cores), cores)))
    if thread_counts[0] < 1 or not options.patience > 0:
        parser.error("--threads and --patience must be above 0")

    for name in names:
        start = time.perf_counter()
        if name == "startup":
            fits = {key: startup.first_fit(key) for key in known if known[key].first_fit}
            result: Record = {"import": startup.import_check(), "first_fit": fits}
        else:
            result = compare(known[name].build(), thread_counts, options.patience, options.peers)
        options.output.mkdir(parents=True, exist_ok=True)
        (options.output / f"{name}.json").write_text(json.dumps(result | {"machine": machine()}))
        print(f"{name}: done in {time.perf_counter() - start:.0f} s", flush=True)
        for solver, found in result.get("solvers", {}).items():
            for variant in found.get("variants", ()):
                print(f"  {solver} {variant}", flush=True)

    shown = [*known, "startup"] if options.report else names
    files = {name: options.output / f"{name}.json" for name in shown}
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    if not results:
        parser.error(f"there are no results in {options.output}; run some problems first")
    if options.report:
        write_page(known, results, options.docs)
    else:
        print(f"\n{report.solver_table(known, results)}\n\n{report.markdown(known, results)}")


def argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"problems: {', '.join(problems())}, startup"
    )
    add = parser.add_argument
    add("problems", nargs="*", metavar="PROBLEM", help="names or their beginnings; default: all")
    add("--sectors", type=Path, metavar="CSV", help="sectors_data.csv of cvxgrp/strat_models")
    add("--stocks", type=Path, metavar="CSV", help="daily returns: dates, then a column a stock")
    add("--report", action="store_true", help="write the saved results into the docs")
    add("--patience", type=float, default=1.0, help="multiplies the time limits")
    add("--threads", type=int, nargs="+", help="thread counts to try; default: 1, 4 and all cores")
    add("--no-peers", dest="peers", action="store_false", help="run stratgm alone")
    add("--output", type=Path, default=ROOT / "output" / "benchmarks", help="folder of results")
    add("--docs", type=Path, default=ROOT / "docs", help="folder that holds benchmarks.md")
    return parser


def select(
    parser: argparse.ArgumentParser, options: argparse.Namespace, known: dict[str, Problem]
) -> list[str]:
    files = {"sectors": options.sectors, "stocks": options.stocks}
    for option, file in files.items():
        if file and not file.is_file():
            parser.error(f"--{option}: there is no file {file}")
    names = [*known, "startup"]
    lacking = {name: p.needs for name, p in known.items() if p.needs and not files[p.needs]}
    if not options.problems:
        if options.report:
            return []
        for option in dict.fromkeys(lacking.values()):
            print(f"The problems that need --{option} are left out.")
        return [name for name in names if name not in lacking]
    chosen: list[str] = []
    for word in options.problems:
        matches = [word] if word in names else [name for name in names if name.startswith(word)]
        if not matches:
            parser.error(f"there is no problem {word!r}; choose from {', '.join(names)}")
        if needs := [lacking[name] for name in matches if name in lacking]:
            parser.error(f"{word} needs --{needs[0]}")
        chosen += matches
    return list(dict.fromkeys(chosen))


def write_page(known: dict[str, Problem], results: dict[str, Record], docs: Path) -> None:
    from suite.plot import draw

    page = docs / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    before, after = text[: text.index(START)], text[text.index(END) :]
    draw(known, results, docs / "images" / "benchmarks.png")
    picture = "![The gap against time for each problem and solver](images/benchmarks.png)"
    tables = report.markdown(known, results)
    page.write_text(f"{before}{START}\n\n{picture}\n\n{tables}\n\n{after}", encoding="utf-8")
    print(f"Wrote {page}")


if __name__ == "__main__":
    main()
