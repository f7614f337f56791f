"""The flags that name variables or links: ``--zero``, ``--blocks``, ``--assets`` and others.

Names are matched as columns are, whatever their case, so they are resolved once the table is open.
"""

import os
import re
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from stratgm.cli._console import Console, UsageError, shown
from stratgm.cli._files import named_columns
from stratgm.estimators._contract import Internals
from stratgm.tables import TableFile, fold, open_table

NAMING = ("assets", "blocks", "link_weights")  # the options that are set here


def link_files(args: Namespace) -> list[str]:
    given = (vars(args).get(name) for name in NAMING)
    return [path for path in given if path not in (None, "adaptive") and os.path.isfile(path)]


def name_links(
    estimator: BaseEstimator,
    args: Namespace,
    file: TableFile,
    variables: list[str],
    console: Console,
) -> None:
    """``variables`` are those of the network, so without a model's inputs."""
    flags, nodes = vars(args), variables
    if flags.get("blocks") is not None:
        estimator.blocks = _blocks(args.blocks, file, variables, console)
        nodes = list(dict.fromkeys(estimator.blocks.values()))
    if flags.get("assets") is not None:
        groups = _groups("--assets", args.assets, file, variables, console)
        if alone := [name for name in variables if name not in groups]:
            console.note(f"--assets does not name {shown(alone)}, so they are in no group")
        estimator.assets = {name: groups.get(name) for name in variables}
    pairs = []
    for text in flags.get("zero") or ():
        if flags.get("blocks") is None:
            ends = named_columns(file, text)
        else:
            ends = [_node(name, nodes, "--zero") for name in text.split(",")]
        if "," not in text or not 1 <= len(ends) <= 2:
            raise UsageError(f"--zero {text}: give two variables, as SOURCE,TARGET")
        pairs.append((ends[0], ends[-1]))
    if pairs:
        estimator.zeros = pairs
    if (path := flags.get("link_weights")) == "adaptive":
        estimator.link_weights = path
    elif path is not None:
        is_undirected = Internals(estimator).is_undirected
        estimator.link_weights = _weights(path, nodes, is_undirected, console)


def _node(name: object, nodes: Sequence[str], where: str) -> str:
    text = str(name).strip()
    found = [text] if text in nodes else [node for node in nodes if fold(node) == fold(text)]
    if len(found) != 1:
        raise ValueError(f"{where}: {text!r} is not one of {shown(list(nodes))}")
    return found[0]


def _groups(
    flag: str, text: str, file: TableFile, variables: list[str], console: Console
) -> dict[str, str]:
    """From ``front=Fz,Cz;back=Oz``, or from a table of variables and their blocks."""
    pairs: list[tuple[object, object]] = []
    if "=" in text and not os.path.isfile(text):
        for part in filter(str.strip, text.split(";")):
            label, _, members = part.partition("=")
            if not label.strip() or not members.strip():
                raise UsageError(f"{flag}: {part!r} is not like front=Fz,Cz")
            pairs += [(name, label.strip()) for name in named_columns(file, members.strip())]
    else:
        pairs = _listed_blocks(text, variables, console)
        if flag == "--assets":  # a list of sectors usually covers a whole market
            known = set(map(fold, variables))
            pairs = [pair for pair in pairs if fold(str(pair[0]).strip()) in known] or pairs
    blocks: dict[str, str] = {}
    for name, block in pairs:
        variable = _node(name, variables, flag)
        if blocks.setdefault(variable, str(block)) != str(block):
            raise ValueError(f"{flag} puts {variable!r} in {blocks[variable]!r} and {block!r}")
    return blocks


def _blocks(text: str, file: TableFile, variables: list[str], console: Console) -> dict[str, str]:
    blocks = _groups("--blocks", text, file, variables, console)
    if alone := [name for name in variables if name not in blocks]:
        for name in (name for name in alone if name in blocks.values()):
            raise ValueError(f"--blocks has a block {name!r}, but that variable is in none")
        console.note(f"--blocks does not name {shown(alone)}, so each is a block of its own")
    return {name: blocks.get(name, name) for name in variables}


