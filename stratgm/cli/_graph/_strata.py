"""From ``--by`` and ``--graph`` to a fitted graph expression.

Every form of the flags becomes an expression, so that there is one way to build and save a graph. A
column of measurements or identifiers in ``--by`` is refused before its complete graph is built.
"""

import math
import os
import re
from collections.abc import Callable

from stratgm._memory import total_memory
from stratgm.cli._console import Console, UsageError
from stratgm.cli._graph._expression import FittedGraph, GraphExpression
from stratgm.cli._graph._syntax import parse, quoted
from stratgm.cli._graph._vertices import MAX_COMPLETE
from stratgm.estimators._contract import Internals
from stratgm.graphs._calendar import CALENDAR
from stratgm.graphs._files import READY_MADE
from stratgm.tables import TypedTable

_NAMES = ("path", "cycle", "complete", *READY_MADE, *CALENDAR)
_FILE = re.compile(r"[^()]*\.(csv|tsv|txt|xlsx|parquet|gz|edges|edgelist)", re.IGNORECASE)
FEW_LABELS = 50  # up to this many numbers may be levels, even if they are fractions
LEAST_ROWS = 3  # on average for each label; more labels than that allows are measurements
MANY_NUMBERS = 20  # from here on, their order probably means something


def _is_file(graph: str) -> bool:
    return bool(_FILE.fullmatch(graph)) or (graph.lower() not in _NAMES and os.path.isfile(graph))


def edge_files(graph: str | None) -> list[str]:
    """The files that ``--graph`` reads."""
    if graph is None or _is_file(graph):
        return [] if graph is None else [graph]
    terms = [term for term in parse(graph) if term.function is not None]
    return [str(t.argument) for t in terms if t.function and t.function.text.lower() == "edges"]


class Strata:
    """The graph that the flags ask for.

    ``--by`` alone joins all labels of each column. A file or a graph's name in ``--graph`` applies
    to the columns of ``--by``, and an expression is multiplied by those that it does not use.
    """

    def __init__(self, by: list[str], graph: str | None, resolve: Callable[[str], str]) -> None:
        self.is_typed, self.joined = False, []
        if graph is not None and _is_file(graph):
            if len(by) != 1:
                raise UsageError(f"--graph {graph} needs --by with the one column of its labels")
            factors = [f"edges({quoted(by[0])}, {quoted(graph)})"]
        elif graph is not None and graph.lower() in _NAMES and by:
            factors = [f"{graph}({quoted(column)})" for column in by]
        elif graph in READY_MADE or graph in ("path", "cycle", "complete"):
            raise UsageError(f"--graph {graph} needs a column: pass --by, or write {graph}(COLUMN)")
        else:
            self.is_typed = graph is not None
            used = [] if graph is None else list(map(resolve, GraphExpression(graph).columns))
            self.joined = [column for column in by if column not in used]
            factors = [] if graph is None else [graph]
            factors += [f"complete({quoted(column)})" for column in self.joined]
        self.expression = GraphExpression(" * ".join(factors))

    def fit(
        self, table: TypedTable, estimator: Internals, n_variables: int, console: Console
    ) -> FittedGraph:
        """``estimator`` says how much memory a graph would take."""
        for column in self.joined:
            self._check_labels(table, column, estimator, n_variables, console)
        try:
            fitted = self.expression.fit(table)
        except ValueError as error:
            if self.is_typed:
                raise
            problem = str(error).splitlines()[0]  # the user never saw the expression
            raise ValueError(re.sub(r"^graph expression, character \d+: ", "", problem)) from None
        console.note(*fitted.notes)
        return fitted

    def _check_labels(
        self,
        table: TypedTable,
        column: str,
        estimator: Internals,
        n_variables: int,
        console: Console,
    ) -> None:
        values, word = table.frame[column], quoted(column)
        count, kind = values.nunique(), values.dtype.kind
        is_sparse = count > FEW_LABELS and count * LEAST_ROWS > len(values)
        is_continuous = kind == "f" and count > min(FEW_LABELS, len(values) / 2)
        if not (is_sparse or is_continuous or count > MAX_COMPLETE):
            if kind in "iuf" and count > MANY_NUMBERS:
                console.note(
                    f"--by joins every pair of the {count:,} values of {column!r}; if their order "
                    f"matters, use --graph 'path({word})'"
                )
            return
        if kind == "M":
            cause, remedy = "a time", f"--graph 'month({word})' or 'bins({word}, 10)'"
        elif kind == "O":
            cause, remedy = "an identifier", "a column of classes"
        else:
            cause, remedy = "continuous", f"--graph 'bins({word}, 10)'"
        sizes = [table.frame[name].nunique() for name in self.joined]
        n_vertices = math.prod(sizes)
        n_edges = n_vertices * sum(size - 1 for size in sizes) // 2
        needed = estimator.bytes_needed(n_vertices, n_edges, n_variables)
        limit = f", with {_size(total_memory())} here" if needed > total_memory() / 10 else ""
        if not is_continuous and count <= min(MAX_COMPLETE, len(values) - 1):
            remedy += f", or --graph 'complete({word})' if they are labels"
        raise ValueError(
            f"--by {column}: its {len(values):,} rows have {count:,} different values, so the "
            f"column is probably {cause}. A model for each means {n_edges:,} edges and about "
            f"{_size(needed)} of memory{limit}. Use {remedy}"
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:,.1f} MiB"
