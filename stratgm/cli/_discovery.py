"""From ``--discover`` and its flags to a `NetworkDiscovery`, and its table of differences."""

from argparse import Namespace
from itertools import combinations

import pandas as pd
from sklearn.base import BaseEstimator

from stratgm.cli._console import UsageError, label_text
from stratgm.discovery._estimator import NetworkDiscovery

_OWN = ("fdr", "subject", "choose_lags", "differences")
_PENALTIES = ("alpha", "strength", "coupling", "eigenvectors", "tune", "search")
MOST_IN_ALL_PAIRS = 12  # with more vertices, only neighbours are compared


def check_discovery(args: Namespace) -> None:
    def given(names: tuple[str, ...]) -> list[str]:
        values = {name: vars(args).get(name) for name in names}
        return [n.replace("_", "-") for n, v in values.items() if v is not None and v is not False]

    if not vars(args).get("discover"):
        for flag in given(_OWN):
            raise UsageError(f"--{flag} needs --discover")
        return
    if vars(args).get("latent"):
        raise UsageError(
            "--discover does not go with --latent: hidden factors and links can stand in for each "
            "other, so the error rate would not hold. Drop --latent and add a column that measures "
            "each factor, or drop --discover for a network with no error rate"
        )
    for flag in given(_PENALTIES):
        raise UsageError(f"--discover uses no penalty, so drop --{flag}")
    if given(("sample_size",)):
        raise UsageError("--discover needs the samples, so it cannot go with --sample-size")
    if given(("store",)):
        raise UsageError("a --store holds no findings; save those of --discover with -o")
    if given(("choose_lags",)) and given(("lags",)):
        raise UsageError("pass either --lags or --choose-lags")
    if args.fdr is not None and not 0 < args.fdr < 1:
        raise UsageError(f"--fdr must be between 0 and 1, as in 0.05, not {args.fdr:g}")
    if args.differences is not None and not args.by and args.graph is None:
        raise UsageError("--differences compares strata, so it needs --by or --graph")


def discovering(estimator: BaseEstimator, args: Namespace) -> NetworkDiscovery:
    model = NetworkDiscovery(estimator, lags="auto" if vars(args).get("choose_lags") else None)
    return model if args.fdr is None else model.set_params(fdr=args.fdr)


def difference_table(found: NetworkDiscovery) -> pd.DataFrame:
    graph, labels = found.graph_, found.vertices_
    is_few = len(graph) <= MOST_IN_ALL_PAIRS
    pairs = list(combinations(range(len(graph)), 2)) if is_few else graph.edges.tolist()
    tables = []
    for a, b in pairs or [(0, 0)]:
        table = found.difference_table(labels[a], labels[b])
        for column, (name, k) in enumerate((("first_vertex", a), ("second_vertex", b))):
            label = labels[k]
            label = label_text(label) if isinstance(label, tuple) else label
            table.insert(column, name, label)
        tables.append(table)
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