def _listed_blocks(
    path: str, variables: list[str], console: Console
) -> list[tuple[object, object]]:
    listing = open_table(path, header_line=0, keep_na=True)
    if len(listing.columns) != 2:
        raise ValueError(f"{path} must have two columns: a variable, and its block")
    known = set(map(fold, variables))
    columns = [listing.copy_of(name).tolist() for name in listing.columns]
    columns.sort(key=lambda cells: -len(known & {fold(str(cell)) for cell in cells}))
    pairs = list(zip(*columns, strict=True))
    if fold(str(pairs[0][0])) not in known:
        pairs = pairs[1:]  # a header
    for name, _ in (pair for pair in pairs if pd.isna(pair[1])):
        raise ValueError(f"{path} gives {name!r} no block")
    console.note(*listing.notes)
    return pairs


def _weights(path: str, nodes: list[str], is_undirected: bool, console: Console) -> np.ndarray:
    """From rows of source, target and weight; or from a matrix whose rows are the targets."""
    if not os.path.exists(path):
        raise ValueError(f"--link-weights {path}: it must be 'adaptive' or a file that exists")
    file, position = open_table(path, keep_na=True), {node: j for j, node in enumerate(nodes)}
    console.note(*file.notes)

    def positions(names: Sequence[object]) -> list[int]:
        return [position[name if name in position else _node(name, nodes, path)] for name in names]

    weights = np.full((len(nodes), len(nodes)), np.nan)
    if {"source", "target", "weight"} <= set(map(fold, file.columns)):
        sources, targets = (positions(file.texts(n, file.n_rows)) for n in ("source", "target"))
        for j, i, (line, weight) in zip(
            sources, targets, _numbers(file, "weight").items(), strict=True
        ):
            if weights[i, j] != weight and not np.isnan(weights[i, j]):
                raise ValueError(f"{path}, line {line}: this link has another weight above")
            weights[i, j] = weight
            if is_undirected:
                weights[j, i] = weight
        return np.where(np.isnan(weights), 1.0, weights)
    names = [*file.indexes, *file.columns]
    if file.n_rows != len(nodes) or len(names) - len(nodes) not in (0, 1):
        raise ValueError(
            f"{path} must have the columns source, target and weight, or a row and a column for "
            f"each of {shown(nodes)}"
        )
    columns = names[-len(nodes) :]
    is_unnamed = columns == [f"x{j + 1}" for j in range(len(nodes))] and set(columns) != set(nodes)
    sources = targets = list(range(len(nodes))) if is_unnamed else positions(columns)
    if len(names) > len(nodes):
        targets = positions(file.texts(names[0], len(nodes)))
    if len(set(sources)) < len(nodes) or len(set(targets)) < len(nodes):
        raise ValueError(f"{path} names a row or a column twice")
    weights[np.ix_(targets, sources)] = np.column_stack([_numbers(file, n) for n in columns])
    return weights


def _numbers(file: TableFile, name: str) -> pd.Series:
    """A column of weights by line. Unlike data, they may be infinite."""
    cells = file.copy_of(name)
    values = pd.to_numeric(cells.map(_with_point), errors="coerce").astype(float)
    for line in values.index[~(values >= 0)][:1]:
        cell = "an empty cell" if pd.isna(cells[line]) else repr(cells[line])
        raise ValueError(
            f"{file.source}, line {line}, column {name!r}: {cell} is not a weight of 0 or more, "
            "or inf"
        )
    return values


def _with_point(cell: object) -> object:
    """A decimal comma as a point, unless it may group thousands."""
    return re.sub(r",(?!\d{3}$)", ".", cell) if isinstance(cell, str) else cell
